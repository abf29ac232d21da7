//! What `vma_rs.c` has gathered from a `VmaAllocatorCreateInfo` and the program's macros.

use std::ffi::{c_char, c_void};

use ash::vk;
use vma_core::vma_compat::Settings;
use vma_core::{AllocatorOptions, Device, DeviceHandles, Policy};

use crate::host::text;
use crate::outcome::{Failure, Log, Result, array};
use crate::win32::Handles;

pub const MEMORY_PRIORITY: u32 = 0x40;

/// The extensions that each `VmaAllocatorCreateFlagBits` stands for.
const EXTENSIONS: [(u32, &str); 11] = [
    (0x2, "VK_KHR_dedicated_allocation"),
    (0x2, "VK_KHR_get_memory_requirements2"),
    (0x4, "VK_KHR_bind_memory2"),
    (0x8, "VK_EXT_memory_budget"),
    (0x8, "VK_KHR_get_physical_device_properties2"),
    (0x10, "VK_AMD_device_coherent_memory"),
    (0x20, "VK_KHR_buffer_device_address"),
    (MEMORY_PRIORITY, "VK_EXT_memory_priority"),
    (0x80, "VK_KHR_maintenance4"),
    (0x100, "VK_KHR_maintenance5"),
    (0x200, "VK_KHR_external_memory_win32"),
];

#[repr(C)]
pub struct Function {
    name: *const c_char,
    address: vk::PFN_vkVoidFunction,
}

pub type MemoryCallback = extern "system" fn(*mut c_void, u32, vk::DeviceMemory, u64, *mut c_void);

/// `VmaDeviceMemoryCallbacks`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct MemoryCallbacks {
    pub allocate: Option<MemoryCallback>,
    pub free: Option<MemoryCallback>,
    pub user_data: *mut c_void,
}

/// `rs_Setup` in `vma_rs.c`.
#[repr(C)]
pub struct Setup {
    large_heap_block_size: u64,
    debug_margin: u64,
    min_alignment: u64,
    min_granularity: u64,
    instance: vk::Instance,
    physical_device: vk::PhysicalDevice,
    device: vk::Device,
    pub allocation_callbacks: Option<&'static vk::AllocationCallbacks<'static>>,
    pub memory_callbacks: Option<&'static MemoryCallbacks>,
    heap_size_limits: *const u64,
    export: *const vk::ExternalMemoryHandleTypeFlags,
    get_instance_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
    functions: *const Function,
    function_count: usize,
    pub log: Log,
    pub handles: Handles,
    pub flags: u32,
    api_version: u32,
    detects_corruption: bool,
    fills: bool,
    wants_fewest_calls: bool,
    pub always_dedicates: bool,
    /// Whether the header has `VmaAllocationCreateInfo::minAlignment`.
    pub has_min_alignment: bool,
    /// Whether it has `VmaDefragmentationInfo::pfnBreakCallback`.
    pub has_break_callback: bool,
}

impl Setup {
    pub fn device(&self) -> Result<Device> {
        let version = self.api_version.max(vk::API_VERSION_1_0);
        let mut handles =
            DeviceHandles::new(self.instance, self.physical_device, self.device, version);
        let enabled = EXTENSIONS.iter().filter(|(flag, _)| self.flags & flag != 0);
        handles.extensions = enabled.map(|&(_, name)| name.into()).collect();
        handles.allocation_callbacks = self.allocation_callbacks.copied();
        let has_instance = self.instance != vk::Instance::null();
        handles.get_instance_proc_addr = self.get_instance_proc_addr.filter(|_| has_instance);
        // SAFETY: `vma_rs.c` lists that many, each with a name.
        for function in unsafe { array(self.functions, self.function_count) }.unwrap_or_default() {
            // SAFETY: as above.
            if let (Some(name), Some(address)) = (unsafe { text(function.name) }, function.address)
            {
                // A member of `VmaVulkanFunctions` holds either form.
                let names = ["", "KHR"].map(|suffix| format!("{}{suffix}", name.to_string_lossy()));
                handles.entry_points.extend(names.map(|name| (name, address)));
            }
        }
        if handles.entry_points.is_empty() && handles.get_instance_proc_addr.is_none() {
            return Err(Failure::misuse(
                "no Vulkan functions were linked or given; set pVulkanFunctions",
            ));
        }
        // SAFETY: the caller's promise.
        Ok(unsafe { Device::from_handles(handles) }?)
    }

    /// A limit for each heap, or none.
    pub fn heap_size_limits(&self, device: &Device) -> &[u64] {
        // SAFETY: the caller's promise.
        unsafe { array(self.heap_size_limits, device.properties().heaps.len()) }.unwrap_or_default()
    }

    pub fn options(&self, device: &Device) -> Result<AllocatorOptions> {
        // SAFETY: the caller's promise.
        let export = unsafe { array(self.export, device.properties().memory_types.len()) };
        let settings = Settings {
            large_heap_block_size: Some(self.large_heap_block_size).filter(|&size| size > 0),
            min_alignment: self.min_alignment,
            min_granularity: self.min_granularity,
            export: export.unwrap_or_default().to_vec(),
        };
        let options = AllocatorOptions::default()
            .policy(if self.wants_fewest_calls { Policy::FewestCalls } else { Policy::Memory })
            .heap_size_limits((0..).zip(self.heap_size_limits(device).iter().copied()).collect())
            .debug_margin(self.debug_margin)
            .detect_corruption(self.detects_corruption && self.debug_margin > 0)
            .debug_fill(self.fills);
        Ok(options.for_c(settings)?)
    }
}
