//! Finds the entry points that a device really has.
//!
//! ash replaces a missing function with one that aborts. So those that allocating needs are checked
//! here, the rest of Vulkan 1.0 where it is used, and newer ones are kept as `Option`s.

use std::ffi::{CStr, CString};

use ash::vk;

use super::DeviceHandles;
use crate::error::{Result, invalid, state};

const INSTANCE_FUNCTIONS: &str = "GetPhysicalDeviceProperties GetPhysicalDeviceMemoryProperties";
const DEVICE_FUNCTIONS: &str = "AllocateMemory FreeMemory MapMemory UnmapMemory \
    FlushMappedMemoryRanges InvalidateMappedMemoryRanges CreateBuffer DestroyBuffer CreateImage \
    DestroyImage GetBufferMemoryRequirements GetImageMemoryRequirements BindBufferMemory \
    BindImageMemory";

/// Functions of Vulkan 1.0 that a table of entry points may lack, by what they are for.
#[derive(Clone, Copy)]
pub(crate) enum Group {
    Families,
    Images,
    Layouts,
    Fences,
    Moves,
    Transfers,
    Submissions,
}

impl Group {
    const ALL: [Self; 7] = [
        Self::Families,
        Self::Images,
        Self::Layouts,
        Self::Fences,
        Self::Moves,
        Self::Transfers,
        Self::Submissions,
    ];

    fn names(self) -> &'static str {
        match self {
            Self::Families => "GetPhysicalDeviceQueueFamilyProperties",
            Self::Images => "GetPhysicalDeviceImageFormatProperties",
            Self::Layouts => "GetImageSubresourceLayout",
            Self::Fences => "GetFenceStatus",
            Self::Moves => {
                "GetPhysicalDeviceQueueFamilyProperties CmdPipelineBarrier CmdCopyBuffer CmdCopyImage"
            }
            Self::Transfers => {
                "GetPhysicalDeviceFormatProperties CmdPipelineBarrier CmdCopyBuffer CmdCopyImage \
                 CmdFillBuffer CmdBlitImage CmdCopyBufferToImage CmdCopyImageToBuffer"
            }
            Self::Submissions => {
                "CreateCommandPool DestroyCommandPool AllocateCommandBuffers BeginCommandBuffer \
                 EndCommandBuffer CreateFence DestroyFence WaitForFences ResetFences QueueSubmit \
                 QueueWaitIdle"
            }
        }
    }
}

/// Takes the kind of access, its memory, offset and size, and a name in UTF-8 with its length.
pub(super) type DeclareHostAccess =
    unsafe extern "system" fn(vk::Device, u32, vk::DeviceMemory, u64, u64, *const u8, u32);

/// What `VK_EXT_host_image_copy` takes.
#[derive(Clone, Copy)]
pub(super) struct HostCopyCalls {
    pub format_properties: vk::PFN_vkGetPhysicalDeviceFormatProperties2,
    pub image_properties: vk::PFN_vkGetPhysicalDeviceImageFormatProperties2,
    pub transition: vk::PFN_vkTransitionImageLayoutEXT,
    pub copy: vk::PFN_vkCopyMemoryToImageEXT,
}

