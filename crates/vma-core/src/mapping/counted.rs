//! Maps that are counted and pin nothing. An allocation that has one is persistent, as if it had
//! been made with `MAPPED`, so a move takes the mapping along.

use std::ptr::NonNull;

use crate::error::{Result, state};
use crate::metadata::Slot;
use crate::pool::{Access, Locked, MapReason, Pool};

impl Pool {
    /// The host address of a persistent allocation, or else null.
    #[inline(always)]
    pub fn lasting_address(&self, slot: Slot) -> *mut u8 {
        match self.access(slot) == Access::Persistent && !self.blocks.mappings.is_suspended() {
            true => self.address(slot),
            false => std::ptr::null_mut(),
        }
    }

    /// False if it was persistent already.
    fn begin_persistence(&mut self, slot: Slot) -> Result<bool> {
        if self.access(slot) == Access::Persistent {
            return Ok(false);
        }
        self.hold_mapping(self.node(slot).block, MapReason::Persistent)?;
        self.set_access(slot, Access::Persistent);
        Ok(true)
    }

    pub(crate) fn end_persistence(&mut self, slot: Slot) {
        if self.access(slot) == Access::Persistent {
            self.set_access(slot, Access::Viewed);
            self.release_mapping(self.node(slot).block, MapReason::Persistent);
        }
    }

    fn check_counted_map(&self, slot: Slot) -> Result<()> {
        self.check_mappable(slot)?;
        let obstacle = match self.detail(slot) {
            _ if self.blocks.mappings.is_suspended() => Some("mappings are suspended"),
            Some(detail) if detail.touched.is_some() => Some("it can become lost; use map"),
            Some(detail) if detail.maps.count == u32::MAX => Some("it has too many; unmap some"),
            _ => None,
        };
        if let Some(why) = obstacle {
            return Err(state!("{} cannot have a counted map: {why}", self.describe(slot)));
        }
        Ok(())
    }

    /// Maps a move's destination if its source is mapped, which it may have become during the pass.
    pub fn map_like(&mut self, source: Slot, reservation: Slot) -> Result<()> {
        match self.access(source) {
            Access::Persistent => self.begin_persistence(reservation).map(drop),
            _ => Ok(()),
        }
    }
}

impl Locked<'_> {
    pub fn add_map(&mut self, slot: Slot) -> Result<NonNull<u8>> {
        self.check_counted_map(slot)?;
        if self.block_of(slot).mapping.pointer.is_none() {
            self.map_block(slot)?;
            // Mappings may have been suspended meanwhile.
            self.check_counted_map(slot)?;
        }
        let is_first = self.begin_persistence(slot)?;
        self.edit(slot, |detail| {
            detail.maps.count += 1;
            detail.maps.are_sole_reason |= is_first;
        });
        NonNull::new(self.address(slot)).ok_or_else(|| state!("the memory is not mapped"))
    }

    pub fn remove_map(&mut self, slot: Slot) -> Result<()> {
        if self.detail(slot).is_none_or(|detail| detail.maps.count == 0) {
            return Err(state!(
                "{} is unmapped more often than it was mapped",
                self.describe(slot)
            ));
        }
        let was_last = self.edit(slot, |detail| {
            detail.maps.count -= 1;
            detail.maps.count == 0 && std::mem::take(&mut detail.maps.are_sole_reason)
        });
        if was_last {
            self.end_persistence(slot);
        }
        let key = self.node(slot).block;
        if !self.blocks.may_stay_mapped(key) {
            self.unmap_when_free(key);
        }
        Ok(())
    }
}
