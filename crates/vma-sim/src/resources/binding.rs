//! Binding resources to memory, and the checks between neighbours that no validation layer makes.

use std::collections::BTreeMap;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use crate::driver::arguments::array;
use crate::driver::{Call, Dispatch, State, aliased, enter, fallible, infallible};
use crate::memory::Memory;
use crate::model::storage::fits;
use crate::resources::{Resource, ResourceId};

/// On a buffer or image, before its bind: it shares memory on purpose.
const ALIAS_TAG: u64 = 0x7079_766d_6100_0001;
/// On memory, with an offset and a size: what is bound there has been moved or evicted.
const VACATED_TAG: u64 = 0x7079_766d_6100_0002;

struct Claim {
    end: u64,
    owner: ResourceId,
    optimal: bool,
}

/// The ranges of one memory object that live resources hold, by offset. They never overlap, so
/// a new one need only be compared with its two neighbours.
#[derive(Default)]
pub struct Claims(BTreeMap<u64, Claim>);

impl Claims {
    fn add(&mut self, call: &Call, start: u64, claim: Claim) {
        let (id, end) = (claim.owner, claim.end);
        let page = call.driver.profile.buffer_image_granularity;
        let neighbours = [self.0.range(..start).next_back(), self.0.range(start..).next()];
        for (&other_start, other) in neighbours.into_iter().flatten() {
            let (other_id, other_end) = (other.owner, other.end);
            // The gap runs from the earlier one's end to the later one's start.
            let (gap_start, gap_end) = (end.min(other_end), start.max(other_start));
            if !check!(
                call,
                gap_start <= gap_end,
                "{id:?} at {start}..{end} overlaps {other_id:?} at {other_start}..{other_end}"
            ) {
                return;
            }
            check!(
                call,
                claim.optimal == other.optimal || (gap_start - 1) / page != gap_end / page,
                "{id:?} at {start}..{end} shares a bufferImageGranularity page ({page}) with {other_id:?} at {other_start}..{other_end}"
            );
        }
        self.0.insert(start, claim);
    }

    pub fn release(&mut self, start: u64, owner: ResourceId) {
        if self.0.get(&start).is_some_and(|claim| claim.owner == owner) {
            self.0.remove(&start);
        }
    }

    fn vacate(&mut self, offset: u64, size: u64) {
        while let Some((&start, _)) = self.0.range(offset..offset.saturating_add(size)).next() {
            self.0.remove(&start);
        }
    }
}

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
    if !resource.aliased {
        let optimal = resource.image.as_ref().is_some_and(|image| image.optimal);
        memory.claims.add(call, offset, Claim { end: offset + size, owner: id, optimal });
    }
    resource.info.binding = Some((handle, offset));
    Ok(())
}

fn check_suitability(
    call: &Call,
    id: ResourceId,
    resource: &Resource,
    memory: &Memory,
    offset: u64,
) {
    let vk::MemoryRequirements { alignment, memory_type_bits, .. } = resource.needs.memory;
    let index = memory.info.memory_type;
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
    fallible(device, "vkBindImageMemory", |call, state| {
        bind(call, state, image.into(), memory, offset)
    })
}

pub extern "system" fn bind_buffers<const KHR: bool>(
    device: Dispatch,
    count: u32,
    binds: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    fallible(device, aliased!("vkBindBufferMemory2"), |call, state| {
        // SAFETY: Vulkan requires `count` structures.
        let binds = unsafe { array(binds, count) };
        binds.iter().try_for_each(|b| bind(call, state, b.buffer.into(), b.memory, b.memory_offset))
    })
}

pub extern "system" fn bind_images<const KHR: bool>(
    device: Dispatch,
    count: u32,
    binds: *const vk::BindImageMemoryInfo,
) -> vk::Result {
    fallible(device, aliased!("vkBindImageMemory2"), |call, state| {
        // SAFETY: Vulkan requires `count` structures.
        let binds = unsafe { array(binds, count) };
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

/// Never failed on request: a lost tag would turn into a violation that the caller did not commit.
pub extern "system" fn set_tag(
    device: Dispatch,
    tag: &vk::DebugUtilsObjectTagInfoEXT,
) -> vk::Result {
    enter(device, "vkSetDebugUtilsObjectTagEXT", |call, state| {
        let mut alias = |id: ResourceId| {
            call.find_mut(&mut state.resources, id)?.aliased = true;
            Ok(())
        };
        match (tag.tag_name, tag.object_type) {
            (ALIAS_TAG, vk::ObjectType::BUFFER) => {
                alias(vk::Buffer::from_raw(tag.object_handle).into())
            }
            (ALIAS_TAG, vk::ObjectType::IMAGE) => {
                alias(vk::Image::from_raw(tag.object_handle).into())
            }
            (VACATED_TAG, vk::ObjectType::DEVICE_MEMORY) => {
                require!(
                    call,
                    tag.tag_size == 16 && !tag.p_tag.is_null(),
                    "a VACATED tag has 16 bytes"
                );
                // SAFETY: Vulkan requires `tag_size` bytes.
                let [offset, size] = unsafe { tag.p_tag.cast::<[u64; 2]>().read_unaligned() };
                let memory =
                    call.find_mut(&mut state.memories, Handle::from_raw(tag.object_handle))?;
                memory.claims.vacate(offset, size);
                Ok(())
            }
            _ => Ok(()),
        }
    })
}

pub extern "system" fn set_name(
    device: Dispatch,
    _: &vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    enter(device, "vkSetDebugUtilsObjectNameEXT", |_, _| Ok(()))
}
