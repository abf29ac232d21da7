//! Pins, and what has been freed under them.
//!
//! An id ends as soon as its owner says so. Its range goes with the allocation's last pin, and an
//! alias's handle with the last pin that names it.

use crate::error::{Error, Result};
use crate::handles::PoolId;
use crate::metadata::Slot;
use crate::pool::{Pin, Pool, ResourceRecord, Table};

/// A part of a pinned range that has an owner of its own, and is kept for as long.
pub(crate) trait Part: std::fmt::Debug + Send + Sync {
    /// No pool is locked. The error tells of a damaged margin.
    fn unpin(&self, pools: &Table) -> Result<()>;
}

/// One pin on an allocation's range and, if it names one, on a resource there.
#[derive(Debug)]
#[must_use = "only `unpin_range` gives the range back"]
pub(crate) struct PinnedRange {
    pub pool: PoolId,
    slot: Slot,
    resource: Option<u32>,
    pub pin: Pin,
    is_submitted: bool,
    pub part: Option<Box<dyn Part>>,
}

impl Pool {
    pub fn pin(&mut self, slot: Slot, pin: Pin) {
        self.edit(slot, |detail| detail.pins[pin as usize] += 1);
        self.update_candidate(slot);
    }

    pub fn unpin(&mut self, slot: Slot, pin: Pin) {
        self.edit(slot, |detail| detail.pins[pin as usize] -= 1);
        self.update_candidate(slot);
        self.release_if_unpinned(slot);
    }

    pub fn pin_range(&mut self, slot: Slot, resource: Option<u32>, pin: Pin) -> PinnedRange {
        self.pin(slot, pin);
        if let Some(key) = resource {
            self.resources[key as usize].pins += 1;
        }
        PinnedRange { pool: self.id, slot, resource, pin, is_submitted: false, part: None }
    }

    /// It succeeds, come what may. The error tells of a damaged margin.
    fn unpin_range(&mut self, range: PinnedRange) -> Result<()> {
        let PinnedRange { slot, resource, pin, is_submitted, .. } = range;
        if is_submitted {
            self.unpin(slot, Pin::Submitted);
        }
        if let Some(key) = resource {
            self.resources[key as usize].pins -= 1;
            self.destroy_if_unpinned(key);
        }
        let is_last = self.detail(slot).is_some_and(|detail| detail.pins.iter().sum::<u32>() == 1);
        let is_due = pin == Pin::Retired && is_last && !self.motion(slot).is_source();
        let damage = if is_due && self.is_freed(slot) { self.scrub(slot) } else { Ok(()) };
        self.unpin(slot, pin);
        damage
    }

    /// Ends an allocation's id now, and frees it once it is neither pinned nor being moved.
    pub fn free_when_unpinned(&mut self, slot: Slot) {
        if !self.is_kept(slot) {
            return self.release(slot);
        }
        self.metadata.retire(slot);
        self.edit(slot, |detail| detail.is_freed = true);
    }

    fn is_kept(&self, slot: Slot) -> bool {
        self.motion(slot).is_source() || self.is_pinned(slot)
    }

    pub fn release_if_unpinned(&mut self, slot: Slot) {
        if self.is_freed(slot) && !self.is_kept(slot) {
            self.release(slot);
        }
    }

    /// As `free_when_unpinned`, for a resource that does not own its allocation.
    pub fn destroy_when_unpinned(&mut self, key: u32) {
        self.resources[key as usize].is_destroyed = true;
        self.destroy_if_unpinned(key);
    }

    fn destroy_if_unpinned(&mut self, key: u32) {
        if let ResourceRecord { is_destroyed: true, pins: 0, .. } = self.resources[key as usize] {
            self.detach(key);
        }
    }

    pub fn check_no_batch(&self, slot: Slot) -> Result<()> {
        match self.has_pin(slot, Pin::Batch) {
            false => Ok(()),
            true => Err(Error::Pinned(format!(
                "{} is used by a batch of transfers; finish or cancel that first",
                self.describe(slot)
            ))),
        }
    }
}

impl Table {
    /// Notes that the batch which has these pins has been submitted.
    pub fn mark_submitted(&self, ranges: &mut [PinnedRange]) {
        for ranges in ranges.chunk_by_mut(|a, b| a.pool == b.pool) {
            let Ok(mut pool) = self.pool(ranges[0].pool) else { continue };
            for range in ranges {
                pool.pin(range.slot, Pin::Submitted);
                range.is_submitted = true;
            }
        }
    }
    /// Returns the first damage to a margin that it finds. No pool may be locked.
    pub fn unpin_all(&self, ranges: impl IntoIterator<Item = PinnedRange>) -> Option<Error> {
        // A pool may close over a lost allocation, and with its allocator.
        let unpin = |mut range: PinnedRange| {
            let part = range.part.take();
            let damage = self.pool(range.pool).ok()?.unpin_range(range).err();
            damage.or(part.and_then(|part| part.unpin(self).err()))
        };
        ranges.into_iter().map(unpin).fold(None, Option::or)
    }
}
