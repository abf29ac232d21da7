//! `vkGetInstanceProcAddr` and `vkGetDeviceProcAddr`: only what the profile's version and
//! extensions really have.

use std::ffi::{CStr, c_char};

use ash::vk;

use super::{physical_device as gpu, tags, unchecked};
use crate::commands::{self, queue, timelines};
use crate::driver::{Anchor, Dispatch, Driver};
use crate::memory::{self, external, mapping};
use crate::resources::{self, binding, host_copy, requirements};

type Function = *const ();

/// # Safety
/// `instance` is null or a live simulator's, and `name` is null or a C string.
pub unsafe extern "system" fn get_instance_proc_addr(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's promise.
    let (anchor, name) =
        unsafe { ((vk::Handle::as_raw(instance) as *const Anchor).as_ref(), text(name)?) };
    let with_instance = || {
        let driver = anchor?.driver();
        let found = instance_level(driver, name).map(|checked| for_mode(driver, name, checked));
        found.or_else(|| device_level(driver, name))
    };
    global(name).or_else(with_instance).map(erase)
}

unsafe extern "system" fn get_device_proc_addr(
    device: Dispatch,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: Vulkan requires a C string.
    device_level(device?.driver(), unsafe { text(name) }?).map(erase)
}

/// # Safety
/// `name` is null or a C string that outlives `'a`.
unsafe fn text<'a>(name: *const c_char) -> Option<&'a str> {
    // SAFETY: the caller's promise.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?.to_str().ok()
}

fn erase(function: Function) -> unsafe extern "system" fn() {
    // SAFETY: the tables hold only functions, and Vulkan has the caller restore the signature.
    unsafe { std::mem::transmute::<Function, unsafe extern "system" fn()>(function) }
}

fn global(name: &str) -> Option<Function> {
    Some(match name {
        "vkGetInstanceProcAddr" => get_instance_proc_addr as _,
        "vkCreateInstance" => gpu::create_instance as _,
        "vkEnumerateInstanceVersion" => gpu::instance_version as _,
        "vkEnumerateInstanceLayerProperties" => gpu::instance_layers as _,
        "vkEnumerateInstanceExtensionProperties" => gpu::instance_extensions as _,
        _ => return None,
    })
}

/// Looks up calls that began in an extension. The plain name needs the minor version, and the KHR
/// name the extension.
macro_rules! promoted {
    ($driver:ident, $name:ident; $($core:literal, $minor:literal, $extension:expr => $module:ident::$function:ident;)+) => {
        match $name {
            $(
                $core if vk::api_version_minor($driver.api_version) >= $minor => $module::$function::<false> as Function,
                concat!($core, "KHR") if $driver.has($extension) => $module::$function::<true> as Function,
            )+
            _ => return None,
        }
    };
}

fn instance_level(driver: &Driver, name: &str) -> Option<Function> {
    const PROPERTIES2: &str = "VK_KHR_get_physical_device_properties2";
    Some(match name {
        "vkEnumeratePhysicalDevices" => gpu::physical_devices as _,
        "vkEnumerateDeviceExtensionProperties" => gpu::device_extensions as _,
        "vkGetPhysicalDeviceProperties" => gpu::properties as _,
        "vkGetPhysicalDeviceMemoryProperties" => gpu::memory_properties as _,
        "vkGetPhysicalDeviceFeatures" => gpu::features as _,
        "vkGetPhysicalDeviceQueueFamilyProperties" => gpu::queue_families as _,
        "vkGetPhysicalDeviceFormatProperties" => gpu::format_properties as _,
        "vkGetPhysicalDeviceImageFormatProperties" => gpu::image_format_properties as _,
        _ => promoted! { driver, name;
            "vkGetPhysicalDeviceProperties2", 1, PROPERTIES2 => gpu::properties2;
            "vkGetPhysicalDeviceMemoryProperties2", 1, PROPERTIES2 => gpu::memory_properties2;
            "vkGetPhysicalDeviceFeatures2", 1, PROPERTIES2 => gpu::features2;
            "vkGetPhysicalDeviceFormatProperties2", 1, PROPERTIES2 => gpu::format_properties2;
            "vkGetPhysicalDeviceImageFormatProperties2", 1, PROPERTIES2 => gpu::image_format_properties2;
            "vkGetPhysicalDeviceExternalBufferProperties", 1, "VK_KHR_external_memory_capabilities" => gpu::external_buffer_properties;
        },
    })
}

