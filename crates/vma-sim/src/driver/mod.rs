//! The state behind the dispatchable handles, and the frame that every checked call runs in.
//!
//! One lock guards all objects. Handle values are serial numbers and are never reused, so a stale
//! handle is simply absent from its table.

pub mod arguments;
pub mod callbacks;
pub mod entry_points;
pub mod physical_device;
pub mod tags;
mod unchecked;

use std::collections::{BTreeMap, HashMap};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::sync::{Arc, OnceLock, Weak};

use ash::prelude::VkResult;
use ash::vk;
use parking_lot::Mutex;

use crate::commands::backlog::Backlog;
use crate::commands::hazards::Hazards;
use crate::commands::queue::Fence;
use crate::commands::timelines::Timelines;
use crate::commands::{CommandBuffer, CommandPool};
use crate::driver::arguments::Chain;
use crate::emulation::RealHandles;
use crate::memory::Memory;
use crate::memory::overlap::Overlaps;
use crate::model::counters::Counters;
use crate::model::faults::Faults;
use crate::model::logs::{Messages, RangeLog, Views};
use crate::model::storage::Storage;
use crate::resources::{Resource, ResourceId};
use crate::{Error, Heap, Profile, QueueFamily};

/// The result of a call too wrong to carry out. A violation says why.
pub const REFUSED: vk::Result = vk::Result::ERROR_VALIDATION_FAILED_EXT;
/// As the minor version of a feature that no Vulkan version includes.
pub const NEVER_CORE: u32 = u32::MAX;

/// What a dispatchable handle points at.
pub struct Anchor(Weak<Driver>);

/// A dispatchable handle as an entry point receives it.
pub type Dispatch<'a> = Option<&'a Anchor>;

impl Anchor {
    pub fn driver(&self) -> &Driver {
        // SAFETY: the driver owns all its anchors, so it is alive while one can be borrowed.
        unsafe { &*self.0.as_ptr() }
    }

    pub fn handle<H: vk::Handle>(&self) -> H {
        H::from_raw(std::ptr::from_ref(self) as u64)
    }
}

pub struct Driver {
    pub profile: Profile,
    pub api_version: u32,
    pub extensions: Vec<String>,
    pub checked: bool,
    /// Set where this is the model behind an emulation, and no driver in its own right.
    pub emulated: OnceLock<RealHandles>,
    pub instance: Anchor,
    pub physical_device: Anchor,
    pub device: Anchor,
    pub families: Vec<QueueFamily>,
    /// One for each family.
    pub queues: Vec<Anchor>,
    pub counters: Counters,
    pub state: Mutex<State>,
    pub overlaps: Overlaps,
    pub violations: Messages,
    pub warnings: Messages,
}

impl Driver {
    pub fn new(profile: Profile, checked: bool) -> Result<Arc<Self>, Error> {
        profile.validate()?;
        let api_version = profile.vulkan_version()?;
        let mut extensions = Vec::new();
        for name in profile.extensions.iter().cloned().chain(["VK_EXT_debug_utils".into()]) {
            if !extensions.contains(&name) {
                extensions.push(name);
            }
        }
        let families = profile.families();
        Ok(Arc::new_cyclic(|this| Self {
            api_version,
            extensions,
            checked,
            emulated: OnceLock::new(),
            instance: Anchor(this.clone()),
            physical_device: Anchor(this.clone()),
            device: Anchor(this.clone()),
            queues: families.iter().map(|_| Anchor(this.clone())).collect(),
            families,
            counters: Counters::default(),
            state: Mutex::new(State { heaps: profile.heaps.clone(), ..State::default() }),
            overlaps: Overlaps::default(),
            violations: Messages::default(),
            warnings: Messages::default(),
            profile,
        }))
    }

