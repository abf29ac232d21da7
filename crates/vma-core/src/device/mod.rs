//! Every call into Vulkan.
//!
//! The methods that the rest of the crate uses are `pub(crate)` and safe to call under one rule,
//! which pools keep: a handle passed in is alive, belongs to this device, and is not being mapped,
//! bound or destroyed by another thread.

mod chain;
mod checks;
mod commands;
mod entry_points;
mod families;
mod feature_chain;
mod features;
mod formats;
mod handles;
mod host_copy;
mod image_checks;
mod image_limits;
mod image_sorts;
mod loader;
mod memory;
mod memory_checks;
mod memory_request;
mod objects;
mod open;
mod portability;
mod progress;
mod properties;
mod raw_info;
mod registry;
mod resource_info;
mod resources;
mod selection;
mod tags;
mod validation;
mod windows;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use ash::vk;
pub(crate) use chain::Chain;
pub(crate) use commands::{CommandSet, Encoder, Transition};
use entry_points::EntryPoints;
pub(crate) use entry_points::Group;
pub(crate) use families::Families;
use features::Features;
pub(crate) use formats::can_enter;
pub use handles::DeviceHandles;
use image_sorts::{BySort, Envelope};
use loader::load_loader;
pub(crate) use memory::HostPointer;
pub use memory_request::Import;
pub(crate) use memory_request::MemoryRequest;
pub use open::OpenOptions;
pub use properties::{DeviceProperties, Limits};
pub use raw_info::RawInfo;
pub use resource_info::{BufferInfo, ImageInfo};
pub(crate) use resources::{Dedication, Description, Handle, Needs, Shape};
pub(crate) use tags::DeclaredView;
pub use validation::ValidationLog;
pub(crate) use windows::WindowNeeds;

use crate::error::{Error, Result, require};
use crate::lock::Lock;

/// A Vulkan device and what the allocator knows about it. Clones share it.
#[derive(Clone)]
pub struct Device(Arc<Inner>);

struct Inner {
    instance: ash::Instance,
    device: ash::Device,
    calls: EntryPoints,
    properties: DeviceProperties,
    features: Features,
    image_limits: BySort<vk::ImageFormatProperties>,
    plain_images: BySort<Envelope>,
    queue_families: Vec<vk::QueueFamilyProperties>,
    /// The memory objects of all its allocators.
    objects: AtomicU32,
    has_failed_flush: AtomicBool,
    /// Vulkan wants submissions to a queue made one at a time. It counts them.
    queue_lock: Arc<Lock<u64>>,
    /// Present when this crate created the device.
    validation: Option<ValidationLog>,
    handles: DeviceHandles,
    /// Keeps the loader's library open; dropped last.
    _loader: Option<ash::Entry>,
}

// SAFETY: only the allocation callbacks' user pointer is not `Send` or `Sync` by itself, and
// `from_handles` requires callbacks that any thread may call.
unsafe impl Send for Inner {}
// SAFETY: as above.
unsafe impl Sync for Inner {}

