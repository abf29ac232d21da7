//! What VMA's C interface needs of a virtual block. For `vma-c`; nothing here is promised.

use crate::stats::Counts;
use crate::virtual_block::{VirtualBlock, VirtualId};

#[doc(hidden)]
impl VirtualBlock {
    /// An id in 64 bits, which are never 0.
    #[inline]
    pub fn key(&self, id: VirtualId) -> u64 {
        u64::from(id.generation ^ id.tag.get()) << 32 | u64::from(id.slot.wrapping_add(1))
    }

    /// The reverse of `key`, if that names a live allocation.
    #[inline]
    pub fn id(&self, key: u64) -> crate::Result<VirtualId> {
        let (slot, generation) =
            ((key as u32).wrapping_sub(1), (key >> 32) as u32 ^ self.tag.get());
        let node = self.metadata.ranges.current(slot, generation);
        let node = node.filter(|node| node.kind.is_some());
        node.map(|_| VirtualId { tag: self.tag, slot, generation })
            .ok_or_else(crate::virtual_block::stale)
    }

    pub fn counts(&self) -> Counts {
        let (allocation_count, allocation_bytes) = (self.metadata.count(), self.metadata.bytes());
        Counts { block_count: 1, block_bytes: self.size(), allocation_count, allocation_bytes }
    }

    /// The JSON of `vmaBuildVirtualBlockStatsString`.
    pub fn dump_alone(&self, detailed: bool) -> String {
        crate::dump::of_lone_block(&self.metadata, crate::virtual_block::BLOCK, detailed, |slot| {
            self.label(slot)
        })
    }
}