    pub fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|name| name == extension)
    }

    /// Whether the device has something that came with Vulkan 1.`minor` or with an extension.
    pub fn supports(&self, minor: u32, extension: &str) -> bool {
        vk::api_version_minor(self.api_version) >= minor || self.has(extension)
    }

    /// Whether an application can learn that extension's limits. It is not blamed for the others.
    pub fn reports(&self, minor: u32, extension: &str) -> bool {
        self.supports(minor, extension)
            && self.supports(1, "VK_KHR_get_physical_device_properties2")
    }

    /// Whether an image's depth and stencil may be in different layouts.
    pub fn has_separate_layouts(&self) -> bool {
        self.supports(2, "VK_KHR_separate_depth_stencil_layouts")
    }

    /// As `reports`, for the need of dedicated memory.
    pub fn reports_dedication(&self) -> bool {
        self.supports(1, "VK_KHR_dedicated_allocation")
            && self.supports(1, "VK_KHR_get_memory_requirements2")
    }
}

#[derive(Default)]
pub struct State {
    serial: u64,
    pub calls: BTreeMap<&'static str, u64>,
    pub faults: Faults,
    /// The profile's heaps, with the budgets now in force.
    pub heaps: Vec<Heap>,
    pub memories: HashMap<vk::DeviceMemory, Memory>,
    pub resources: HashMap<ResourceId, Resource>,
    pub command_pools: HashMap<vk::CommandPool, CommandPool>,
    pub command_buffers: HashMap<vk::CommandBuffer, CommandBuffer>,
    pub fences: HashMap<vk::Fence, Fence>,
    pub timelines: Timelines,
    pub backlog: Backlog,
    pub win32_handles: HashMap<vk::HANDLE, Arc<Storage>>,
    pub flushed: RangeLog,
    pub invalidated: RangeLog,
    /// Host writes that were unmapped, freed or invalidated before any flush.
    pub lost_writes: RangeLog,
    pub views: Views,
    pub hazards: Hazards,
    /// Kept to the end, so that a freed command buffer's handle still leads to the driver.
    anchors: Vec<Arc<Anchor>>,
}

impl State {
    pub fn new_handle<H: vk::Handle>(&mut self) -> H {
        self.serial += 1;
        H::from_raw(0x1000 + self.serial * 0x10)
    }

    pub fn new_dispatchable_handle<H: vk::Handle>(&mut self, driver: &Driver) -> H {
        let anchor = Arc::new(Anchor(driver.device.0.clone()));
        let handle = anchor.handle();
        self.anchors.push(anchor);
        handle
    }
}

/// One call in progress.
pub struct Call<'a> {
    pub driver: &'a Driver,
    pub name: &'static str,
}