impl Device {
    /// Borrows a device that the caller created. Dropping the result destroys nothing.
    ///
    /// # Safety
    ///
    /// The handles must be valid and belong together, the version and extensions must be as stated,
    /// and all of it must outlive this value, its clones and every allocator made from it. Any
    /// thread may call the allocation callbacks. The caller must not use the queue while a staged
    /// transfer or `defragment` runs.
    pub unsafe fn from_handles(handles: DeviceHandles) -> Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::adopt(handles, None, Arc::default()) }
    }

    /// What it was made from, with the loader's `get_instance_proc_addr` filled in. For `vma-sim`.
    #[doc(hidden)]
    pub fn handles(&self) -> DeviceHandles {
        self.0.handles.clone()
    }

    /// This device through other entry points, with its queue's lock and its log. For `vma-sim`.
    ///
    /// # Safety
    ///
    /// As `from_handles`, and the handles are this device's.
    #[doc(hidden)]
    pub unsafe fn intercepted(&self, handles: DeviceHandles) -> Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::adopt(handles, self.0.validation.clone(), self.0.queue_lock.clone()) }
    }

    /// # Safety
    ///
    /// As `from_handles`.
    unsafe fn adopt(
        mut handles: DeviceHandles,
        validation: Option<ValidationLog>,
        queue_lock: Arc<Lock<u64>>,
    ) -> Result<Self> {
        use vk::Handle as _;
        let needs_instance =
            handles.entry_points.is_empty() || handles.get_instance_proc_addr.is_some();
        let null = (needs_instance && handles.instance.is_null())
            || handles.physical_device.is_null()
            || handles.device.is_null()
            || handles.queue.is_some_and(|(queue, _)| queue.is_null());
        require!(!null, "the instance, physical device, device and queue must not be null");
        require!(
            vk::api_version_major(handles.api_version) == 1,
            "api_version {:#x} is no Vulkan 1.x version",
            handles.api_version
        );
        let needs_loader =
            handles.get_instance_proc_addr.is_none() && handles.entry_points.is_empty();
        let loader = needs_loader.then(load_loader).transpose()?;
        if let Some(loader) = &loader {
            handles.get_instance_proc_addr = Some(loader.static_fn().get_instance_proc_addr);
        }
        // SAFETY: the handles are valid, by the caller's promise.
        let (instance, device, calls) = unsafe { entry_points::load(&mut handles) }?;
        // SAFETY: the physical device belongs to the instance.
        let core = unsafe { instance.get_physical_device_properties(handles.physical_device) };
        let properties = DeviceProperties::query(&instance, &calls, &handles, &core);
        let features = Features::new(&handles, &calls, &properties, &core.limits);
        // SAFETY: the physical device belongs to the instance.
        let families = calls.has(Group::Families).then(|| unsafe {
            instance.get_physical_device_queue_family_properties(handles.physical_device)
        });
        let families = families.unwrap_or_default();
        let queue_family_count = families.len() as u32;
        if let Some((_, family)) = handles.queue {
            require!(
                family < queue_family_count,
                "there is no queue family {family}: the device has {queue_family_count}"
            );
        }
        let inner = Inner {
            instance,
            device,
            calls,
            properties,
            features,
            image_limits: BySort::new(),
            plain_images: BySort::new(),
            queue_families: families,
            objects: AtomicU32::new(0),
            has_failed_flush: AtomicBool::new(false),
            queue_lock,
            validation,
            handles,
            _loader: loader,
        };
        Ok(Self(Arc::new(inner)))
    }

    /// The instance's functions and handle.
    pub fn instance(&self) -> &ash::Instance {
        &self.0.instance
    }

    /// The physical device.
    pub fn physical_device(&self) -> vk::PhysicalDevice {
        self.0.handles.physical_device
    }

    /// The device's functions and handle.
    pub fn raw(&self) -> &ash::Device {
        &self.0.device
    }

    /// The queue used for transfers, and its family. Do not use it while another thread is in a
    /// staged transfer or in [`defragment`](crate::Allocator::defragment).
    pub fn queue(&self) -> Option<(vk::Queue, u32)> {
        self.0.handles.queue
    }

    /// The lower of the instance's and the physical device's Vulkan versions.
    pub fn api_version(&self) -> u32 {
        self.0.handles.api_version
    }

    /// The enabled extensions that were stated or chosen.
    pub fn extensions(&self) -> &[String] {
        &self.0.handles.extensions
    }

    /// The features that [`Device::open`] has enabled, by Vulkan's names. Any other device lists none.
    pub fn features(&self) -> &[&'static str] {
        &self.0.handles.enabled.features
    }

    /// The name, heaps, memory types and limits.
    pub fn properties(&self) -> &DeviceProperties {
        &self.0.properties
    }

    /// What the validation layer has said. It stays empty unless [`Device::open`] enabled the layer.
    pub fn validation_log(&self) -> ValidationLog {
        self.0.validation.clone().unwrap_or_default()
    }

    pub(crate) fn has(&self, extension: &str) -> bool {
        self.0.handles.has(extension)
    }

    /// Refuses to go on without a group of functions. A device with a queue has them all.
    pub(crate) fn check_functions(&self, group: Group) -> Result<()> {
        self.0.calls.check(group)
    }

    pub(crate) fn missing(extension: &str, purpose: &str) -> Error {
        Error::State(format!("{purpose} needs {extension}, which this device has not enabled"))
    }

    fn callbacks(&self) -> Option<&vk::AllocationCallbacks<'static>> {
        self.0.handles.allocation_callbacks.as_ref()
    }

    /// Whether this crate created the device, and so knows all that is enabled on it.
    fn is_own(&self) -> bool {
        self.0.validation.is_some()
    }

    /// Lets pending work finish on a device of our own, before its memory is taken away unasked.
    pub(crate) fn settle(&self) {
        if self.is_own() {
            let _queue = self.0.queue_lock.lock();
            // SAFETY: the device is alive, and its one queue is locked. A lost device is idle.
            let _ = unsafe { self.raw().device_wait_idle() };
        }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device").field(&self.properties().name).finish()
    }
}
