//! The buffers and images that stand for requests where resources are created.
//!
//! VMA learns an allocation's kind only from a resource, so whatever depends on kinds creates them.

use ash::prelude::VkResult;
use ash::vk;
use vma_core::Device;

use crate::driver::memory_type;
use crate::workload::Op;

pub const BUFFER_USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::STORAGE_BUFFER;
pub const IMAGE_USAGE: vk::ImageUsageFlags = vk::ImageUsageFlags::SAMPLED;
pub const FORMAT: vk::Format = vk::Format::R8G8B8A8_UNORM;

#[derive(Clone, Copy)]
pub enum Resource {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

/// Rows of 4 KiB, or of 64 KiB where there would be more than an image may have.
#[inline(always)]
pub fn extent(op: &Op) -> vk::Extent3D {
    match op.size <= 64 << 20 {
        true => vk::Extent3D { width: 1024, height: op.size.div_ceil(4096) as u32, depth: 1 },
        false => vk::Extent3D { width: 16384, height: op.size.div_ceil(65536) as u32, depth: 1 },
    }
}

#[inline(always)]
pub fn buffer_info(op: &Op) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default().size(op.size).usage(BUFFER_USAGE)
}

#[inline(always)]
pub fn image_info(op: &Op) -> vk::ImageCreateInfo<'static> {
    vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(FORMAT)
        .extent(extent(op))
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(IMAGE_USAGE)
}

/// What a bare allocation asks for.
#[inline(always)]
pub fn requirements<const HINTS: bool>(op: &Op) -> vk::MemoryRequirements {
    let memory_type_bits = if HINTS { 1 << memory_type(op.hint) } else { u32::MAX };
    vk::MemoryRequirements { size: op.size, alignment: op.alignment(), memory_type_bits }
}

impl Resource {
    #[inline(always)]
    pub fn create(device: &ash::Device, op: &Op) -> VkResult<(Self, vk::MemoryRequirements)> {
        // SAFETY: the create-infos are valid, and each handle is new.
        unsafe {
            if op.image {
                let image = device.create_image(&image_info(op), None)?;
                Ok((Self::Image(image), device.get_image_memory_requirements(image)))
            } else {
                let buffer = device.create_buffer(&buffer_info(op), None)?;
                Ok((Self::Buffer(buffer), device.get_buffer_memory_requirements(buffer)))
            }
        }
    }

    /// # Safety
    ///
    /// It must be an unbound resource of `device`, and the place must meet its requirements.
    #[inline(always)]
    pub unsafe fn bind(
        self,
        device: &ash::Device,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> VkResult<()> {
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Buffer(buffer) => device.bind_buffer_memory(buffer, memory, offset),
                Self::Image(image) => device.bind_image_memory(image, memory, offset),
            }
        }
    }

    /// # Safety
    ///
    /// It must be live, and come from `device`.
    #[inline(always)]
    pub unsafe fn destroy(self, device: &ash::Device) {
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Buffer(buffer) => device.destroy_buffer(buffer, None),
                Self::Image(image) => device.destroy_image(image, None),
            }
        }
    }
}

/// The request with the size and alignment that the driver gives its resource.
pub fn as_required(device: &Device, op: Op) -> VkResult<Op> {
    let (resource, needs) = Resource::create(device.raw(), &op)?;
    // SAFETY: it was just made.
    unsafe { resource.destroy(device.raw()) };
    Ok(Op { size: needs.size, alignment_log2: needs.alignment.ilog2() as u8, ..op })
}
