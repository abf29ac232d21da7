//! `VK_EXT_host_image_copy`, as far as filling an image goes: the host's transitions, and its
//! copies from tightly packed memory.

use ash::prelude::VkResult;
use ash::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};

use super::geometry::span;
use super::{Image, ResourceId, scramble};
use crate::commands::hazards::Used;
use crate::driver::arguments::{array, enumerate};
use crate::driver::{Call, Dispatch, REFUSED, State, fallible};
use crate::memory::Memory;

pub const EXTENSION: &str = "VK_EXT_host_image_copy";

/// The layouts that the host can copy to and from.
const LAYOUTS: [Layout; 2] = [Layout::GENERAL, Layout::SHADER_READ_ONLY_OPTIMAL];

pub fn list_layouts(out: &mut vk::PhysicalDeviceHostImageCopyPropertiesEXT) {
    // SAFETY: Vulkan requires each array to be null or of its count.
    unsafe {
        let _ = enumerate(&LAYOUTS, &mut out.copy_src_layout_count, out.p_copy_src_layouts);
        let _ = enumerate(&LAYOUTS, &mut out.copy_dst_layout_count, out.p_copy_dst_layouts);
    }
}

/// GPUs compress what they render or compute into, unless the host has to write it.
pub fn keeps_speed(usage: Usage) -> bool {
    !usage.intersects(Usage::STORAGE | Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT)
}

/// An image that the host may use.
struct Target<'a> {
    id: ResourceId,
    image: &'a mut Image,
    memory: &'a mut Memory,
    binding: (vk::DeviceMemory, u64),
}

fn open<'a>(
    call: &Call,
    state: &'a mut State,
    image: vk::Image,
    layout: Layout,
) -> VkResult<Target<'a>> {
    let id = ResourceId::from(image);
    let resource = call.find_mut(&mut state.resources, id)?;
    let has_usage = resource.info.usage & u64::from(Usage::HOST_TRANSFER_EXT.as_raw()) != 0;
    require!(call, has_usage, "{id:?} lacks HOST_TRANSFER usage");
    require!(call, resource.info.binding.is_some(), "{id:?} is not bound");
    require!(call, LAYOUTS.contains(&layout), "layout {layout:?} is not among pCopyDstLayouts");
    state.hazards.check_idle(call, Used::Resource(id));
    let (binding, image) = resource.info.binding.zip(resource.image.as_mut()).ok_or(REFUSED)?;
    Ok(Target { id, image, memory: call.find_mut(&mut state.memories, binding.0)?, binding })
}

pub extern "system" fn transition(
    device: Dispatch,
    count: u32,
    infos: *const vk::HostImageLayoutTransitionInfoEXT,
) -> vk::Result {
    fallible(device, "vkTransitionImageLayoutEXT", |call, state| {
        // SAFETY: Vulkan requires the array to match its count.
        for info in unsafe { array(infos, count) } {
            let (old, range) = (info.old_layout, &info.subresource_range);
            let Target { id, image, .. } = open(call, state, info.image, info.new_layout)?;
            let subresources = image.geometry.subresources(range);
            require!(call, !subresources.is_empty(), "{range:?} is outside {id:?}");
            for subresource in subresources {
                let actual = image.layout(subresource);
                let is_known = old == Layout::UNDEFINED || old == actual;
                require!(call, is_known, "{id:?} is in layout {actual:?}, not {old:?}");
                image.layouts.insert(subresource, info.new_layout);
            }
        }
        Ok(())
    })
}

pub extern "system" fn copy_to_image(
    device: Dispatch,
    info: &vk::CopyMemoryToImageInfoEXT,
) -> vk::Result {
    fallible(device, "vkCopyMemoryToImageEXT", |call, state| {
        let mut target = open(call, state, info.dst_image, info.dst_image_layout)?;
        require!(call, info.flags.is_empty(), "flags {:?} are not simulated", info.flags);
        // SAFETY: Vulkan requires the array to match its count.
        let regions = unsafe { array(info.p_regions, info.region_count) };
        require!(call, !regions.is_empty(), "there are no regions");
        regions.iter().try_for_each(|it| write(call, &mut target, info.dst_image_layout, it))
    })
}

fn write(
    call: &Call,
    Target { id, image, memory, binding }: &mut Target,
    layout: Layout,
    region: &vk::MemoryToImageCopyEXT,
) -> VkResult<()> {
    let (geometry, part) = (&image.geometry, &region.image_subresource);
    let (planes, offset) = (geometry.select(part.aspect_mask), region.image_offset);
    require!(call, planes.len() == 1, "the aspect mask must select one plane of {id:?}");
    require!(call, geometry.samples == 1, "multisampled {id:?} cannot be copied to");
    let is_packed = (region.memory_row_length, region.memory_image_height) == (0, 0);
    require!(call, is_packed, "only tightly packed memory is simulated");
    let vk::Extent3D { width, height, depth } = region.image_extent;
    let (extent, level) = ([width, height, depth].map(u64::from), part.mip_level);
    let window = geometry.window(planes[0], part, offset, extent);
    require!(
        call,
        window.is_some(),
        "{extent:?} texels at {offset:?} of level {level} are outside {id:?} or split a block"
    );
    for layer in span(part.base_array_layer, part.layer_count, geometry.layers).ok_or(REFUSED)? {
        let actual = image.layout((planes[0], level, layer));
        require!(call, actual == layout, "{id:?} is in layout {actual:?}, not {layout:?}");
    }
    let (window, (handle, base)) = (window.ok_or(REFUSED)?, *binding);
    let key = image.optimal.then(|| scramble::key_at(handle, memory, base));
    let (table, size) = (scramble::recoding(None, key), window.row_bytes as usize);
    image.is_written = true;
    window.row_offsets().enumerate().try_for_each(|(index, at)| {
        let first = region.p_host_pointer.cast::<u8>().wrapping_add(index * size);
        // SAFETY: Vulkan requires the memory to hold the whole region.
        let mut row = unsafe { std::slice::from_raw_parts(first, size) }.to_vec();
        if let Some(table) = &table {
            row.iter_mut().for_each(|byte| *byte = table[usize::from(*byte)]);
        }
        memory.neighbours.copied(*id, &(base + at..base + at + window.row_bytes));
        memory.contents.write_with_barrier(base + at, &row, false)
    })
}
