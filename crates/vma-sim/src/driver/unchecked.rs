//! The benchmark mode's entry points: no lock, no table and no check.
//!
//! A handle is the address of a small box, so, as on a real driver, a stale one is undefined
//! behaviour. Calls that are not replaced here take the checked path, with violations muted.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use vma_core::format::FormatInfo;

use crate::driver::arguments::Out;
use crate::driver::callbacks::Callbacks;
use crate::driver::{Anchor, REFUSED};
use crate::model::storage::Storage;
use crate::resources::geometry::{self, Geometry};
use crate::resources::{Needs, ResourceId};

/// Bounds what a thread keeps when it destroys resources that others create.
const MOST_SPARES: usize = 1 << 16;

thread_local! {
    /// The boxes of destroyed resources, so that `malloc` is not in every benchmark's time.
    #[expect(clippy::vec_box, reason = "the boxes' addresses are the handles")]
    static SPARES: RefCell<Vec<Box<Needs>>> = const { RefCell::new(Vec::new()) };
}

pub struct Memory {
    heap: usize,
    contents: Storage,
}

/// The stand-in for a call, if it has one.
pub fn entry_point(name: &str) -> Option<*const ()> {
    Some(match name.trim_end_matches("KHR") {
        "vkGetPhysicalDeviceImageFormatProperties" => image_format_properties as _,
        "vkAllocateMemory" => allocate as _,
        "vkFreeMemory" => free as _,
        "vkCmdCopyBuffer" => accept_copy as _,
        "vkMapMemory" => map as _,
        "vkUnmapMemory" => unmap as _,
        "vkCreateBuffer" => create_buffer as _,
        "vkCreateImage" => create_image as _,
        "vkDestroyBuffer" => destroy::<vk::Buffer> as _,
        "vkDestroyImage" => destroy::<vk::Image> as _,
        "vkGetBufferMemoryRequirements" | "vkGetImageMemoryRequirements" => requirements as _,
        "vkGetBufferMemoryRequirements2" => buffer_requirements2 as _,
        "vkGetImageMemoryRequirements2" => image_requirements2 as _,
        "vkBindBufferMemory" | "vkBindImageMemory" => bind as _,
        "vkBindBufferMemory2"
        | "vkBindImageMemory2"
        | "vkFlushMappedMemoryRanges"
        | "vkInvalidateMappedMemoryRanges" => accept_array as _,
        "vkSetDebugUtilsObjectTagEXT" => accept_tag as _,
        _ => return None,
    })
}

fn publish<T, H: Handle>(object: VkResult<Box<T>>, out: Out<H>) -> vk::Result {
    let result = object.as_ref().err().copied().unwrap_or(vk::Result::SUCCESS);
    out.write(H::from_raw(object.map_or(0, |object| Box::into_raw(object) as u64)));
    result
}

#[inline]
fn boxed(needs: Needs) -> Box<Needs> {
    let spare = SPARES.try_with(|spares| spares.borrow_mut().pop());
    let mut place = spare.ok().flatten().unwrap_or_default();
    *place = needs;
    place
}

fn recycle(spare: Box<Needs>) {
    // On a thread that is ending, the box is dropped with the closure.
    let _ = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.len() < MOST_SPARES {
            spares.push(spare);
        }
    });
}

extern "system" fn image_format_properties(
    _: &Anchor,
    format: vk::Format,
    image_type: vk::ImageType,
    _: vk::ImageTiling,
    _: vk::ImageUsageFlags,
    flags: vk::ImageCreateFlags,
    out: Out<vk::ImageFormatProperties>,
) -> vk::Result {
    let known = FormatInfo::of(format).is_some() && !flags.contains(vk::ImageCreateFlags::DISJOINT);
    let limits = geometry::limits(image_type).filter(|_| known);
    out.write(limits.unwrap_or_default());
    limits.map_or(vk::Result::ERROR_FORMAT_NOT_SUPPORTED, |_| vk::Result::SUCCESS)
}

extern "system" fn allocate(
    device: &Anchor,
    info: &vk::MemoryAllocateInfo,
    _: Callbacks,
    out: Out<vk::DeviceMemory>,
) -> vk::Result {
    let driver = device.driver();
    let memory = driver.profile.types.get(info.memory_type_index as usize).map(|memory_type| {
        driver.counters.reserve(memory_type.heap as usize, info.allocation_size);
        Memory { heap: memory_type.heap as usize, contents: Storage::new(info.allocation_size) }
    });
    publish(memory.map(Box::new).ok_or(REFUSED), out)
}

extern "system" fn free(device: &Anchor, handle: vk::DeviceMemory, _: Callbacks) {
    if !handle.is_null() {
        // SAFETY: Vulkan requires a live handle, which `allocate` made from a box.
        let memory = unsafe { Box::from_raw(handle.as_raw() as *mut Memory) };
        device.driver().counters.release(memory.heap, memory.contents.size());
    }
}

