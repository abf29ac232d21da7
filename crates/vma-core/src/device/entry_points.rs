//! Finds the entry points that a device really has.
//!
//! ash replaces a missing function with one that aborts, so the required ones are checked here,
//! and the optional ones are kept as `Option`s under their core or extension name.

use std::ffi::CString;

use ash::vk;

use super::DeviceHandles;
use crate::error::{Result, invalid};

const INSTANCE_FUNCTIONS: &str = "GetDeviceProcAddr GetPhysicalDeviceProperties \
    GetPhysicalDeviceMemoryProperties GetPhysicalDeviceImageFormatProperties \
    GetPhysicalDeviceQueueFamilyProperties GetPhysicalDeviceFormatProperties";
const DEVICE_FUNCTIONS: &str = "AllocateMemory FreeMemory MapMemory UnmapMemory \
    FlushMappedMemoryRanges InvalidateMappedMemoryRanges CreateBuffer DestroyBuffer CreateImage \
    DestroyImage GetBufferMemoryRequirements GetImageMemoryRequirements BindBufferMemory \
    BindImageMemory CmdPipelineBarrier CmdCopyBuffer CmdCopyImage CreateCommandPool \
    DestroyCommandPool AllocateCommandBuffers BeginCommandBuffer EndCommandBuffer CreateFence \
    DestroyFence WaitForFences QueueSubmit QueueWaitIdle GetImageSubresourceLayout GetFenceStatus \
    ResetFences CmdFillBuffer CmdBlitImage CmdCopyBufferToImage CmdCopyImageToBuffer";

pub(super) struct EntryPoints {
    pub properties2: Option<vk::PFN_vkGetPhysicalDeviceProperties2>,
    /// Present only with `VK_EXT_memory_budget`.
    pub budget: Option<vk::PFN_vkGetPhysicalDeviceMemoryProperties2>,
    /// These two are present only where dedicated allocation is.
    pub buffer_requirements2: Option<vk::PFN_vkGetBufferMemoryRequirements2>,
    pub image_requirements2: Option<vk::PFN_vkGetImageMemoryRequirements2>,
    pub bind_buffer2: Option<vk::PFN_vkBindBufferMemory2>,
    pub bind_image2: Option<vk::PFN_vkBindImageMemory2>,
    pub device_buffer_requirements: Option<vk::PFN_vkGetDeviceBufferMemoryRequirements>,
    pub device_image_requirements: Option<vk::PFN_vkGetDeviceImageMemoryRequirements>,
    pub buffer_address: Option<vk::PFN_vkGetBufferDeviceAddress>,
    #[cfg_attr(not(unix), allow(dead_code))]
    pub memory_fd: Option<vk::PFN_vkGetMemoryFdKHR>,
    pub fd_properties: Option<vk::PFN_vkGetMemoryFdPropertiesKHR>,
    pub memory_win32_handle: Option<vk::PFN_vkGetMemoryWin32HandleKHR>,
    pub host_pointer_properties: Option<vk::PFN_vkGetMemoryHostPointerPropertiesEXT>,
    pub semaphore_value: Option<vk::PFN_vkGetSemaphoreCounterValue>,
    pub set_tag: Option<vk::PFN_vkSetDebugUtilsObjectTagEXT>,
    /// Only a simulated or emulated device has it.
    pub(super) declare_host_access: Option<super::tags::DeclareHostAccess>,
}

type Lookup<'a> = &'a dyn Fn(&str) -> vk::PFN_vkVoidFunction;

fn c_name(name: &str) -> CString {
    CString::new(format!("vk{name}")).unwrap_or_default()
}

fn check(lookup: Lookup, names: &str) -> Result<()> {
    match names.split_whitespace().find(|name| lookup(name).is_none()) {
        Some(name) => Err(invalid!("vkGetInstanceProcAddr does not lead to vk{name}")),
        None => Ok(()),
    }
}

/// Looks up `name` as a function of type `F`, if `enabled`.
///
/// # Safety
///
/// `F` must be the pointer type of the function so named.
unsafe fn typed<F>(lookup: Lookup, enabled: bool, name: &str) -> Option<F> {
    let function = enabled.then(|| lookup(name))??;
    // SAFETY: both are function pointers, and the caller vouches for the signature.
    Some(unsafe { std::mem::transmute_copy(&function) })
}

