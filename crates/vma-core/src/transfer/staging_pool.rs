//! What a pool does for transfers: it keeps in place the allocations that they use, and a staging
//! pool lends them its blocks.
//!
//! A staging pool never holds an allocation. Each of its blocks has a buffer over it, and is either
//! lent or an empty block, so it is counted, aged and given up as any other empty block is.

use ash::vk;

use crate::error::{Error, Result};
use crate::mapping::MapReason;
use crate::metadata::Slot;
use crate::pool::Pool;

impl Pool {
    /// Whether a transfer that has not finished names the allocation.
    pub fn is_engaged(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.engagements > 0)
    }

    /// Keeps an allocation and its resources until `disengage`, even if they are freed meanwhile.
    pub fn engage(&mut self, slot: Slot) {
        self.edit(slot, |detail| detail.engagements += 1);
    }

    pub fn disengage(&mut self, slot: Slot) {
        self.edit(slot, |detail| detail.engagements -= 1);
        if !self.is_engaged(slot) {
            self.drop_ended_aliases(slot);
            self.candidates.forget_failure();
            self.collect(slot);
        }
    }

    pub fn check_not_engaged(&self, slot: Slot) -> Result<()> {
        match self.is_engaged(slot) {
            false => Ok(()),
            true => Err(Error::Pinned(format!(
                "{} is used by a batch of transfers; finish or cancel that first",
                self.describe(slot)
            ))),
        }
    }

    /// Whether freeing it cannot be put off, since the caller takes its memory away next.
    pub fn is_callers_memory(&self, slot: Slot) -> bool {
        use vk::ExternalMemoryHandleTypeFlags as Types;
        let of_host = Types::HOST_ALLOCATION_EXT | Types::HOST_MAPPED_FOREIGN_MEMORY_EXT;
        let block = self.blocks.get(self.node(slot).block as usize);
        block.is_some_and(|block| block.handle_types.intersects(of_host) && block.backing.is_none())
    }

    /// The empty block that was used last, which is the likeliest to be in a cache.
    pub fn newest_empty_block(&mut self) -> Option<u32> {
        self.empty_blocks().last().map(|empty| empty.key)
    }

    /// Maps an empty block, and keeps it until `take_back`.
    pub fn acquire_staging(&mut self, key: u32) -> Result<()> {
        self.hold_mapping(key, MapReason::Temporary).map(|()| self.empty_blocks.remove(key))
    }

    pub fn release_staging(&mut self, key: u32) {
        self.release_mapping(key, MapReason::Temporary);
        self.note_empty(key);
    }

    pub fn discard_empty_block(&mut self, key: u32) {
        self.release_block(key);
    }

    /// Releases the empty blocks beyond `most`, and those that the allocator's own rules would not keep.
    pub fn keep_empty_blocks(&mut self, most: usize) {
        self.trim_to(most);
        self.release_surplus();
    }
}
