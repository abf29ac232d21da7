//! What a pool does for transfers: it keeps in place the allocations that they use, and a staging
//! pool lends them its blocks.
//!
//! A staging pool never holds an allocation. Each of its blocks has a buffer over it, and is either
//! lent or an empty block, so it is counted, aged and given up as any other empty block is.

use crate::error::Result;
use crate::pool::{MapReason, Pool};

impl Pool {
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
        self.record_release(key);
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
