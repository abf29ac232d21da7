//! A profile's memory over a real driver.
//!
//! Every handle is the real driver's. The allocator loads a table of entry points in which those
//! that bear on memory are wrapped, and the wrappers keep the same [`Driver`] state as a simulator.
//! They never hold its lock across a real call, which may block or run the program's callbacks.

mod entry_points;
mod memory;
mod properties;
mod resources;
mod slots;

use std::collections::HashMap;
use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk;
use parking_lot::Mutex;
use vma_core::{Device, DeviceHandles};

use crate::driver::{Dispatch, Driver, fallible, infallible};
use crate::resources::{ResourceId, Wishes};
use crate::{Error, Profile, Simulator};

/// Shows a profile's memory over a real device, for an allocator to use in its place.
///
/// The new device has the same handles and keeps `real` alive, so the program's own pipelines and
/// submissions run as ever. Other users of `real` notice nothing. The [`Simulator`] reports what
/// the allocator does and makes calls fail. At most 64 emulated devices can exist at once.
///
/// ```no_run
/// use vma_core::{Device, OpenOptions};
///
/// let real = Device::open(&OpenOptions::default())?;
/// let (device, simulator) = vma_sim::emulate(&real, vma_sim::Profile::preset("mobile")?)?;
/// assert_eq!(device.raw().handle(), real.raw().handle());
/// simulator.set_budget(0, 64 << 20, None)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn emulate(real: &Device, profile: Profile) -> Result<(Device, Simulator), Error> {
    profile.validate()?;
    if !real.handles().entry_points.is_empty() {
        let why = "emulation needs a device whose entry points all come from vkGetInstanceProcAddr";
        return Err(Error::Unavailable(why.into()));
    }
    let backing = properties::backing_types(real, &profile)?;
    let profile = properties::narrowed(real, profile, &backing)?;
    let handles = real.handles().extensions(profile.extensions.clone());
    let driver = Driver::new(profile, true)?;
    let lease = slots::lease(Emulation {
        functions: entry_points::resolve(real),
        real: real.clone(),
        driver: driver.clone(),
        backing,
        wishes: Mutex::default(),
    })?;
    let mut handles = handles.get_instance_proc_addr(entry_points::of_slot(lease.slot()));
    handles.api_version = driver.api_version;
    driver.emulated.get_or_init(|| RealHandles::new(&handles, lease.slot()));
    // SAFETY: the entry points lead to `real`'s own for as long as the lease lives, and the
    // version and extensions are those of `real` or emulated here.
    let device = unsafe { real.intercepted(handles.owner(Arc::new(lease))) };
    Ok((device.map_err(|error| Error::Argument(error.to_string()))?, Simulator(driver)))
}

/// What an emulating [`Simulator`] gives in place of handles of its own.
pub struct RealHandles {
    pub instance: vk::Instance,
    pub physical_device: vk::PhysicalDevice,
    pub device: vk::Device,
    pub queue: vk::Queue,
    pub get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
}

impl RealHandles {
    fn new(handles: &DeviceHandles, slot: usize) -> Self {
        Self {
            instance: handles.instance,
            physical_device: handles.physical_device,
            device: handles.device,
            queue: handles.queue.unwrap_or_default().0,
            get_instance_proc_addr: entry_points::of_slot(slot),
        }
    }
}

struct Emulation {
    real: Device,
    driver: Arc<Driver>,
    /// The real function behind each wrapped name that the real driver has.
    functions: HashMap<&'static str, unsafe extern "system" fn()>,
    /// The real memory type behind each of the profile's.
    backing: Vec<u32>,
    /// For each resource that was created through the wrappers.
    wishes: Mutex<HashMap<ResourceId, Wishes>>,
}

impl Emulation {
    /// The handle by which the simulator's own entry points know this device.
    fn model(&self) -> Dispatch<'_> {
        Some(&self.driver.device)
    }

    fn count(&self, name: &'static str) {
        infallible(self.model(), name, |_, _| Ok(()));
    }

    /// Counts a call, and fails it if a failure is due.
    fn admit(&self, name: &'static str) -> VkResult<()> {
        fallible(self.model(), name, |_, _| Ok(())).result()
    }

    /// The profile's memory types that lie in one of these real ones.
    fn types_in(&self, real_bits: u32) -> u32 {
        let inside =
            self.backing.iter().enumerate().filter(|(_, real)| real_bits >> **real & 1 != 0);
        inside.map(|(index, _)| 1 << index).sum()
    }
}

impl Drop for Emulation {
    fn drop(&mut self) {
        // The simulator lives on, but the mappings of leaked memory may end with the real device.
        for memory in self.driver.state.lock().memories.values_mut() {
            memory.is_reachable = false;
        }
    }
}
