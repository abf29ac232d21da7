//! Statistics, budgets and the JSON string.

use std::ffi::c_char;

use ash::vk::{self, Result as Code};
use vma_core::vma_compat::{Counts, Key};

use crate::allocator::{Allocator, call};
use crate::outcome::{MISUSE, Out, given, out_array, preset};

/// `VmaStatistics`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Brief {
    block_count: u32,
    allocation_count: u32,
    block_bytes: u64,
    allocation_bytes: u64,
}

/// `VmaDetailedStatistics`.
#[repr(C)]
pub struct Detailed {
    brief: Brief,
    unused_range_count: u32,
    /// Each the least and the greatest.
    allocation_sizes: [u64; 2],
    unused_range_sizes: [u64; 2],
}

/// `VmaTotalStatistics`.
#[repr(C)]
struct Total {
    memory_types: [Detailed; vk::MAX_MEMORY_TYPES],
    heaps: [Detailed; vk::MAX_MEMORY_HEAPS],
    total: Detailed,
}

/// `VmaBudget`.
#[repr(C)]
struct Budget {
    brief: Brief,
    usage: u64,
    budget: u64,
}

fn narrow(count: u64) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

/// From anything that has the four fields of `Counts`.
macro_rules! brief {
    ($figures:expr) => {
        Brief {
            block_count: narrow($figures.block_count),
            allocation_count: narrow($figures.allocation_count),
            block_bytes: $figures.block_bytes,
            allocation_bytes: $figures.allocation_bytes,
        }
    };
}

impl From<Counts> for Brief {
    fn from(counts: Counts) -> Self {
        brief!(counts)
    }
}

impl From<vma_core::Statistics> for Detailed {
    fn from(all: vma_core::Statistics) -> Self {
        let least = |size| if size == 0 { vk::WHOLE_SIZE } else { size };
        Self {
            brief: brief!(all),
            unused_range_count: narrow(all.unused_range_count),
            allocation_sizes: [least(all.allocation_size_min), all.allocation_size_max],
            unused_range_sizes: [least(all.unused_range_size_min), all.unused_range_size_max],
        }
    }
}

impl Default for Detailed {
    fn default() -> Self {
        vma_core::Statistics::default().into()
    }
}

fn padded<const COUNT: usize>(listed: &[vma_core::Statistics]) -> [Detailed; COUNT] {
    std::array::from_fn(|index| listed.get(index).copied().unwrap_or_default().into())
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCalculateStatistics(allocator: Option<&Allocator>, out: Out<Total>) -> Code {
    call(allocator, "vmaCalculateStatistics", MISUSE, |allocator| {
        let all = allocator.core().statistics();
        let (memory_types, heaps) = (padded(&all.memory_types), padded(&all.heaps));
        preset(out, Total { memory_types, heaps, total: all.total.into() }).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetHeapBudgets(allocator: Option<&Allocator>, out: *mut Budget) -> Code {
    call(allocator, "vmaGetHeapBudgets", MISUSE, |allocator| {
        let heaps = allocator.vma.budgets();
        // SAFETY: the caller's promise.
        for (out, heap) in given(unsafe { out_array(out, heaps.len()) })?.iter_mut().zip(heaps) {
            out.write(Budget { brief: brief!(heap), usage: heap.usage, budget: heap.budget });
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetPoolStatistics(
    allocator: Option<&Allocator>,
    pool: Option<Key>,
    out: Out<Brief>,
) -> Code {
    call(allocator, "vmaGetPoolStatistics", MISUSE, |allocator| {
        let out = preset(out, Brief::default())?;
        *out = allocator.vma.pool_counts(allocator.pool(pool)?)?.into();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCalculatePoolStatistics(
    allocator: Option<&Allocator>,
    pool: Option<Key>,
    out: Out<Detailed>,
) -> Code {
    call(allocator, "vmaCalculatePoolStatistics", MISUSE, |allocator| {
        let out = preset(out, Detailed::default())?;
        *out = allocator.core().pool_statistics(allocator.pool(pool)?)?.into();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaBuildStatsString(
    allocator: Option<&Allocator>,
    out: Out<*mut c_char>,
    is_detailed: vk::Bool32,
) -> Code {
    call(allocator, "vmaBuildStatsString", MISUSE, |allocator| {
        let out = preset(out, std::ptr::null_mut())?;
        *out = allocator.host.string(&allocator.core().dump(is_detailed != vk::FALSE))?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFreeStatsString(allocator: Option<&Allocator>, text: *mut c_char) -> Code {
    call(allocator, "vmaFreeStatsString", MISUSE, |allocator| {
        // SAFETY: the caller's promise.
        unsafe { allocator.host.free_string(text) };
        Ok(())
    })
}
