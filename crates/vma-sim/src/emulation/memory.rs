//! Real memory objects, admitted by the profile's limits and seen through the model.

use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::Emulation;
use super::properties::REACHABLE;
use crate::driver::arguments::{Chain, Out};
use crate::driver::fallible;
use crate::memory::{self, Memory, MemoryInfo};
use crate::model::contents::Contents;
use crate::model::storage::Storage;

/// # Safety
/// The request and the callbacks are valid for `vkAllocateMemory`, but for the memory type.
pub unsafe fn allocate(
    gpu: &Emulation,
    request: &vk::MemoryAllocateInfo,
    callbacks: Option<&vk::AllocationCallbacks>,
    out: Out<vk::DeviceMemory>,
) -> vk::Result {
    let out = out.write(vk::DeviceMemory::null());
    let mut admitted = None;
    let result = fallible(gpu.model(), "vkAllocateMemory", |call, _| {
        // SAFETY: the caller's promise.
        let chain = unsafe { Chain::new(request.p_next) };
        let dedicated = chain.get::<vk::MemoryDedicatedAllocateInfo>();
        let dedicated =
            dedicated.is_some_and(|link| !link.buffer.is_null() || !link.image.is_null());
        let info = memory::admit(call, request, chain, dedicated)?;
        let heap = call.driver.profile.types[info.memory_type as usize].heap as usize;
        // Taken now, so that another thread cannot be admitted to the same room.
        call.driver.counters.reserve(heap, info.size);
        admitted = Some((info, heap));
        Ok(())
    });
    let Some((info, heap)) = admitted else { return result };
    // SAFETY: the caller's promise.
    match unsafe { allocate_real(gpu, request, callbacks, info) } {
        Ok((handle, memory)) => {
            gpu.driver.state.lock().memories.insert(handle, memory);
            *out = handle;
            vk::Result::SUCCESS
        }
        Err(result) => {
            gpu.driver.counters.release(heap, request.allocation_size);
            result
        }
    }
}

/// # Safety
/// As for [`allocate`].
unsafe fn allocate_real(
    gpu: &Emulation,
    request: &vk::MemoryAllocateInfo,
    callbacks: Option<&vk::AllocationCallbacks>,
    info: MemoryInfo,
) -> VkResult<(vk::DeviceMemory, Memory)> {
    let (device, index) = (gpu.real.raw(), info.memory_type as usize);
    let backing = gpu.backing[index];
    let flags = gpu.real.properties().memory_types[backing as usize].property_flags;
    let is_reachable = flags.contains(REACHABLE);
    // SAFETY: the caller's promise. The mapping lasts until the memory is freed, and the model
    // forgets the storage first.
    let (handle, storage) = unsafe {
        let handle = device.allocate_memory(&request.memory_type_index(backing), callbacks)?;
        if is_reachable {
            let address = device.map_memory(handle, 0, vk::WHOLE_SIZE, Default::default());
            let address = address.map_err(|_| {
                device.free_memory(handle, callbacks);
                vk::Result::ERROR_OUT_OF_HOST_MEMORY
            })?;
            (handle, Storage::borrowed(address as usize, info.size))
        } else {
            (handle, Storage::new(info.size))
        }
    };
    // The program's own submissions write to it unseen, as another device does to external memory.
    let contents = Contents::new(Arc::new(storage), &gpu.driver.profile.types[index], true);
    let mut memory = Memory::new(info, contents);
    memory.is_reachable = is_reachable;
    Ok((handle, memory))
}
