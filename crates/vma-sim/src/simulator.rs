//! The test's side of the driver: its handles, what it has seen, and the failures to come.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ash::vk::{self, Handle};
use vma_core::{Device, DeviceHandles};

use crate::driver::{Call, Driver, entry_points};
use crate::model::contents::Contents;
use crate::model::storage::fits;
use crate::{BufferInfo, Error, MemoryInfo, Profile};

/// A simulated instance, physical device, device and queue.
///
/// Clones share one driver, and its Vulkan handles are valid until the last clone is dropped.
/// There is no `vkDestroyDevice` or `vkDestroyInstance` to call.
///
/// One that came from [`emulate`](crate::emulate) has the real driver's handles, which are valid, like
/// its entry points, only while the emulated device lives. It checks memory alone, not commands.
#[derive(Clone)]
pub struct Simulator(pub(crate) Arc<Driver>);

impl fmt::Debug for Simulator {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Simulator").field("name", &self.0.profile.name).finish_non_exhaustive()
    }
}

impl Simulator {
    /// A driver that checks every call.
    pub fn new(profile: Profile) -> Result<Self, Error> {
        Driver::new(profile, true).map(Self)
    }

    /// A driver for benchmarks, whose memory and resource calls take no lock and check nothing.
    ///
    /// It counts live objects, reserved bytes, `vkAllocateMemory` and `vkFreeMemory`. It enforces no
    /// heap size, treats all memory as coherent, executes no copies and cannot be inspected or failed.
    pub fn unchecked(profile: Profile) -> Result<Self, Error> {
        Driver::new(profile, false).map(Self)
    }

    /// This driver as a device for an allocator, which keeps the driver alive.
    pub fn open(&self) -> vma_core::Result<Device> {
        if self.is_emulation() {
            let problem = "an emulation has one device, which came with it; clone that";
            return Err(vma_core::Error::State(problem.into()));
        }
        let handles = DeviceHandles::new(
            self.instance(),
            self.physical_device(),
            self.device(),
            self.api_version(),
        )
        .extensions(self.extensions())
        .queue((self.queue(), self.0.profile.queue_family))
        .get_instance_proc_addr(self.get_instance_proc_addr())
        .owner(Arc::new(self.clone()));
        // SAFETY: the handles are this driver's, as stated, and their owner travels with them.
        unsafe { Device::from_handles(handles) }
    }

    /// Whether a real driver is behind it.
    pub fn is_emulation(&self) -> bool {
        self.0.emulated.get().is_some()
    }

    /// The entry point from which all the others are loaded.
    pub fn get_instance_proc_addr(&self) -> vk::PFN_vkGetInstanceProcAddr {
        let own: vk::PFN_vkGetInstanceProcAddr = entry_points::get_instance_proc_addr;
        self.0.emulated.get().map_or(own, |real| real.get_instance_proc_addr)
    }

    /// The instance.
    pub fn instance(&self) -> vk::Instance {
        self.0.emulated.get().map_or(self.0.instance.handle(), |real| real.instance)
    }

    /// The only physical device.
    pub fn physical_device(&self) -> vk::PhysicalDevice {
        self.0.emulated.get().map_or(self.0.physical_device.handle(), |real| real.physical_device)
    }

    /// The device.
    pub fn device(&self) -> vk::Device {
        self.0.emulated.get().map_or(self.0.device.handle(), |real| real.device)
    }

    /// The queue of the profile's `queue_family`.
    pub fn queue(&self) -> vk::Queue {
        let own = self.0.queues[self.0.profile.queue_family as usize].handle();
        self.0.emulated.get().map_or(own, |real| real.queue)
    }

    /// The Vulkan version, in Vulkan's encoding.
    pub fn api_version(&self) -> u32 {
        self.0.api_version
    }

    /// The enabled extensions: the profile's and, but in an emulation, `VK_EXT_debug_utils`.
    pub fn extensions(&self) -> Vec<String> {
        if self.is_emulation() { &self.0.profile.extensions } else { &self.0.extensions }.clone()
    }

    /// The profile that it was made from.
    pub fn profile(&self) -> &Profile {
        &self.0.profile
    }

    /// The first 1000 violations of Vulkan's rules, then a line that counts the rest.
    pub fn violations(&self) -> Vec<String> {
        self.0.violations.to_vec("violations")
    }

    /// What is legal but flagged by best-practices validation, in the form of the violations.
    pub fn warnings(&self) -> Vec<String> {
        self.0.warnings.to_vec("warnings")
    }

    /// The number of live memory objects.
    pub fn memory_objects(&self) -> usize {
        self.0.counters.memory_objects() as usize
    }

    /// The number of live buffers, less those over the blocks that allocators keep for staging.
    pub fn buffers(&self) -> usize {
        let state = self.0.state.lock();
        let staging = state.memories.values().filter(|memory| memory.is_staging).count();
        (self.0.counters.buffers.load(Relaxed) as usize).saturating_sub(staging)
    }

