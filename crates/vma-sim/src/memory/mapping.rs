//! Host access: map, unmap, flush and invalidate.

use std::ffi::c_void;

use ash::prelude::VkResult;
use ash::vk;

use crate::driver::arguments::{Out, array};
use crate::driver::{Call, Dispatch, fallible, infallible};
use crate::memory::Memory;
use crate::memory::overlap::{Use, using};
use crate::model::limits;
use crate::model::storage::fits;

pub extern "system" fn map(
    device: Dispatch,
    handle: vk::DeviceMemory,
    offset: u64,
    size: u64,
    _: vk::MemoryMapFlags,
    out: Out<*mut c_void>,
) -> vk::Result {
    let out = out.write(std::ptr::null_mut());
    let _call = using(device, "vkMapMemory", [handle], Use::Exclusive);
    fallible(device, "vkMapMemory", |call, state| {
        let memory = call.find_mut(&mut state.memories, handle)?;
        let total = memory.info.size;
        let size = if size == vk::WHOLE_SIZE { total.saturating_sub(offset) } else { size };
        let memory_type = &call.driver.profile.types[memory.info.memory_type as usize];
        let visible = memory_type.has(vk::MemoryPropertyFlags::HOST_VISIBLE);
        let inside = size > 0 && fits(offset, size, total);
        let valid = check!(call, visible, "memory {handle:?} is not host-visible")
            && check!(call, !memory.info.mapped, "memory {handle:?} is already mapped")
            && check!(
                call,
                inside,
                "{size} bytes at {offset} are outside memory {handle:?} of {total}"
            );
        if !valid {
            return Err(vk::Result::ERROR_MEMORY_MAP_FAILED);
        }
        let pointer = memory.contents.map(offset..offset + size);
        *out = pointer.map_err(|_| vk::Result::ERROR_MEMORY_MAP_FAILED)?.cast();
        call.driver.counters.map(size);
        memory.info.mapped = true;
        memory.mapping = offset..offset + size;
        Ok(())
    })
}

pub extern "system" fn unmap(device: Dispatch, handle: vk::DeviceMemory) {
    let _call = using(device, "vkUnmapMemory", [handle], Use::Exclusive);
    infallible(device, "vkUnmapMemory", |call, state| {
        let memory = call.find_mut(&mut state.memories, handle)?;
        require!(call, memory.info.mapped, "memory {handle:?} is not mapped");
        memory.info.mapped = false;
        call.driver.counters.unmap(memory.mapping.end - memory.mapping.start);
        state.lost_writes.extend(handle, memory.contents.unmap(memory.mapping.clone())?);
        Ok(())
    });
}

/// Checks a range to flush or invalidate, and gives its size.
fn checked_size(call: &Call, memory: &Memory, range: &vk::MappedMemoryRange) -> VkResult<u64> {
    let (handle, offset, mapping) = (range.memory, range.offset, &memory.mapping);
    require!(call, memory.info.mapped, "memory {handle:?} is not mapped");
    let size =
        if range.size == vk::WHOLE_SIZE { mapping.end.saturating_sub(offset) } else { range.size };
    require!(
        call,
        offset >= mapping.start && fits(offset, size, mapping.end),
        "{size} bytes at {offset} are outside the mapped range {mapping:?} of memory {handle:?}"
    );
    let atom = call.driver.profile.non_coherent_atom_size;
    check!(
        call,
        limits::is_whole_atoms(&call.driver.profile, &(offset..offset + size), memory.info.size),
        "{size} bytes at {offset} of memory {handle:?} are not aligned to nonCoherentAtomSize ({atom})"
    );
    Ok(size)
}

pub extern "system" fn flush(
    device: Dispatch,
    count: u32,
    ranges: *const vk::MappedMemoryRange,
) -> vk::Result {
    fallible(device, "vkFlushMappedMemoryRanges", |call, state| {
        require!(call, count > 0, "there are no ranges");
        // SAFETY: Vulkan requires `count` ranges.
        for range in unsafe { array(ranges, count) } {
            let memory = call.find_mut(&mut state.memories, range.memory)?;
            let (offset, size) = (range.offset, checked_size(call, memory, range)?);
            memory.contents.flush(offset..offset + size)?;
            state.flushed.push(range.memory, offset, size);
        }
        Ok(())
    })
}

pub extern "system" fn invalidate(
    device: Dispatch,
    count: u32,
    ranges: *const vk::MappedMemoryRange,
) -> vk::Result {
    fallible(device, "vkInvalidateMappedMemoryRanges", |call, state| {
        require!(call, count > 0, "there are no ranges");
        // SAFETY: Vulkan requires `count` ranges.
        for range in unsafe { array(ranges, count) } {
            let memory = call.find_mut(&mut state.memories, range.memory)?;
            let (offset, size) = (range.offset, checked_size(call, memory, range)?);
            state
                .lost_writes
                .extend(range.memory, memory.contents.invalidate(offset..offset + size)?);
            state.invalidated.push(range.memory, offset, size);
        }
        Ok(())
    })
}
