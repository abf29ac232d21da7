//! What buffers and images ask of their memory, and the queries that report it.

use super::geometry::Geometry;
use super::{ResourceId, buffer_usage, checked_buffer, checked_image};
use crate::driver::arguments::{Out, OutChain};
use crate::driver::{Dispatch, aliased, infallible};
use crate::{Profile, Tile};
use ash::prelude::VkResult;
use ash::vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Flags};

/// What a resource asks of its memory.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub memory: vk::MemoryRequirements,
    pub prefers_dedicated: bool,
    pub requires_dedicated: bool,
}

/// What a profile asks of a resource's place, whatever its size.
#[derive(Clone, Copy)]
pub struct Wishes {
    pub alignment: u64,
    pub memory_type_bits: u32,
}

impl Wishes {
    pub fn of_buffer(profile: &Profile, info: &vk::BufferCreateInfo) -> Self {
        let descriptor = Usage::UNIFORM_BUFFER
            | Usage::STORAGE_BUFFER
            | Usage::UNIFORM_TEXEL_BUFFER
            | Usage::STORAGE_TEXEL_BUFFER;
        let usual = if buffer_usage(info) & u64::from(descriptor.as_raw()) != 0 { 256 } else { 16 };
        let types =
            suitable_types(profile, info.flags.contains(vk::BufferCreateFlags::PROTECTED), false);
        Self {
            alignment: profile.buffer_alignment.unwrap_or(usual),
            memory_type_bits: types & profile.buffer_memory_type_bits.unwrap_or(u32::MAX),
        }
    }

    #[inline(always)]
    pub fn of_image(profile: &Profile, info: &vk::ImageCreateInfo) -> Self {
        let transient = info.usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT);
        let protected = info.flags.contains(vk::ImageCreateFlags::PROTECTED);
        let mut types = suitable_types(profile, protected, transient);
        if info.usage.contains(vk::ImageUsageFlags::HOST_TRANSFER_EXT) {
            types &= profile.type_bits(|t| t.has(Flags::HOST_VISIBLE));
        }
        let of_tile = profile.tile(info).map(|tile| tile.alignment.into());
        Self {
            alignment: of_tile.or(profile.image_alignment).unwrap_or(256),
            memory_type_bits: types & profile.image_memory_type_bits.unwrap_or(u32::MAX),
        }
    }
}

impl Needs {
    pub fn new(profile: &Profile, memory: vk::MemoryRequirements) -> Self {
        let reaches = |threshold: Option<u64>| threshold.is_some_and(|least| memory.size >= least);
        let requires_dedicated = reaches(profile.requires_dedicated_from);
        let prefers_dedicated = requires_dedicated || reaches(profile.prefers_dedicated_from);
        Self { memory, prefers_dedicated, requires_dedicated }
    }

    fn rounded(profile: &Profile, size: u64, wishes: Wishes) -> VkResult<Self> {
        let Wishes { alignment, memory_type_bits } = wishes;
        // A mask, because a division would show in every benchmark. Alignments are powers of two.
        let end = size.checked_add(alignment - 1).ok_or(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY)?;
        let size = end & !(alignment - 1);
        Ok(Self::new(profile, vk::MemoryRequirements { size, alignment, memory_type_bits }))
    }

    pub fn of_buffer(profile: &Profile, info: &vk::BufferCreateInfo) -> VkResult<Self> {
        Self::rounded(profile, info.size, Wishes::of_buffer(profile, info))
    }

    /// `size` is that of the texels alone.
    #[inline(always)]
    pub fn of_image(profile: &Profile, info: &vk::ImageCreateInfo, size: u64) -> VkResult<Self> {
        match profile.tile(info) {
            None => Self::rounded(profile, size, Wishes::of_image(profile, info)),
            Some(tile) => Ok(Self::of_tiled(profile, info, size, tile)),
        }
    }

    #[inline(never)]
    fn of_tiled(profile: &Profile, info: &vk::ImageCreateInfo, size: u64, tile: Tile) -> Self {
        let wishes = Wishes::of_image(profile, info);
        let padded = Geometry::new(info).map_or(size, |shape| shape.tiled_size(tile.size.into()));
        let size = padded.max(size).saturating_add(tile.extra.into());
        let Wishes { alignment, memory_type_bits } = wishes;
        Self::new(profile, vk::MemoryRequirements { size, alignment, memory_type_bits })
    }

    pub fn report(&self, out: &mut vk::MemoryRequirements2) {
        out.memory_requirements = self.memory;
        // SAFETY: Vulkan requires a valid chain.
        unsafe { OutChain::new(out.p_next) }.fill(|link: &mut vk::MemoryDedicatedRequirements| {
            link.prefers_dedicated_allocation = self.prefers_dedicated.into();
            link.requires_dedicated_allocation = self.requires_dedicated.into();
        });
    }
}

fn suitable_types(profile: &Profile, protected: bool, transient: bool) -> u32 {
    profile.type_bits(|t| {
        t.has(Flags::PROTECTED) == protected && (transient || !t.has(Flags::LAZILY_ALLOCATED))
    })
}

/// All zeros for an unknown resource.
fn needs_of(device: Dispatch, name: &'static str, id: impl Into<ResourceId>) -> Needs {
    let mut needs = Needs::default();
    infallible(device, name, |call, state| {
        needs = call.find(&state.resources, id.into())?.needs;
        Ok(())
    });
    needs
}

pub extern "system" fn buffer_requirements(
    device: Dispatch,
    buffer: vk::Buffer,
    out: Out<vk::MemoryRequirements>,
) {
    out.write(needs_of(device, "vkGetBufferMemoryRequirements", buffer).memory);
}

pub extern "system" fn image_requirements(
    device: Dispatch,
    image: vk::Image,
    out: Out<vk::MemoryRequirements>,
) {
    out.write(needs_of(device, "vkGetImageMemoryRequirements", image).memory);
}

pub extern "system" fn buffer_requirements2<const KHR: bool>(
    device: Dispatch,
    request: &vk::BufferMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    needs_of(device, aliased!("vkGetBufferMemoryRequirements2"), request.buffer).report(out);
}

pub extern "system" fn image_requirements2<const KHR: bool>(
    device: Dispatch,
    request: &vk::ImageMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    needs_of(device, aliased!("vkGetImageMemoryRequirements2"), request.image).report(out);
}

pub extern "system" fn device_buffer_requirements<const KHR: bool>(
    device: Dispatch,
    request: &vk::DeviceBufferMemoryRequirements,
    out: &mut vk::MemoryRequirements2,
) {
    infallible(device, aliased!("vkGetDeviceBufferMemoryRequirements"), |call, _| {
        // SAFETY: Vulkan requires a valid create-info.
        let info = unsafe { &*request.p_create_info };
        checked_buffer(call, info).unwrap_or_default().report(out);
        Ok(())
    });
}

pub extern "system" fn device_image_requirements<const KHR: bool>(
    device: Dispatch,
    request: &vk::DeviceImageMemoryRequirements,
    out: &mut vk::MemoryRequirements2,
) {
    infallible(device, aliased!("vkGetDeviceImageMemoryRequirements"), |call, _| {
        // SAFETY: Vulkan requires a valid create-info.
        let info = unsafe { &*request.p_create_info };
        checked_image(call, info).map(|(_, needs)| needs).unwrap_or_default().report(out);
        Ok(())
    });
}