/// Loads the function tables, and lowers `handles.api_version` to what the device supports.
///
/// # Safety
///
/// The handles must be valid, and `get_instance_proc_addr` must serve their instance.
pub(super) unsafe fn load(
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    handles: &mut DeviceHandles,
) -> Result<(ash::Instance, ash::Device, EntryPoints)> {
    let (raw_instance, raw_device) = (handles.instance, handles.device);
    // SAFETY: the instance is valid and the name ends in NUL.
    let of_instance: Lookup =
        &|name| unsafe { get_instance_proc_addr(raw_instance, c_name(name).as_ptr()) };
    check(of_instance, INSTANCE_FUNCTIONS)?;
    // SAFETY: the handles are valid, and the functions used were just found.
    let (instance, supported) = unsafe {
        let instance = ash::Instance::load(&ash::StaticFn { get_instance_proc_addr }, raw_instance);
        let version = instance.get_physical_device_properties(handles.physical_device).api_version;
        (instance, version)
    };
    // SAFETY: the device is valid and the name ends in NUL.
    let of_device: Lookup =
        &|name| unsafe { instance.get_device_proc_addr(raw_device, c_name(name).as_ptr()) };
    check(of_device, DEVICE_FUNCTIONS)?;
    // SAFETY: the device is valid.
    let device = unsafe { ash::Device::load(instance.fp_v1_0(), raw_device) };

    handles.api_version = handles.api_version.min(supported);
    let minor = vk::api_version_minor(handles.api_version);
    let has = |extension| handles.has(extension);
    // A function that became core in 1.`since`, or else its KHR form.
    macro_rules! promoted {
        ($lookup:expr, $name:literal, $since:literal, $extension:literal) => {
            typed($lookup, minor >= $since, $name)
                .or_else(|| typed($lookup, has($extension), concat!($name, "KHR")))
        };
    }
    let dedicated = minor >= 1 || has("VK_KHR_dedicated_allocation");
    // SAFETY: each field's type is that of the function named for it.
    #[rustfmt::skip]
    let calls = unsafe { EntryPoints {
        properties2: promoted!(of_instance, "GetPhysicalDeviceProperties2", 1, "VK_KHR_get_physical_device_properties2"),
        budget: promoted!(of_instance, "GetPhysicalDeviceMemoryProperties2", 1, "VK_KHR_get_physical_device_properties2")
            .filter(|_| has("VK_EXT_memory_budget")),
        buffer_requirements2: promoted!(of_device, "GetBufferMemoryRequirements2", 1, "VK_KHR_get_memory_requirements2")
            .filter(|_| dedicated),
        image_requirements2: promoted!(of_device, "GetImageMemoryRequirements2", 1, "VK_KHR_get_memory_requirements2")
            .filter(|_| dedicated),
        bind_buffer2: promoted!(of_device, "BindBufferMemory2", 1, "VK_KHR_bind_memory2"),
        bind_image2: promoted!(of_device, "BindImageMemory2", 1, "VK_KHR_bind_memory2"),
        device_buffer_requirements: promoted!(of_device, "GetDeviceBufferMemoryRequirements", 3, "VK_KHR_maintenance4"),
        device_image_requirements: promoted!(of_device, "GetDeviceImageMemoryRequirements", 3, "VK_KHR_maintenance4"),
        buffer_address: promoted!(of_device, "GetBufferDeviceAddress", 2, "VK_KHR_buffer_device_address")
            .filter(|_| has("VK_KHR_buffer_device_address")),
        memory_fd: typed(of_device, has("VK_KHR_external_memory_fd"), "GetMemoryFdKHR"),
        fd_properties: typed(of_device, has("VK_KHR_external_memory_fd"), "GetMemoryFdPropertiesKHR"),
        memory_win32_handle: typed(of_device, has("VK_KHR_external_memory_win32"), "GetMemoryWin32HandleKHR"),
        host_pointer_properties: typed(of_device, has("VK_EXT_external_memory_host"), "GetMemoryHostPointerPropertiesEXT"),
        semaphore_value: promoted!(of_device, "GetSemaphoreCounterValue", 2, "VK_KHR_timeline_semaphore"),
        set_tag: typed(of_instance, has("VK_EXT_debug_utils"), "SetDebugUtilsObjectTagEXT"),
        declare_host_access: typed(of_device, true, "DeclareHostAccessPYVMA"),
    } };
    Ok((instance, device, calls))
}
