//! Binding resources to memory.

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use crate::driver::arguments::array;
use crate::driver::{Call, Dispatch, State, aliased, fallible, infallible};
use crate::memory::Memory;
use crate::memory::overlap::{Use, using};
use crate::model::storage::fits;
use crate::resources::{Resource, ResourceId, Sharing, Wishes};

fn bind(
    call: &Call,
    state: &mut State,
    id: ResourceId,
    handle: vk::DeviceMemory,
    offset: u64,
) -> VkResult<()> {
    let resource = call.find_mut(&mut state.resources, id)?;
    let memory = call.find_mut(&mut state.memories, handle)?;
    require!(call, resource.info.binding.is_none(), "{id:?} is already bound");
    let (size, total) = (resource.needs.memory.size, memory.info.size);
    require!(
        call,
        fits(offset, size, total),
        "{id:?} of {size} bytes at {offset} is outside memory {handle:?} of {total}"
    );
    check_suitability(call, id, resource, memory, offset);
    let is_resize = memory.neighbours.take_over(offset);
    memory.neighbours.add(call, id, resource, offset..offset + size);
    resource.info.binding = Some((handle, offset));
    if resource.sharing == Sharing::Alone && !is_resize {
        state.check_unused(call, id, handle, offset..offset + size);
    }
    Ok(())
}

pub fn check_place(call: &Call, id: ResourceId, wishes: Wishes, index: u32, offset: u64) {
    let Wishes { alignment, memory_type_bits } = wishes;
    check!(
        call,
        offset.is_multiple_of(alignment),
        "{id:?} at {offset} is not aligned to {alignment}"
    );
    check!(
        call,
        memory_type_bits & (1 << index) != 0,
        "{id:?} does not accept memory type {index}"
    );
}

fn check_suitability(
    call: &Call,
    id: ResourceId,
    resource: &Resource,
    memory: &Memory,
    offset: u64,
) {
    let vk::MemoryRequirements { alignment, memory_type_bits, .. } = resource.needs.memory;
    check_place(call, id, Wishes { alignment, memory_type_bits }, memory.info.memory_type, offset);
    if let Some(owner) = memory.dedicated_to {
        check!(
            call,
            owner == id && offset == 0,
            "{id:?} is bound at {offset} to memory dedicated to {owner:?}"
        );
    } else if call.driver.reports_dedication() {
        check!(call, !resource.needs.requires_dedicated, "{id:?} requires dedicated memory");
    }
    if resource.has_device_address() && call.driver.has("VK_KHR_buffer_device_address") {
        let flagged = memory.info.allocate_flags.contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        check!(call, flagged, "{id:?} needs memory allocated with the DEVICE_ADDRESS flag");
    }
    if resource.image.is_none()
        && vk::BufferCreateFlags::from_raw(resource.flags)
            .contains(vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY)
    {
        let flagged = memory
            .info
            .allocate_flags
            .contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY);
        check!(
            call,
            flagged,
            "{id:?} needs memory allocated with the DEVICE_ADDRESS_CAPTURE_REPLAY flag (bufferDeviceAddressCaptureReplay-09200)"
        );
    }
    for external in [memory.info.export_handle_types, memory.imported_as] {
        let agree = external.is_empty() || external.intersects(resource.handle_types);
        check!(call, agree, "{id:?} was not created for its memory's handle types {external:?}");
    }
}

pub extern "system" fn bind_buffer(
    device: Dispatch,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    let _call = using(device, "vkBindBufferMemory", [memory], Use::Shared);
    fallible(device, "vkBindBufferMemory", |call, state| {
        bind(call, state, buffer.into(), memory, offset)
    })
}

pub extern "system" fn bind_image(
    device: Dispatch,
    image: vk::Image,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    let _call = using(device, "vkBindImageMemory", [memory], Use::Shared);
    fallible(device, "vkBindImageMemory", |call, state| {
        bind(call, state, image.into(), memory, offset)
    })
}

pub extern "system" fn bind_buffers<const KHR: bool>(
    device: Dispatch,
    count: u32,
    binds: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    // SAFETY: Vulkan requires `count` structures.
    let (name, binds) = (aliased!("vkBindBufferMemory2"), unsafe { array(binds, count) });
    let _call = using(device, name, binds.iter().map(|b| b.memory), Use::Shared);
    fallible(device, name, |call, state| {
        binds.iter().try_for_each(|b| bind(call, state, b.buffer.into(), b.memory, b.memory_offset))
    })
}

pub extern "system" fn bind_images<const KHR: bool>(
    device: Dispatch,
    count: u32,
    binds: *const vk::BindImageMemoryInfo,
) -> vk::Result {
    // SAFETY: Vulkan requires `count` structures.
    let (name, binds) = (aliased!("vkBindImageMemory2"), unsafe { array(binds, count) });
    let _call = using(device, name, binds.iter().map(|b| b.memory), Use::Shared);
    fallible(device, name, |call, state| {
        binds.iter().try_for_each(|b| bind(call, state, b.image.into(), b.memory, b.memory_offset))
    })
}

pub extern "system" fn device_address<const KHR: bool>(
    device: Dispatch,
    request: &vk::BufferDeviceAddressInfo,
) -> u64 {
    let mut address = 0;
    infallible(device, aliased!("vkGetBufferDeviceAddress"), |call, state| {
        let id = ResourceId::from(request.buffer);
        let buffer = call.find(&state.resources, id)?;
        require!(
            call,
            call.driver.has("VK_KHR_buffer_device_address"),
            "the bufferDeviceAddress feature is off"
        );
        require!(call, buffer.has_device_address(), "{id:?} lacks SHADER_DEVICE_ADDRESS usage");
        require!(call, buffer.info.binding.is_some(), "{id:?} is not bound");
        if let Some((memory, offset)) = buffer.info.binding {
            // Handles are 16 apart, which gives each memory object 64 GiB of addresses.
            address = (memory.as_raw() << 32).wrapping_add(offset);
        }
        Ok(())
    });
    address
}