impl Call<'_> {
    pub fn violate(&self, message: impl Display) {
        if self.driver.checked {
            self.driver.violations.push(self.name, message);
        }
    }

    fn unknown<K: Debug>(&self, handle: K) -> vk::Result {
        let kind = std::any::type_name::<K>().rsplit("::").next().unwrap_or_default();
        let kind = kind.strip_suffix("Id").unwrap_or(kind);
        self.violate(format_args!("{kind} {handle:?} is unknown, destroyed or freed"));
        REFUSED
    }

    pub fn find<'t, K: Hash + Eq + Debug, V>(
        &self,
        table: &'t HashMap<K, V>,
        handle: K,
    ) -> VkResult<&'t V> {
        table.get(&handle).ok_or_else(|| self.unknown(handle))
    }

    pub fn find_mut<'t, K: Hash + Eq + Debug, V>(
        &self,
        table: &'t mut HashMap<K, V>,
        handle: K,
    ) -> VkResult<&'t mut V> {
        table.get_mut(&handle).ok_or_else(|| self.unknown(handle))
    }

    pub fn remove<K: Hash + Eq + Debug, V>(
        &self,
        table: &mut HashMap<K, V>,
        handle: K,
    ) -> VkResult<V> {
        table.remove(&handle).ok_or_else(|| self.unknown(handle))
    }

    /// Checks that each structure of an input chain is there once, and that the device has it.
    pub fn check_chain(&self, chain: Chain) {
        use vk::StructureType as S;
        for (index, s_type) in chain.types().enumerate() {
            // The registry lets only Metal's structures appear twice in these chains.
            let may_repeat = matches!(
                s_type,
                S::EXPORT_METAL_OBJECT_CREATE_INFO_EXT | S::IMPORT_METAL_TEXTURE_INFO_EXT
            );
            let is_first = chain.types().take(index).all(|earlier| earlier != s_type);
            if !check!(
                self,
                is_first || may_repeat,
                "the chain has {s_type:?} twice (sType-unique)"
            ) {
                return;
            }
            let (minor, extension) = match s_type {
                S::MEMORY_DEDICATED_ALLOCATE_INFO => (1, "VK_KHR_dedicated_allocation"),
                S::MEMORY_ALLOCATE_FLAGS_INFO
                    if self.driver.has("VK_KHR_buffer_device_address") =>
                {
                    continue;
                }
                S::MEMORY_ALLOCATE_FLAGS_INFO => (1, "VK_KHR_device_group"),
                S::EXPORT_MEMORY_ALLOCATE_INFO
                | S::EXTERNAL_MEMORY_BUFFER_CREATE_INFO
                | S::EXTERNAL_MEMORY_IMAGE_CREATE_INFO => (1, "VK_KHR_external_memory"),
                S::IMAGE_FORMAT_LIST_CREATE_INFO => (2, "VK_KHR_image_format_list"),
                S::BUFFER_USAGE_FLAGS_2_CREATE_INFO_KHR => (4, "VK_KHR_maintenance5"),
                S::MEMORY_PRIORITY_ALLOCATE_INFO_EXT => (NEVER_CORE, "VK_EXT_memory_priority"),
                S::IMPORT_MEMORY_FD_INFO_KHR => (NEVER_CORE, "VK_KHR_external_memory_fd"),
                S::IMPORT_MEMORY_HOST_POINTER_INFO_EXT => {
                    (NEVER_CORE, "VK_EXT_external_memory_host")
                }
                S::IMPORT_MEMORY_WIN32_HANDLE_INFO_KHR | S::EXPORT_MEMORY_WIN32_HANDLE_INFO_KHR => {
                    (NEVER_CORE, "VK_KHR_external_memory_win32")
                }
                _ => continue,
            };
            check!(self, self.driver.supports(minor, extension), "{s_type:?} needs {extension}");
        }
    }
}

/// Runs a call that fault injection never fails: counted, and under the lock.
pub fn enter(
    handle: Dispatch,
    name: &'static str,
    body: impl FnOnce(&Call, &mut State) -> VkResult<()>,
) -> vk::Result {
    let Some(driver) = handle.map(Anchor::driver) else {
        return vk::Result::ERROR_DEVICE_LOST;
    };
    let mut state = driver.state.lock();
    *state.calls.entry(name).or_default() += 1;
    body(&Call { driver, name }, &mut state).err().unwrap_or(vk::Result::SUCCESS)
}

/// Runs a call that returns no result. An error only ends it early, its violation recorded.
pub fn infallible(
    handle: Dispatch,
    name: &'static str,
    body: impl FnOnce(&Call, &mut State) -> VkResult<()>,
) {
    let _ = enter(handle, name, body);
}

/// Runs a call unless a failure is due, in which case it has no effect.
pub fn fallible(
    handle: Dispatch,
    name: &'static str,
    body: impl FnOnce(&Call, &mut State) -> VkResult<()>,
) -> vk::Result {
    enter(handle, name, |call, state| {
        state.faults.next(name)?;
        body(call, state)
    })
}

/// The name under which an entry point with a `KHR: bool` parameter was called.
macro_rules! aliased {
    ($name:literal) => {
        if KHR { concat!($name, "KHR") } else { $name }
    };
}
pub(crate) use aliased;
