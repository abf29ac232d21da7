//! The host's access: mapping, flushing, invalidating and copying.

use ash::vk::{self, Result as Code};
use vma_core::Contents;
use vma_core::vma_compat::Key;

use crate::allocator::{Allocator, call};
use crate::outcome::{Failure, MISUSE, Out, Result, array, given, preset};

const UNMAPPABLE: Code = Code::ERROR_MEMORY_MAP_FAILED;

#[unsafe(no_mangle)]
extern "C" fn rs_vmaMapMemory(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    out: Out<*mut u8>,
) -> Code {
    call(allocator, "vmaMapMemory", UNMAPPABLE, |allocator| {
        let out = preset(out, std::ptr::null_mut())?;
        *out = allocator.vma.map(given(allocation)?)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaUnmapMemory(allocator: Option<&Allocator>, allocation: Option<Key>) -> Code {
    call(allocator, "vmaUnmapMemory", MISUSE, |allocator| {
        Ok(allocator.vma.unmap(given(allocation)?)?)
    })
}

type Synchronise = fn(&vma_core::Allocator, &[(Contents, u64, u64)]) -> vma_core::Result<()>;

/// The allocations, and their offsets and sizes if there are any.
type Ranges = (u32, *const Option<Key>, *const u64, *const u64);

#[inline(always)]
fn synchronise(allocator: &Allocator, ranges: Ranges, synchronise: Synchronise) -> Result {
    let count = ranges.0 as usize;
    // SAFETY: the caller's promise.
    let (keys, offsets, sizes) =
        unsafe { (given(array(ranges.1, count))?, array(ranges.2, count), array(ranges.3, count)) };
    let mut clamped = Vec::new();
    for (index, &key) in keys.iter().enumerate() {
        let offset = offsets.map_or(0, |offsets| offsets[index]);
        let size = sizes.map_or(vk::WHOLE_SIZE, |sizes| sizes[index]);
        clamped.extend(allocator.vma.range_to_flush(given(key)?, offset, size)?);
    }
    if clamped.is_empty() { Ok(()) } else { Ok(synchronise(allocator.core(), &clamped)?) }
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFlushAllocations(
    allocator: Option<&Allocator>,
    count: u32,
    allocations: *const Option<Key>,
    offsets: *const u64,
    sizes: *const u64,
) -> Code {
    call(allocator, "vmaFlushAllocation", MISUSE, |allocator| {
        synchronise(allocator, (count, allocations, offsets, sizes), vma_core::Allocator::flush)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaInvalidateAllocations(
    allocator: Option<&Allocator>,
    count: u32,
    allocations: *const Option<Key>,
    offsets: *const u64,
    sizes: *const u64,
) -> Code {
    call(allocator, "vmaInvalidateAllocation", MISUSE, |allocator| {
        let ranges = (count, allocations, offsets, sizes);
        synchronise(allocator, ranges, vma_core::Allocator::invalidate)
    })
}

/// The allocation of a copy, and how many bytes that has. No slice is made of a wrong size.
fn copied(allocator: &Allocator, key: Option<Key>, size: u64) -> Result<(Contents, usize)> {
    let (key, vma) = (given(key)?, &allocator.vma);
    let allocation = vma.place(key)?.allocation;
    if !vma.properties(key)?.contains(vk::MemoryPropertyFlags::HOST_VISIBLE) {
        return Err(Failure::misuse("the allocation's memory type is not host-visible"));
    }
    let size = isize::try_from(size).ok().filter(|_| size <= allocation.size);
    let size = size.ok_or_else(|| Failure::misuse("the size exceeds the allocation's"))?;
    Ok((allocation.id.into(), size.unsigned_abs()))
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCopyMemoryToAllocation(
    allocator: Option<&Allocator>,
    source: *const u8,
    allocation: Option<Key>,
    offset: u64,
    size: u64,
) -> Code {
    if size == 0 {
        return Code::SUCCESS;
    }
    call(allocator, "vmaCopyMemoryToAllocation", UNMAPPABLE, |allocator| {
        let (contents, size) = copied(allocator, allocation, size)?;
        // SAFETY: the caller's promise. The bytes are only copied, so they may be padding.
        let bytes = given(unsafe { array(source, size) })?;
        Ok(allocator.core().write(contents, offset, bytes)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCopyAllocationToMemory(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    offset: u64,
    destination: Option<std::ptr::NonNull<u8>>,
    size: u64,
) -> Code {
    if size == 0 {
        return Code::SUCCESS;
    }
    call(allocator, "vmaCopyAllocationToMemory", UNMAPPABLE, |allocator| {
        let (contents, size) = copied(allocator, allocation, size)?;
        // SAFETY: the caller's promise. The bytes are only written.
        let bytes = unsafe { std::slice::from_raw_parts_mut(given(destination)?.as_ptr(), size) };
        Ok(allocator.core().read(contents, offset, bytes)?)
    })
}