fn device_level(driver: &Driver, name: &str) -> Option<Function> {
    const REQUIREMENTS2: &str = "VK_KHR_get_memory_requirements2";
    let copies_on_host = driver.checked && driver.has(host_copy::EXTENSION);
    let checked = match name {
        "vkGetDeviceProcAddr" => get_device_proc_addr as _,
        "vkAllocateMemory" => memory::allocate as _,
        "vkFreeMemory" => memory::free as _,
        "vkMapMemory" => mapping::map as _,
        "vkUnmapMemory" => mapping::unmap as _,
        "vkFlushMappedMemoryRanges" => mapping::flush as _,
        "vkInvalidateMappedMemoryRanges" => mapping::invalidate as _,
        "vkCreateBuffer" => resources::create_buffer as _,
        "vkDestroyBuffer" => resources::destroy_buffer as _,
        "vkCreateImage" => resources::create_image as _,
        "vkDestroyImage" => resources::destroy_image as _,
        "vkGetBufferMemoryRequirements" => requirements::buffer_requirements as _,
        "vkGetImageMemoryRequirements" => requirements::image_requirements as _,
        "vkGetImageSubresourceLayout" => resources::linear::subresource_layout as _,
        "vkBindBufferMemory" => binding::bind_buffer as _,
        "vkBindImageMemory" => binding::bind_image as _,
        "vkSetDebugUtilsObjectTagEXT" => tags::set_tag as _,
        "vkDeclareHostAccessPYVMA" if driver.checked => tags::declare_host_access as _,
        "vkSetDebugUtilsObjectNameEXT" => tags::set_name as _,
        "vkCreateCommandPool" => commands::create_pool as _,
        "vkDestroyCommandPool" => commands::destroy_pool as _,
        "vkResetCommandPool" => commands::reset_pool as _,
        "vkAllocateCommandBuffers" => commands::allocate as _,
        "vkFreeCommandBuffers" => commands::free as _,
        "vkBeginCommandBuffer" => commands::begin as _,
        "vkEndCommandBuffer" => commands::end as _,
        "vkResetCommandBuffer" => commands::reset as _,
        "vkCmdCopyBuffer" => commands::copy_buffer as _,
        "vkCmdCopyImage" => commands::copy_image as _,
        "vkCmdCopyBufferToImage" => commands::copy_buffer_to_image as _,
        "vkCmdCopyImageToBuffer" => commands::copy_image_to_buffer as _,
        "vkCmdFillBuffer" => commands::fills::fill_buffer as _,
        "vkCmdBlitImage" => commands::blits::blit_image as _,
        "vkCmdPipelineBarrier" => commands::barriers::pipeline_barrier as _,
        "vkGetDeviceQueue" => queue::get as _,
        "vkQueueSubmit" => queue::submit as _,
        "vkQueueWaitIdle" => queue::wait_idle as _,
        "vkDeviceWaitIdle" => queue::device_wait_idle as _,
        "vkCreateFence" => queue::create_fence as _,
        "vkDestroyFence" => queue::destroy_fence as _,
        "vkResetFences" => queue::reset_fences as _,
        "vkGetFenceStatus" => queue::fence_status as _,
        "vkWaitForFences" => queue::wait_for_fences as _,
        "vkCreateSemaphore" => timelines::create as _,
        "vkDestroySemaphore" => timelines::destroy as _,
        "vkTransitionImageLayoutEXT" if copies_on_host => host_copy::transition as _,
        "vkCopyMemoryToImageEXT" if copies_on_host => host_copy::copy_to_image as _,
        "vkGetMemoryFdKHR" if driver.has("VK_KHR_external_memory_fd") => external::get_fd as _,
        "vkGetMemoryWin32HandleKHR" if driver.has("VK_KHR_external_memory_win32") => {
            external::get_win32_handle as _
        }
        "vkGetMemoryHostPointerPropertiesEXT" if driver.has("VK_EXT_external_memory_host") => {
            external::host_pointer_properties as _
        }
        _ => promoted! { driver, name;
            "vkGetBufferMemoryRequirements2", 1, REQUIREMENTS2 => requirements::buffer_requirements2;
            "vkGetImageMemoryRequirements2", 1, REQUIREMENTS2 => requirements::image_requirements2;
            "vkBindBufferMemory2", 1, "VK_KHR_bind_memory2" => binding::bind_buffers;
            "vkBindImageMemory2", 1, "VK_KHR_bind_memory2" => binding::bind_images;
            "vkGetBufferDeviceAddress", 2, "VK_KHR_buffer_device_address" => binding::device_address;
            "vkGetSemaphoreCounterValue", 2, timelines::EXTENSION => timelines::value;
            "vkSignalSemaphore", 2, timelines::EXTENSION => timelines::signal;
            "vkWaitSemaphores", 2, timelines::EXTENSION => timelines::wait;
            "vkGetDeviceBufferMemoryRequirements", 3, "VK_KHR_maintenance4" => requirements::device_buffer_requirements;
            "vkGetDeviceImageMemoryRequirements", 3, "VK_KHR_maintenance4" => requirements::device_image_requirements;
        },
    };
    Some(for_mode(driver, name, checked))
}

fn for_mode(driver: &Driver, name: &str, checked: Function) -> Function {
    unchecked::entry_point(name).filter(|_| !driver.checked).unwrap_or(checked)
}
