//! Counts and sizes of blocks, allocations and unused ranges.

use crate::device::DeviceProperties;
use crate::metadata::Metadata;

/// The state of a pool, a memory type, a heap, an allocator or a virtual block.
///
/// A dedicated allocation counts as a block. Sizes of allocations are as requested: margins and
/// the buddy algorithm's rounding count as unused. Sums stop at `u64::MAX`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// Memory objects.
    pub block_count: u64,
    /// Their total size.
    pub block_bytes: u64,
    /// Allocations, not counting lost ones.
    pub allocation_count: u64,
    /// Their total size.
    pub allocation_bytes: u64,
    /// Allocations that have a memory object to themselves.
    pub dedicated_count: u64,
    /// Their total size.
    pub dedicated_bytes: u64,
    /// Stretches of a block between allocations.
    pub unused_range_count: u64,
    /// Unused bytes that no request can have: margins, and what buddy blocks lose to rounding.
    pub wasted_bytes: u64,
    /// Bytes of the allocations that have not been ended.
    pub live_bytes: u64,
    /// Bytes of those that have, and that the device may still be using. They count as allocated.
    pub retired_bytes: u64,
    /// Bytes through which transfers are staged, whether in use or kept.
    pub staging_bytes: u64,
    /// Bytes of the other blocks that have no allocation.
    pub empty_bytes: u64,
    /// The smallest allocation; 0 if there is none.
    pub allocation_size_min: u64,
    /// The largest allocation.
    pub allocation_size_max: u64,
    /// The smallest unused range; 0 if there is none.
    pub unused_range_size_min: u64,
    /// The largest unused range.
    pub unused_range_size_max: u64,
}

/// The part of [`Statistics`] that takes no walk.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Counts {
    pub block_count: u64,
    pub block_bytes: u64,
    pub allocation_count: u64,
    pub allocation_bytes: u64,
}

/// The smaller of two sizes, where 0 means that there is none.
fn least(a: u64, b: u64) -> u64 {
    if a == 0 || b == 0 { a | b } else { a.min(b) }
}

impl Statistics {
    /// Bytes of the blocks that no allocation uses.
    pub fn unused_bytes(&self) -> u64 {
        self.block_bytes - self.allocation_bytes
    }

    fn of_memory(size: u64) -> Self {
        Self { block_count: 1, block_bytes: size, ..Self::default() }
    }

    pub(crate) fn of_block(metadata: &Metadata, block: u32) -> Self {
        let mut statistics = Self::of_memory(metadata.block_size(block));
        for (_, size, slot) in metadata.segments(block) {
            match slot {
                Some(_) => statistics.add_allocation(size),
                None => statistics.add_unused_range(size),
            }
        }
        statistics.wasted_bytes = metadata.wasted_bytes(block);
        if statistics.allocation_count == 0 {
            statistics.empty_bytes = statistics.block_bytes;
        }
        statistics
    }

    pub(crate) fn of_dedicated(size: u64) -> Self {
        let mut statistics =
            Self { dedicated_count: 1, dedicated_bytes: size, ..Self::of_memory(size) };
        statistics.add_allocation(size);
        statistics
    }

    fn add_allocation(&mut self, size: u64) {
        self.allocation_count += 1;
        self.allocation_bytes += size;
        self.live_bytes += size;
        self.allocation_size_min = least(self.allocation_size_min, size);
        self.allocation_size_max = self.allocation_size_max.max(size);
    }

    fn add_unused_range(&mut self, size: u64) {
        self.unused_range_count += 1;
        self.unused_range_size_min = least(self.unused_range_size_min, size);
        self.unused_range_size_max = self.unused_range_size_max.max(size);
    }

    pub(crate) fn merge(self, other: Self) -> Self {
        Self {
            block_count: self.block_count + other.block_count,
            block_bytes: self.block_bytes.saturating_add(other.block_bytes),
            allocation_count: self.allocation_count + other.allocation_count,
            allocation_bytes: self.allocation_bytes.saturating_add(other.allocation_bytes),
            dedicated_count: self.dedicated_count + other.dedicated_count,
            dedicated_bytes: self.dedicated_bytes.saturating_add(other.dedicated_bytes),
            unused_range_count: self.unused_range_count + other.unused_range_count,
            wasted_bytes: self.wasted_bytes.saturating_add(other.wasted_bytes),
            live_bytes: self.live_bytes.saturating_add(other.live_bytes),
            retired_bytes: self.retired_bytes.saturating_add(other.retired_bytes),
            staging_bytes: self.staging_bytes.saturating_add(other.staging_bytes),
            empty_bytes: self.empty_bytes.saturating_add(other.empty_bytes),
            allocation_size_min: least(self.allocation_size_min, other.allocation_size_min),
            allocation_size_max: self.allocation_size_max.max(other.allocation_size_max),
            unused_range_size_min: least(self.unused_range_size_min, other.unused_range_size_min),
            unused_range_size_max: self.unused_range_size_max.max(other.unused_range_size_max),
        }
    }
}

/// The state of an [`Arena`](crate::Arena). In all other statistics its buffers are allocations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaStatistics {
    /// Its name.
    pub name: Option<String>,
    /// Whether its slices end with their frames.
    pub per_frame: bool,
    /// Its buffers.
    pub buffer_count: u64,
    /// Their total size.
    pub buffer_bytes: u64,
    /// Its slices, with those that have been retired and are not due.
    pub slice_count: u64,
    /// Their total size.
    pub slice_bytes: u64,
}

/// An allocator's statistics, in total and broken down.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocatorStatistics {
    /// Everything.
    pub total: Statistics,
    /// By heap index.
    pub heaps: Vec<Statistics>,
    /// By memory type index.
    pub memory_types: Vec<Statistics>,
    /// The open arenas, the oldest first.
    pub arenas: Vec<ArenaStatistics>,
}

impl AllocatorStatistics {
    /// Sums the statistics of pools, each given with its memory type.
    pub(crate) fn collect(
        device: &DeviceProperties,
        pools: impl Iterator<Item = (u32, Statistics)>,
    ) -> Self {
        let mut total = Statistics::default();
        let (mut heaps, mut memory_types) =
            (vec![total; device.heaps.len()], vec![total; device.memory_types.len()]);
        for (memory_type, pool) in pools {
            let heap = device.memory_types[memory_type as usize].heap_index as usize;
            for sum in [&mut total, &mut heaps[heap], &mut memory_types[memory_type as usize]] {
                *sum = sum.merge(pool);
            }
        }
        Self { total, heaps, memory_types, arenas: Vec::new() }
    }
}