extern "system" fn map(
    _: &Anchor,
    handle: vk::DeviceMemory,
    offset: u64,
    _: u64,
    _: vk::MemoryMapFlags,
    out: Out<*mut c_void>,
) -> vk::Result {
    // SAFETY: Vulkan requires a live handle, which `allocate` made from a box.
    let memory = unsafe { &*(handle.as_raw() as *const Memory) };
    let pointer = memory.contents.pointer(offset, 0);
    out.write(pointer.unwrap_or(std::ptr::null_mut()).cast());
    pointer.map_or(vk::Result::ERROR_MEMORY_MAP_FAILED, |_| vk::Result::SUCCESS)
}

extern "system" fn unmap(_: &Anchor, _: vk::DeviceMemory) {}

extern "system" fn create_buffer(
    device: &Anchor,
    info: &vk::BufferCreateInfo,
    _: Callbacks,
    out: Out<vk::Buffer>,
) -> vk::Result {
    let driver = device.driver();
    let needs = Needs::of_buffer(&driver.profile, info);
    driver.counters.buffers.fetch_add(needs.is_ok().into(), Relaxed);
    publish(needs.map(boxed), out)
}

/// The checked mode's size. The formats before the depth formats are plain colour, and need no
/// [`Geometry`], which allocates.
fn image_size(info: &vk::ImageCreateInfo) -> Option<u64> {
    if info.format >= vk::Format::D16_UNORM {
        return Geometry::new(info).ok().map(|geometry| geometry.size());
    }
    let vk::Extent3D { width, height, depth } = info.extent;
    let texels = |level: u32| {
        let length = |full: u32| u64::from(full >> level).max(1);
        (length(width) * length(height)).saturating_mul(length(depth))
    };
    let layer = (0..info.mip_levels.min(u32::BITS)).map(texels).fold(0, u64::saturating_add);
    let copies = u64::from(info.array_layers) * u64::from(info.samples.as_raw());
    layer.checked_mul(copies)?.checked_mul(FormatInfo::of(info.format)?.block_size.into())
}

extern "system" fn create_image(
    device: &Anchor,
    info: &vk::ImageCreateInfo,
    _: Callbacks,
    out: Out<vk::Image>,
) -> vk::Result {
    let driver = device.driver();
    let size = image_size(info).ok_or(REFUSED);
    let needs = size.and_then(|size| Needs::of_image(&driver.profile, info, size));
    driver.counters.images.fetch_add(needs.is_ok().into(), Relaxed);
    publish(needs.map(boxed), out)
}

extern "system" fn destroy<H: Handle + Copy + Into<ResourceId>>(
    device: &Anchor,
    handle: H,
    _: Callbacks,
) {
    if !handle.is_null() {
        // SAFETY: Vulkan requires a live handle, which was made from a box.
        recycle(unsafe { Box::from_raw(handle.as_raw() as *mut Needs) });
        handle.into().live_count(device.driver()).fetch_sub(1, Relaxed);
    }
}

fn needs(resource: u64) -> Needs {
    // SAFETY: Vulkan requires a live handle, which was made from a box.
    unsafe { *(resource as *const Needs) }
}

extern "system" fn requirements(_: &Anchor, resource: u64, out: Out<vk::MemoryRequirements>) {
    out.write(needs(resource).memory);
}

extern "system" fn buffer_requirements2(
    _: &Anchor,
    request: &vk::BufferMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    needs(request.buffer.as_raw()).report(out);
}

extern "system" fn image_requirements2(
    _: &Anchor,
    request: &vk::ImageMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    needs(request.image.as_raw()).report(out);
}

extern "system" fn bind(_: &Anchor, _: u64, _: vk::DeviceMemory, _: u64) -> vk::Result {
    vk::Result::SUCCESS
}

extern "system" fn accept_array(_: &Anchor, _: u32, _: *const c_void) -> vk::Result {
    vk::Result::SUCCESS
}

extern "system" fn accept_copy(_: &Anchor, _: u64, _: u64, _: u32, _: *const c_void) {}

extern "system" fn accept_tag(_: &Anchor, _: *const c_void) -> vk::Result {
    vk::Result::SUCCESS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_has_the_size_that_the_checked_mode_gives_it() {
        let layered = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .extent(vk::Extent3D { width: 37, height: 5, depth: 1 })
            .mip_levels(5)
            .array_layers(3)
            .samples(vk::SampleCountFlags::TYPE_1);
        let sampled = layered.mip_levels(1).samples(vk::SampleCountFlags::TYPE_4);
        let deep = vk::Extent3D { depth: 9, ..layered.extent };
        let solid = layered.image_type(vk::ImageType::TYPE_3D).array_layers(1).extent(deep);
        for format in (1..=184).map(vk::Format::from_raw) {
            for info in [layered, sampled, solid].map(|info| info.format(format)) {
                assert_eq!(
                    image_size(&info),
                    Some(Geometry::new(&info).unwrap().size()),
                    "{info:?}"
                );
            }
        }
    }
}