pub(super) struct EntryPoints {
    /// For each group, the first function that is missing.
    missing: [Option<&'static str>; Group::ALL.len()],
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
    pub host_copy: Option<HostCopyCalls>,
    /// Only a simulated or emulated device has it.
    pub(super) declare_host_access: Option<DeclareHostAccess>,
}

type Lookup<'a> = &'a dyn Fn(&str) -> vk::PFN_vkVoidFunction;

fn raw_name(name: &str) -> CString {
    CString::new(format!("vk{name}")).unwrap_or_default()
}

fn first_missing(lookup: Lookup, names: &'static str) -> Option<&'static str> {
    names.split_whitespace().find(|name| lookup(name).is_none())
}

impl EntryPoints {
    pub fn has(&self, group: Group) -> bool {
        self.missing[group as usize].is_none()
    }

    pub fn check(&self, group: Group) -> Result<()> {
        self.missing[group as usize].map_or(Ok(()), |name| {
            Err(state!("this needs vk{name}; add it to the device's entry points"))
        })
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
/// The handles must be valid, and their entry points must serve them.
pub(super) unsafe fn load(
    handles: &mut DeviceHandles,
) -> Result<(ash::Instance, ash::Device, EntryPoints)> {
    let (raw_instance, raw_device) = (handles.instance, handles.device);
    let (table, get_instance_proc_addr) = (&handles.entry_points, handles.get_instance_proc_addr);
    let listed = |name: &CStr| {
        table.iter().find(|entry| entry.0.as_bytes() == name.to_bytes()).map(|entry| entry.1)
    };
    // SAFETY: the instance is valid.
    let in_instance = |name: &CStr| unsafe {
        listed(name).or_else(|| get_instance_proc_addr?(raw_instance, name.as_ptr()))
    };
    let of_instance: Lookup = &|name| in_instance(&raw_name(name));
    // SAFETY: that is its type.
    let get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr> =
        unsafe { typed(of_instance, true, "GetDeviceProcAddr") };
    // SAFETY: the device is valid.
    let in_device = |name: &CStr| unsafe {
        listed(name).or_else(|| get_device_proc_addr?(raw_device, name.as_ptr()))
    };
    let of_device: Lookup = &|name| in_device(&raw_name(name));
    let refuse = |missing: Option<&str>| match missing {
        Some(name) if table.is_empty() => {
            Err(invalid!("vkGetInstanceProcAddr does not lead to vk{name}"))
        }
        Some(name) => Err(invalid!("the table of entry points lacks vk{name}")),
        None => Ok(()),
    };
    refuse((table.is_empty() && get_device_proc_addr.is_none()).then_some("GetDeviceProcAddr"))?;
    refuse(first_missing(of_instance, INSTANCE_FUNCTIONS))?;
    refuse(first_missing(of_device, DEVICE_FUNCTIONS))?;
    let of_either: Lookup = &|name| match name.starts_with("GetPhysicalDevice") {
        true => of_instance(name),
        false => of_device(name),
    };
    let missing = Group::ALL.map(|group| first_missing(of_either, group.names()));
    refuse(handles.queue.and_then(|_| missing.into_iter().flatten().next()))?;
    let address = |found: vk::PFN_vkVoidFunction| found.map_or(std::ptr::null(), |at| at as _);
    // SAFETY: the handles are valid, and the function used was just found.
    let (instance, device, supported) = unsafe {
        let instance = ash::Instance::load_with(|name| address(in_instance(name)), raw_instance);
        let version = instance.get_physical_device_properties(handles.physical_device).api_version;
        (instance, ash::Device::load_with(|name| address(in_device(name)), raw_device), version)
    };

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
    let host_copy = || unsafe { Some(HostCopyCalls {
        format_properties: promoted!(of_instance, "GetPhysicalDeviceFormatProperties2", 1, "VK_KHR_get_physical_device_properties2")?,
        image_properties: promoted!(of_instance, "GetPhysicalDeviceImageFormatProperties2", 1, "VK_KHR_get_physical_device_properties2")?,
        transition: typed(of_device, true, "TransitionImageLayoutEXT").or_else(|| typed(of_device, minor >= 4, "TransitionImageLayout"))?,
        copy: typed(of_device, true, "CopyMemoryToImageEXT").or_else(|| typed(of_device, minor >= 4, "CopyMemoryToImage"))?,
    }) };
    // SAFETY: each field's type is that of the function named for it.
    #[rustfmt::skip]
    let calls = unsafe { EntryPoints {
        missing,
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
        host_copy: has("VK_EXT_host_image_copy").then(host_copy).flatten(),
        declare_host_access: typed(of_device, true, "DeclareHostAccessPYVMA"),
    } };
    Ok((instance, device, calls))
}
