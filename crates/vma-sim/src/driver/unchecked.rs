//! The benchmark mode's entry points: no lock, no table and no check.
//!
//! A handle is the address of a small box, so, as on a real driver, a stale one is undefined
//! behaviour. Calls that are not replaced here take the checked path, with violations muted.

use std::ffi::c_void;
use std::sync::atomic::Ordering::Relaxed;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use crate::driver::arguments::Out;
use crate::driver::callbacks::Callbacks;
use crate::driver::{Anchor, REFUSED};
use crate::model::storage::Storage;
use crate::resources::geometry::Geometry;
use crate::resources::{Needs, ResourceId};

pub struct Memory {
    heap: usize,
    contents: Storage,
}

/// The stand-in for a call, if it has one.
pub fn entry_point(name: &str) -> Option<*const ()> {
    Some(match name.trim_end_matches("KHR") {
        "vkAllocateMemory" => allocate as _,
        "vkFreeMemory" => free as _,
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

fn publish<T, H: Handle>(object: VkResult<T>, out: Out<H>) -> vk::Result {
    let result = object.as_ref().err().copied().unwrap_or(vk::Result::SUCCESS);
    out.write(H::from_raw(object.map_or(0, |object| Box::into_raw(Box::new(object)) as u64)));
    result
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
    publish(memory.ok_or(REFUSED), out)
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
    publish(needs, out)
}

extern "system" fn create_image(
    device: &Anchor,
    info: &vk::ImageCreateInfo,
    _: Callbacks,
    out: Out<vk::Image>,
) -> vk::Result {
    let driver = device.driver();
    let geometry = Geometry::new(info).map_err(|_| REFUSED);
    let needs = geometry.and_then(|geometry| Needs::of_image(&driver.profile, info, &geometry));
    driver.counters.images.fetch_add(needs.is_ok().into(), Relaxed);
    publish(needs, out)
}

extern "system" fn destroy<H: Handle + Copy + Into<ResourceId>>(
    device: &Anchor,
    handle: H,
    _: Callbacks,
) {
    if !handle.is_null() {
        // SAFETY: Vulkan requires a live handle, which was made from a box.
        drop(unsafe { Box::from_raw(handle.as_raw() as *mut Needs) });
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

extern "system" fn accept_tag(_: &Anchor, _: *const c_void) -> vk::Result {
    vk::Result::SUCCESS
}
