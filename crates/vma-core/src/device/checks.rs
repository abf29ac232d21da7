//! Refuses buffers and images that a driver need not survive being asked for.

use ash::vk::{self, ImageCreateFlags, ImageTiling, ImageType};

use super::resource_info::check_families;
use super::{BufferInfo, Device, ImageInfo};
use crate::error::{Error, Result, invalid, out_of_memory, require};

/// Sparse binding, residency and aliasing: the same bits for buffers and images.
const SPARSE: u32 = 0x7;
const SPARSE_ADVICE: &str = "a sparse resource has no single allocation: create it yourself and \
    bind memory from allocate_pages";

/// Drivers index tables by format.
fn is_format(format: vk::Format) -> bool {
    matches!(
        format.as_raw(),
        1..=184
            | 1_000_054_000..=1_000_054_007
            | 1_000_066_000..=1_000_066_013
            | 1_000_156_000..=1_000_156_033
            | 1_000_330_000..=1_000_330_003
            | 1_000_340_000..=1_000_340_001
            | 1_000_464_000
            | 1_000_470_000..=1_000_470_001
    )
}

impl Device {
    pub(super) fn check_buffer(&self, info: &BufferInfo) -> Result<()> {
        let size = info.size;
        require!(size > 0, "a buffer's size must be at least 1");
        require!(!info.usage.is_empty(), "a buffer needs at least one usage bit");
        require!(info.flags.as_raw() & SPARSE == 0, "{SPARSE_ADVICE}");
        check_families(&info.queue_families)?;
        if info.usage.as_raw() >> 32 != 0 && !self.has("VK_KHR_maintenance5") {
            return Err(Self::missing("VK_KHR_maintenance5", "a usage bit above the 32nd"));
        }
        let addressed = info.usage.contains(vk::BufferUsageFlags2KHR::SHADER_DEVICE_ADDRESS);
        if addressed && self.0.calls.buffer_address.is_none() {
            return Err(Self::missing(
                "VK_KHR_buffer_device_address",
                "SHADER_DEVICE_ADDRESS usage",
            ));
        }
        let properties = self.properties();
        let heap = properties.heaps.iter().map(|heap| heap.size).max().unwrap_or(0);
        let most = heap.min(properties.limits.max_buffer_size);
        if size > most {
            return Err(out_of_memory!(
                "a buffer of {size} bytes exceeds the {most} that this device allows; split it"
            ));
        }
        Ok(())
    }

    pub(super) fn check_image(&self, info: &ImageInfo) -> Result<()> {
        let vk::Extent3D { width, height, depth } = info.extent;
        let (extent, format) = ((width, height, depth), info.format);
        require!(width.min(height).min(depth) > 0, "the image extent {extent:?} has an empty side");
        require!(is_format(format), "{} is not a VkFormat", format.as_raw());
        require!(!info.usage.is_empty(), "an image needs at least one usage bit");
        require!(info.flags.as_raw() & SPARSE == 0, "{SPARSE_ADVICE}");
        require!(
            !info.flags.contains(ImageCreateFlags::DISJOINT),
            "a DISJOINT image needs memory for each plane: create it yourself, then allocate and \
             bind each plane"
        );
        require!(
            matches!(
                info.initial_layout,
                vk::ImageLayout::UNDEFINED | vk::ImageLayout::PREINITIALIZED
            ),
            "an image's initial layout must be UNDEFINED or PREINITIALIZED"
        );
        check_families(&info.queue_families)?;
        let (levels, layers, samples) = (info.mip_levels, info.array_layers, info.samples.as_raw());
        let shaped = match info.image_type {
            ImageType::TYPE_1D => (height, depth) == (1, 1),
            ImageType::TYPE_2D => depth == 1,
            ImageType::TYPE_3D => layers == 1,
            _ => false,
        };
        let cube = info.image_type == ImageType::TYPE_2D && width == height && layers >= 6;
        require!(
            shaped
                && layers > 0
                && (cube || !info.flags.contains(ImageCreateFlags::CUBE_COMPATIBLE)),
            "an image of type {:?} and flags {:#x} cannot have extent {extent:?} and {layers} layers",
            info.image_type,
            info.flags.as_raw()
        );
        let full_chain = width.max(height).max(depth).ilog2() + 1;
        require!(
            (1..=full_chain).contains(&levels),
            "an image of extent {extent:?} has 1 to {full_chain} mip levels, not {levels}"
        );
        require!(
            samples == 1 || (samples.is_power_of_two() && levels == 1),
            "samples must be a power of two, and 1 in an image with mip levels, not {samples}"
        );
        // The limits of a DRM format modifier depend on the chain, which the caller vouches for.
        if info.tiling == ImageTiling::DRM_FORMAT_MODIFIER_EXT && !info.chain.is_empty() {
            return Ok(());
        }
        require!(
            matches!(info.tiling, ImageTiling::OPTIMAL | ImageTiling::LINEAR),
            "tiling must be OPTIMAL or LINEAR, not {}",
            info.tiling.as_raw()
        );
        // SAFETY: the enumerations were checked above.
        let limits = unsafe {
            self.instance().get_physical_device_image_format_properties(
                self.physical_device(),
                format,
                info.image_type,
                info.tiling,
                info.usage,
                info.flags,
            )
        };
        let limits = limits.map_err(|result| match result {
            vk::Result::ERROR_FORMAT_NOT_SUPPORTED => invalid!(
                "this device has no {:?} images of format {format:?} with usage {:?}",
                info.tiling,
                info.usage
            ),
            _ => Error::driver("vkGetPhysicalDeviceImageFormatProperties", result),
        })?;
        let most = limits.max_extent;
        require!(
            width <= most.width
                && height <= most.height
                && depth <= most.depth
                && levels <= limits.max_mip_levels
                && layers <= limits.max_array_layers
                && limits.sample_counts.contains(info.samples),
            "extent {extent:?} with {levels} levels, {layers} layers and {samples} samples exceeds \
             this device's limits for {format:?}: {limits:?}"
        );
        Ok(())
    }
}
