//! No allocator at all: the driver's calls that any allocator must make for a buffer or an image.

use anyhow::Result;
use ash::vk;
use vma_core::Device;

use super::Subject;
use super::resources::Resource;
use crate::placement::Place;
use crate::workload::Op;

/// Binds everything at the start of one memory object, which Vulkan allows as aliasing.
pub struct Floor {
    pub(super) device: Device,
    memory: vk::DeviceMemory,
}

impl Floor {
    pub fn new(device: &Device) -> Result<Self> {
        Self::of_size(device, 1 << 36)
    }

    pub fn of_size(device: &Device, size: u64) -> Result<Self> {
        let info = vk::MemoryAllocateInfo::default().allocation_size(size);
        // SAFETY: every driver has a type 0, and in ours its heap is larger than this.
        let memory = unsafe { device.raw().allocate_memory(&info, None) }?;
        Ok(Self { device: device.clone(), memory })
    }

    #[inline(always)]
    pub(super) fn bind(&self, resource: Resource, op: &Op) -> Option<(Resource, Place)> {
        // SAFETY: it is new, and offset 0 of this memory suits every resource.
        unsafe { resource.bind(self.device.raw(), self.memory, 0) }.ok()?;
        // Nothing is placed, so the check of placements is given a place that cannot clash.
        Some((resource, Place { memory: op.slot.into(), offset: 0 }))
    }
}

impl Subject for Floor {
    type Handle = Resource;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Resource, Place)> {
        let (resource, _) = Resource::create(self.device.raw(), op).ok()?;
        self.bind(resource, op)
    }

    #[inline(always)]
    fn free(&mut self, resource: Resource) -> bool {
        // SAFETY: the replay hands back each handle once, to its maker.
        unsafe { resource.destroy(self.device.raw()) };
        true
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it, and the replay has destroyed what was bound to it.
        unsafe { self.device.raw().free_memory(self.memory, None) };
    }
}
