//! Lost allocations: which may be evicted, and which are, to make room for a request.

use crate::metadata::{Motion, Request, ResourceKind, Slot};
use crate::pool::{NO_BLOCK, Pool};

impl Pool {
    pub fn frames_in_use(&self) -> u64 {
        self.candidates.frames_in_use
    }

    fn is_old(&self, touched: u64, frame: u64) -> bool {
        frame.saturating_sub(touched) > self.candidates.frames_in_use
    }

    fn touched(&self, slot: Slot) -> Option<u64> {
        self.detail(slot).and_then(|detail| detail.touched)
    }

    fn is_evictable(&self, slot: Slot, frame: u64) -> bool {
        self.touched(slot).is_some_and(|touched| self.is_old(touched, frame))
            && self.motion(slot) == Motion::Idle
            && !self.is_freed(slot)
            && !self.is_pinned(slot)
    }

    /// Lets an allocation be evicted once it is old. Dedicated memory never is: evicting it would
    /// make no room in any block.
    pub(crate) fn make_losable(&mut self, slot: Slot, frame: u64) {
        if self.node(slot).is_placed() {
            self.edit(slot, |detail| detail.touched = Some(frame));
            self.candidates.insert(slot, frame);
        }
    }

    /// Keeps what is pinned out of the index, or each request would have to pass over it.
    pub fn update_candidate(&mut self, slot: Slot) {
        if let Some(frame) = self.touched(slot) {
            self.candidates.remove(slot, self.node(slot).size, frame);
            if !self.is_pinned(slot) && !self.is_lost(slot) {
                self.candidates.insert(slot, frame);
                self.candidates.forget_failure();
            }
        }
    }

    /// Marks an allocation as used in `frame`. False if it is lost.
    pub fn touch(&mut self, slot: Slot, frame: u64) -> bool {
        if self.is_lost(slot) {
            return false;
        }
        if let Some(key) = self.owner(slot).map(|owner| owner.key) {
            self.resources[key as usize].events.touched = frame.saturating_add(1);
        }
        self.touch_losable(slot, frame);
        true
    }

    pub fn touch_losable(&mut self, slot: Slot, frame: u64) {
        if let Some(last) = self.touched(slot).filter(|&last| last != frame) {
            self.candidates.remove(slot, self.node(slot).size, last);
            if !self.is_pinned(slot) {
                self.candidates.insert(slot, frame);
            }
            self.edit(slot, |detail| detail.touched = Some(frame));
            if frame < last {
                self.candidates.forget_failure();
            }
        }
    }

    fn age_candidates(&mut self, frame: u64) {
        while let Some(&(touched, slot)) = self.candidates.recent.first()
            && self.is_old(touched, frame)
        {
            self.candidates.recent.pop_first();
            self.candidates.old.insert((self.node(slot).size, touched, slot));
        }
    }

    /// Takes an allocation's memory. Its slot and resources stay until it is freed.
    fn evict(&mut self, slot: Slot) {
        let (block, size) = (self.node(slot).block, self.node(slot).size);
        self.declare_vacated(slot);
        self.record_release(slot);
        self.discard_unflushed(slot);
        self.candidates.remove(slot, size, self.touched(slot).unwrap_or(0));
        if self.metadata.unplace(slot) {
            self.note_empty(block);
        }
        self.metadata.ranges[slot].block = NO_BLOCK;
    }

    /// Places a request by evicting others, or changes nothing.
    pub fn evict_for(&mut self, request: &Request, frame: u64) -> Option<Slot> {
        let now = (frame, self.metadata.removals());
        if let Some((failed, frame, removals)) = self.candidates.failure
            && (frame, removals) == now
            && failed.size <= request.size
            && failed == (Request { size: failed.size, ..*request })
        {
            return None;
        }
        self.age_candidates(frame);
        let evictable = |slot| self.is_evictable(slot, frame);
        let mut seeds = self.candidates.around(request.size).filter(|&slot| evictable(slot));
        let victims = self.metadata.victims(request, &mut seeds, &evictable);
        drop(seeds);
        let Some(victims) = victims else {
            self.candidates.failure = Some((*request, now.0, now.1));
            return None;
        };
        victims.into_iter().for_each(|slot| self.evict(slot));
        self.place_anywhere(request)
    }

    /// Evicts all that can be, and returns how many that was.
    pub fn evict_all(&mut self, frame: u64) -> u64 {
        self.age_candidates(frame);
        let mut victims: Vec<_> = self.candidates.around(0).collect();
        victims.retain(|&slot| self.is_evictable(slot, frame));
        victims.iter().for_each(|&slot| self.evict(slot));
        self.release_surplus();
        victims.len() as u64
    }

    /// An allocation that has never had memory.
    pub fn create_lost(&mut self) -> Slot {
        let slot = self.metadata.ranges.create(0, 1, Some(ResourceKind::Unknown));
        let node = &mut self.metadata.ranges[slot];
        (node.block, node.offset) = (NO_BLOCK, 0);
        slot
    }
}
