//! What a device is made from.

use std::any::Any;
use std::sync::Arc;

use ash::vk;

use super::portability::Gaps;
use super::selection::Enabled;
use crate::setters::setters;

/// A caller's own Vulkan objects, for [`Device::from_handles`](crate::Device::from_handles).
#[derive(Clone)]
#[non_exhaustive]
pub struct DeviceHandles {
    /// The instance.
    pub instance: vk::Instance,
    /// The physical device.
    pub physical_device: vk::PhysicalDevice,
    /// The logical device.
    pub device: vk::Device,
    /// The `apiVersion` that the instance was created with.
    pub api_version: u32,
    /// The enabled instance and device extensions. Naming one says that its feature is enabled, so
    /// name `VK_KHR_buffer_device_address` and `VK_KHR_maintenance5` even where they are core.
    pub extensions: Vec<String>,
    /// A queue and its family, for staged transfers and [`defragment`](crate::Allocator::defragment).
    pub queue: Option<(vk::Queue, u32)>,
    /// Where to find the entry points. With no table either, the system's loader is opened.
    pub get_instance_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
    /// Functions under their Vulkan names, which come before those of `get_instance_proc_addr`.
    /// Without a queue, those for memory, buffers and images will do; a call that needs another
    /// one names it in its error.
    pub entry_points: Vec<(String, unsafe extern "system" fn())>,
    /// Host allocation callbacks for every Vulkan object that the allocator creates.
    pub allocation_callbacks: Option<vk::AllocationCallbacks<'static>>,
    /// Anything that must live as long as the [`Device`](crate::Device), such as the owner of these
    /// handles.
    pub owner: Option<Arc<dyn Any + Send + Sync>>,
    pub(super) gaps: Gaps,
    pub(super) enabled: Arc<Enabled>,
}

impl DeviceHandles {
    /// Handles with no extensions and no queue.
    pub fn new(
        instance: vk::Instance,
        physical_device: vk::PhysicalDevice,
        device: vk::Device,
        api_version: u32,
    ) -> Self {
        Self {
            instance,
            physical_device,
            device,
            api_version,
            extensions: Vec::new(),
            queue: None,
            get_instance_proc_addr: None,
            entry_points: Vec::new(),
            allocation_callbacks: None,
            owner: None,
            gaps: Default::default(),
            enabled: Arc::default(),
        }
    }

    setters! {
        extensions: Vec<String>,
        queue: (vk::Queue, u32) => Some,
        get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr => Some,
        entry_points: Vec<(String, unsafe extern "system" fn())>,
        allocation_callbacks: vk::AllocationCallbacks<'static> => Some,
        owner: Arc<dyn Any + Send + Sync> => Some,
    }

    pub(super) fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|name| name == extension)
    }
}
