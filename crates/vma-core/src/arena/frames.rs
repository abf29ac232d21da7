//! Placement in a per-frame arena. A buffer serves one frame at a time, from its start on, and is
//! used again once that frame is due.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::buffers::Buffers;
use super::slice::Slice;
use crate::policy::arena::{Demand, next_size_in_frame};

/// What a frame has taken of a buffer.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Filling {
    frame: u64,
    /// The next slice, but for its size and alignment.
    next: Slice,
    end: u64,
    pub count: u64,
    pub bytes: u64,
}

#[derive(Debug, Default)]
pub(super) struct Frames {
    /// Its `end` is 0 if there is none.
    current: Filling,
    /// The others whose frames are not due, by their buffers' keys.
    earlier: BTreeMap<u32, Filling>,
    /// In the order in which they were filled, so that like frames take like buffers.
    idle: VecDeque<u32>,
    /// Counts the fillings. A slice's `stamp` is that of its own.
    round: u32,
    /// The frame that was last begun, the bytes that it has taken, and those of the one before.
    frame: u64,
    taken: [u64; 2],
    demand: Demand,
}

impl Frames {
    /// `align` rounds an offset up.
    #[inline(always)]
    pub fn place(&mut self, size: u64, align: impl FnOnce(u64) -> u64) -> Option<Slice> {
        let current = &mut self.current;
        let offset = align(current.next.offset);
        if offset + size > current.end {
            return None;
        }
        current.next.offset = offset + size;
        (current.count, current.bytes) = (current.count + 1, current.bytes + size);
        Some(Slice { offset, size, ..current.next })
    }

    pub fn filling(&self, key: u32) -> Option<&Filling> {
        let is_current = self.current.end > 0 && self.current.next.key == key;
        if is_current { Some(&self.current) } else { self.earlier.get(&key) }
    }

    pub fn has(&self, slice: &Slice) -> bool {
        let is_its =
            |it: &Filling| (it.next.stamp, it.next.generation) == (slice.stamp, slice.generation);
        self.filling(slice.key).is_some_and(is_its)
    }

    fn leave_buffer(&mut self) {
        let left = std::mem::take(&mut self.current);
        if left.end > 0 {
            self.taken[0] = self.taken[0].saturating_add(left.next.offset);
            self.earlier.insert(left.next.key, left);
        }
    }

    /// Goes on in a buffer that no frame is using.
    pub fn enter(&mut self, buffers: &Buffers, key: u32, arena: u64, frame: u64) {
        self.leave_buffer();
        self.round = self.round.wrapping_add(1);
        let buffer = &buffers.all[key as usize];
        let next = Slice { key, stamp: self.round, ..buffer.slice(arena) };
        self.current = Filling { frame, next, end: buffer.usable, count: 0, bytes: 0 };
    }

    pub fn take_idle(&mut self, buffers: &Buffers, size: u64) -> Option<u32> {
        let suits = |&key: &u32| {
            let buffer = &buffers.all[key as usize];
            buffer.held == 0 && buffer.usable >= size
        };
        self.idle.remove(self.idle.iter().position(suits)?)
    }

    pub fn next_size(&self) -> u64 {
        next_size_in_frame(self.taken[0].saturating_add(self.current.next.offset), self.taken[1])
    }

    /// Ends the slices that are due, and releases the buffers that have not lately been needed.
    pub fn begin(&mut self, buffers: &mut Buffers, frame: u64) {
        if std::mem::replace(&mut self.frame, frame) == frame
            && (self.current.end == 0 || self.current.frame == frame)
        {
            return;
        }
        self.leave_buffer();
        self.taken = [0, self.taken[0]];
        let filled = self.earlier.values().map(|it| it.next.offset).fold(0, u64::saturating_add);
        self.demand.note(filled, self.earlier.len() as u64);
        let is_due = |it: &&Filling| {
            frame.saturating_sub(it.frame) > buffers.all[it.next.key as usize].frames_in_use
        };
        let mut due = Vec::from_iter(self.earlier.values().filter(is_due).map(|it| it.next));
        due.sort_by_key(|it| it.stamp);
        for Slice { key, .. } in due {
            self.earlier.remove(&key);
            self.idle.push_back(key);
        }
        self.release_idle(buffers, self.demand.allowance());
    }

    /// The largest first, until the arena has `keep` bytes at most.
    pub fn release_idle(&mut self, buffers: &mut Buffers, keep: u64) {
        let mut excess = buffers.bytes().saturating_sub(keep);
        if excess == 0 {
            return;
        }
        let mut keys = Vec::from(self.idle.clone());
        keys.sort_by_key(|&key| Reverse(buffers.all[key as usize].size));
        for key in keys {
            let buffer = &buffers.all[key as usize];
            if excess > 0 && buffer.held == 0 {
                excess = excess.saturating_sub(buffer.size);
                buffers.release(key);
            }
        }
        self.idle.retain(|&key| buffers.all.contains(key as usize));
    }
}
