//! gpu-allocator with its default settings, behind the mutex that makes it as thread-safe as the
//! others. It is the kind of mutex that vma-core uses.

use anyhow::Result;
use ash::vk::{self, Handle};
use gpu_allocator::MemoryLocation;
use gpu_allocator::vulkan::{
    Allocation, AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc,
};
use parking_lot::Mutex;
use vma_core::Device;

use super::Subject;
use super::resources::{Resource, requirements};
use crate::placement::Place;
use crate::workload::{Hint, Op};

pub struct Bare<const HINTS: bool> {
    allocator: Mutex<Allocator>,
    device: Device,
}

impl<const HINTS: bool> Bare<HINTS> {
    pub fn new(device: &Device) -> Result<Self> {
        let allocator = Allocator::new(&AllocatorCreateDesc {
            instance: device.instance().clone(),
            device: device.raw().clone(),
            physical_device: device.physical_device(),
            debug_settings: Default::default(),
            buffer_device_address: false,
            allocation_sizes: Default::default(),
        })?;
        Ok(Self { allocator: Mutex::new(allocator), device: device.clone() })
    }

    #[inline(always)]
    fn request(&self, op: &Op, needs: vk::MemoryRequirements) -> Option<(Allocation, Place)> {
        let request = AllocationCreateDesc {
            name: "",
            requirements: needs,
            location: match if HINTS { op.hint } else { Hint::None } {
                Hint::Upload => MemoryLocation::CpuToGpu,
                Hint::Readback => MemoryLocation::GpuToCpu,
                _ => MemoryLocation::GpuOnly,
            },
            linear: !op.image,
            allocation_scheme: AllocationScheme::GpuAllocatorManaged,
        };
        let allocation = self.allocator.lock().allocate(&request).ok()?;
        // SAFETY: the memory is only named and bound, never freed or mapped.
        let memory = unsafe { allocation.memory() }.as_raw();
        let place = Place { memory, offset: allocation.offset() };
        Some((allocation, place))
    }
}

impl<const HINTS: bool> Subject for Bare<HINTS> {
    type Handle = Allocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Allocation, Place)> {
        self.request(op, requirements::<HINTS>(op))
    }

    #[inline(always)]
    fn free(&mut self, allocation: Allocation) -> bool {
        self.allocator.lock().free(allocation).is_ok()
    }
}

/// Buffers and images, which gpu-allocator leaves to its user to create and bind.
pub struct Resources(pub Bare<false>);

impl Subject for Resources {
    type Handle = (Resource, Allocation);

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let device = self.0.device.raw();
        let (resource, needs) = Resource::create(device, op).ok()?;
        let Some((allocation, place)) = self.0.request(op, needs) else {
            // SAFETY: it was just made.
            unsafe { resource.destroy(device) };
            return None;
        };
        let memory = vk::DeviceMemory::from_raw(place.memory);
        // SAFETY: the resource is unbound, and the allocation meets its requirements.
        if unsafe { resource.bind(device, memory, place.offset) }.is_err() {
            self.free((resource, allocation));
            return None;
        }
        Some(((resource, allocation), place))
    }

    #[inline(always)]
    fn free(&mut self, (resource, allocation): Self::Handle) -> bool {
        // SAFETY: the replay hands back each handle once, to its maker.
        unsafe { resource.destroy(self.0.device.raw()) };
        self.0.free(allocation)
    }
}
