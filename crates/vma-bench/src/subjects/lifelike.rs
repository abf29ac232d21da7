//! Buffers and images as a renderer describes them, for drivers that care about shape and usage.
//!
//! The workload holds what the driver requires of each resource, for the check of placements. So
//! the descriptions come from a list of their own, in the same order.

use std::slice::Iter;

use anyhow::Result;
use ash::prelude::VkResult;
use ash::vk::{self, BufferUsageFlags as Usage, Handle};
use vk_mem::{Alloc, AllocationCreateFlags, AllocationCreateInfo, MemoryUsage};
use vma_core::{
    AllocationFlags, AllocationOptions, Allocator, BufferInfo, Device, ImageInfo, ResourceId,
};

use super::Subject;
use super::resources::{FORMAT, Resource};
use super::vma::Vma;
use crate::placement::Place;
use crate::workload::{Hint, Op, Workload};

const TEXTURE: vk::ImageUsageFlags = vk::ImageUsageFlags::from_raw(
    vk::ImageUsageFlags::SAMPLED.as_raw() | vk::ImageUsageFlags::TRANSFER_DST.as_raw(),
);

#[derive(Clone, Copy)]
pub enum Description {
    Buffer { size: u64, usage: Usage },
    Image(vk::Extent3D),
}

impl Description {
    /// An image has about the recorded bytes, and is as square as a width of a power of two allows.
    fn of(op: &Op) -> Self {
        if op.image {
            let texels = op.size.div_ceil(4);
            let width = 1 << texels.ilog2().div_ceil(2);
            let height = texels.div_ceil(width.into()) as u32;
            return Self::Image(vk::Extent3D { width, height, depth: 1 });
        }
        let usage = match op.hint {
            Hint::Upload => Usage::TRANSFER_SRC,
            Hint::Readback => Usage::TRANSFER_DST,
            _ => Usage::VERTEX_BUFFER | Usage::STORAGE_BUFFER | Usage::TRANSFER_DST,
        };
        Self::Buffer { size: op.size, usage }
    }

    #[inline(always)]
    fn create(self, device: &ash::Device) -> VkResult<(Resource, vk::MemoryRequirements)> {
        // SAFETY: the create-infos are valid, and each handle is new.
        unsafe {
            Ok(match self {
                Self::Buffer { size, usage } => {
                    let buffer = device.create_buffer(&buffer_info(size, usage), None)?;
                    (Resource::Buffer(buffer), device.get_buffer_memory_requirements(buffer))
                }
                Self::Image(extent) => {
                    let image = device.create_image(&image_info(extent), None)?;
                    (Resource::Image(image), device.get_image_memory_requirements(image))
                }
            })
        }
    }
}

#[inline(always)]
fn buffer_info(size: u64, usage: Usage) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default().size(size).usage(usage)
}

#[inline(always)]
fn image_info(extent: vk::Extent3D) -> vk::ImageCreateInfo<'static> {
    super::resources::image_info(&Op::image(1, 1)).extent(extent).usage(TEXTURE)
}

/// A recording with this driver's sizes and alignments, and the resources that have them.
pub fn describe(device: &Device, recording: &Workload) -> Result<(Workload, Vec<Description>)> {
    let mut descriptions = Vec::new();
    let workload = recording.try_map(|op| {
        descriptions.push(Description::of(&op));
        let (resource, needs) = Description::of(&op).create(device.raw())?;
        // SAFETY: it was just made.
        unsafe { resource.destroy(device.raw()) };
        VkResult::Ok(Op { size: needs.size, alignment_log2: needs.alignment.ilog2() as u8, ..op })
    })?;
    Ok((workload, descriptions))
}

pub struct Ours<'a>(pub Allocator, pub Iter<'a, Description>);

impl Subject for Ours<'_> {
    type Handle = ResourceId;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(ResourceId, Place)> {
        let options = AllocationOptions::default().flags(match op.hint {
            Hint::Upload => AllocationFlags::HOST_ACCESS_SEQUENTIAL_WRITE,
            Hint::Readback => AllocationFlags::HOST_ACCESS_RANDOM,
            _ => AllocationFlags::empty(),
        });
        let (id, allocation) = match *self.1.next()? {
            Description::Buffer { size, usage } => {
                let buffer = self.0.create_buffer(&BufferInfo::new(size, usage), &options).ok()?;
                (buffer.id, buffer.allocation)
            }
            Description::Image(extent) => {
                let info = ImageInfo::new(extent, FORMAT, TEXTURE);
                let image = self.0.create_image(&info, &options).ok()?;
                (image.id, image.allocation)
            }
        };
        Some((id, Place { memory: allocation.memory.as_raw(), offset: allocation.offset }))
    }

    #[inline(always)]
    fn free(&mut self, id: ResourceId) -> bool {
        self.0.destroy(id).is_ok()
    }

    fn start_frame(&mut self, index: u64) {
        self.0.set_frame_index(index);
    }
}

/// VMA, which frees and counts frames as it does for the plainer resources.
pub struct Theirs<'a>(pub super::vma::Resources, pub Iter<'a, Description>);

impl Theirs<'_> {
    fn vma(&self) -> &Vma {
        &self.0.0
    }
}

impl Subject for Theirs<'_> {
    type Handle = (Resource, vk_mem::Allocation);

    fn allocate(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let (handle, _) = self.allocate_timed(op)?;
        let place = super::vma::place(&self.vma().allocator, &handle.1);
        Some((handle, place))
    }

    #[inline(always)]
    fn allocate_timed(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let flags = match op.hint {
            Hint::Upload => AllocationCreateFlags::HOST_ACCESS_SEQUENTIAL_WRITE,
            Hint::Readback => AllocationCreateFlags::HOST_ACCESS_RANDOM,
            _ => AllocationCreateFlags::empty(),
        };
        let info = AllocationCreateInfo { usage: MemoryUsage::Auto, flags, ..Default::default() };
        let (description, vma) = (*self.1.next()?, &self.vma().allocator);
        // SAFETY: the create-infos are valid.
        let made = unsafe {
            match description {
                Description::Buffer { size, usage } => vma
                    .create_buffer(&buffer_info(size, usage), &info)
                    .map(|(buffer, allocation)| (Resource::Buffer(buffer), allocation)),
                Description::Image(extent) => vma
                    .create_image(&image_info(extent), &info)
                    .map(|(image, allocation)| (Resource::Image(image), allocation)),
            }
        };
        Some((made.ok()?, Place::default()))
    }

    #[inline(always)]
    fn free(&mut self, handle: Self::Handle) -> bool {
        self.0.free(handle)
    }

    fn start_frame(&mut self, index: u64) {
        self.0.start_frame(index);
    }
}

/// The driver's own calls, with everything bound at the start of one memory object.
pub struct Floor<'a>(pub super::floor::Floor, pub Iter<'a, Description>);

impl Subject for Floor<'_> {
    type Handle = Resource;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Resource, Place)> {
        let (resource, _) = self.1.next()?.create(self.0.device.raw()).ok()?;
        self.0.bind(resource, op)
    }

    #[inline(always)]
    fn free(&mut self, resource: Resource) -> bool {
        self.0.free(resource)
    }
}