    /// The number of live images.
    pub fn images(&self) -> usize {
        self.0.counters.images.load(Relaxed) as usize
    }

    /// The bytes of all live memory objects.
    pub fn reserved_bytes(&self) -> u64 {
        self.0.counters.reserved_bytes()
    }

    /// The most that [`Simulator::reserved_bytes`] has been.
    pub fn peak_reserved_bytes(&self) -> u64 {
        self.0.counters.peak_bytes.load(Relaxed)
    }

    /// The bytes that are mapped.
    pub fn mapped_bytes(&self) -> u64 {
        self.0.counters.mapped_bytes.load(Relaxed)
    }

    /// The most that [`Simulator::mapped_bytes`] has been.
    pub fn peak_mapped_bytes(&self) -> u64 {
        self.0.counters.peak_mapped_bytes.load(Relaxed)
    }

    /// The bytes that the allocator has read from mapped memory that is not `HOST_CACHED`.
    pub fn uncached_bytes_read(&self) -> u64 {
        self.0.counters.uncached_bytes_read.load(Relaxed)
    }

    /// How often each entry point was called, under the exact name used. Failed calls count.
    pub fn calls(&self) -> BTreeMap<String, u64> {
        let mut calls = self.0.state.lock().calls.clone();
        if !self.0.checked {
            calls.insert("vkAllocateMemory", self.0.counters.allocated.load(Relaxed));
            calls.insert("vkFreeMemory", self.0.counters.freed.load(Relaxed));
        }
        let made = calls.into_iter().filter(|(_, count)| *count > 0);
        made.map(|(name, count)| (name.to_owned(), count)).collect()
    }

    /// Lets the next `after` calls of that name succeed, then fails `times` of them with `result`.
    ///
    /// A name also covers its `2` and `2KHR` variants, and `"*"` covers every fallible call.
    pub fn fail(
        &self,
        call: &str,
        after: u64,
        times: u64,
        result: vk::Result,
    ) -> Result<(), Error> {
        if !self.0.checked {
            return Err(Error::Argument("an unchecked simulator cannot fail calls".into()));
        }
        self.0.state.lock().faults.add(call, after, times, result)
    }

    /// For how many frames submitted work is held back. See [`Simulator::set_latency`].
    pub fn latency(&self) -> u32 {
        self.0.state.lock().backlog.latency
    }

    /// Holds submitted work back until [`Simulator::end_frame`] has been called `frames` times, or
    /// the host blocks on it. A poll never runs it. With 0, the default, it runs at submission.
    ///
    /// It applies to the work that is held already, too.
    pub fn set_latency(&self, frames: u32) -> Result<(), Error> {
        if self.is_emulation() && frames > 0 {
            return Err(Error::Unavailable(
                "the real driver runs an emulated device's work, so it cannot be given a latency; \
                 use a simulated device"
                    .into(),
            ));
        }
        self.0.state.lock().set_latency(&Call { driver: &self.0, name: "set_latency" }, frames);
        Ok(())
    }

    /// Lets a frame pass, and runs the work that has now been held for [`Simulator::latency`] frames.
    pub fn end_frame(&self) {
        self.0.state.lock().end_frame(&Call { driver: &self.0, name: "end_frame" });
    }

    /// How many blocking waits have found their work unfinished. An emulation counts none.
    pub fn stalls(&self) -> u64 {
        self.0.state.lock().backlog.stalls
    }

    /// Runs `interlude` in the middle of the next bind, map or unmap, on that call's thread and with
    /// no lock of the driver's held. It must not panic. An emulation never runs it.
    #[doc(hidden)]
    pub fn during_next_memory_call(&self, interlude: impl FnOnce() + Send + 'static) {
        *self.0.overlaps.interlude.lock() = Some(Box::new(interlude));
    }

    /// Cancels the failures still to come.
    pub fn clear_failures(&self) {
        self.0.state.lock().faults.clear();
    }

    /// How many calls so far could have been failed.
    pub fn fallible_calls(&self) -> u64 {
        self.0.state.lock().faults.fallible_calls
    }

    /// How many calls so far were failed on request.
    pub fn injected_failures(&self) -> u64 {
        self.0.state.lock().faults.injected
    }

    /// Describes a live memory object.
    pub fn memory_info(&self, memory: vk::DeviceMemory) -> Option<MemoryInfo> {
        Some(self.0.state.lock().memories.get(&memory)?.info.clone())
    }

    /// Describes a live buffer. An emulation describes none.
    pub fn buffer_info(&self, buffer: vk::Buffer) -> Option<BufferInfo> {
        Some(self.0.state.lock().resources.get(&buffer.into())?.info.clone())
    }

    /// The last 4096 flushed ranges as memory, offset and size, with `VK_WHOLE_SIZE` resolved.
    pub fn flushed_ranges(&self) -> Vec<(u64, u64, u64)> {
        self.0.state.lock().flushed.to_vec()
    }

    /// The last 4096 invalidated ranges, in the form of [`Simulator::flushed_ranges`].
    pub fn invalidated_ranges(&self) -> Vec<(u64, u64, u64)> {
        self.0.state.lock().invalidated.to_vec()
    }

    /// Host writes to non-coherent memory that no flush has covered, as memory, offset and size.
    ///
    /// This includes memory since unmapped, invalidated or freed. It compares every page that the
    /// host has touched, so call it at the end of a test, while no other thread is writing.
    pub fn unflushed(&self) -> Vec<(u64, u64, u64)> {
        let state = self.0.state.lock();
        let mut all = state.lost_writes.to_vec();
        for (handle, memory) in &state.memories {
            let ranges = memory.contents.unflushed(0..memory.info.size).into_iter();
            all.extend(ranges.map(|range| (handle.as_raw(), range.start, range.end - range.start)));
        }
        all.sort_unstable();
        all
    }

    /// The allocations through which the program has lately mapped a byte, latest first, as the
    /// allocator describes them. It puts a name to an entry of [`Simulator::unflushed`].
    #[doc(hidden)]
    pub fn mapped_as(&self, memory: vk::DeviceMemory, offset: u64) -> Vec<String> {
        self.0.state.lock().views.names(memory, offset)
    }

    /// The bytes that the GPU sees.
    pub fn read_device(
        &self,
        memory: vk::DeviceMemory,
        offset: u64,
        size: u64,
    ) -> Result<Vec<u8>, Error> {
        self.with_contents(memory, offset, size, |contents| {
            let (mut bytes, size) = (Vec::new(), usize::try_from(size).ok()?);
            bytes.try_reserve_exact(size).ok()?;
            bytes.resize(size, 0);
            contents.read(offset, &mut bytes).ok().map(|()| bytes)
        })
    }

    /// Writes as the GPU would, with a barrier to the host. The host sees non-coherent memory
    /// change only on invalidation.
    pub fn write_device(
        &self,
        memory: vk::DeviceMemory,
        offset: u64,
        data: &[u8],
    ) -> Result<(), Error> {
        let range = offset..offset.saturating_add(data.len() as u64);
        let is_watching = self.0.state.lock().views.any_open(memory, &range);
        self.with_contents(memory, offset, data.len() as u64, |contents| {
            contents.write_with_barrier(offset, data, is_watching).ok()
        })
    }

    /// Writes as GPU work that has finished, but that the host cannot see until a barrier to
    /// `HOST_READ` is submitted.
    pub fn write_device_without_barrier(
        &self,
        memory: vk::DeviceMemory,
        offset: u64,
        data: &[u8],
    ) -> Result<(), Error> {
        if self.is_emulation() {
            return Err(Error::Unavailable(
                "an emulated device does not see barriers, so it cannot hold a write back until \
                 one comes; use a simulated device"
                    .into(),
            ));
        }
        self.with_contents(memory, offset, data.len() as u64, |contents| {
            contents.write(offset, data).ok()
        })
    }

    /// Checks a range, then runs an access that can fail only for want of host memory.
    fn with_contents<T>(
        &self,
        memory: vk::DeviceMemory,
        offset: u64,
        size: u64,
        access: impl FnOnce(&mut Contents) -> Option<T>,
    ) -> Result<T, Error> {
        let mut state = self.0.state.lock();
        let Some(found) = state.memories.get_mut(&memory) else {
            return Err(Error::Argument(format!("memory {memory:?} is unknown or freed")));
        };
        if !found.is_reachable {
            return Err(Error::Unavailable(format!(
                "the real driver keeps memory {memory:?} from the host, or has been closed; use \
                 the allocator's read and write"
            )));
        }
        let total = found.info.size;
        if !fits(offset, size, total) {
            return Err(Error::Argument(format!(
                "{size} bytes at {offset} are outside memory {memory:?} of {total}"
            )));
        }
        access(&mut found.contents).ok_or(Error::OutOfHostMemory(total))
    }

    /// Changes what `VK_EXT_memory_budget` reports for a heap. With no `usage`, the real one.
    pub fn set_budget(&self, heap: u32, budget: u64, usage: Option<u64>) -> Result<(), Error> {
        let mut state = self.0.state.lock();
        let last = state.heaps.len() - 1;
        let Some(entry) = state.heaps.get_mut(heap as usize) else {
            return Err(Error::Argument(format!("there is no heap {heap}; the last is {last}")));
        };
        (entry.budget, entry.usage) = (Some(budget), usage);
        Ok(())
    }
}
