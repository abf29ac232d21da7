//! Refuses buffers and images that a driver need not survive being asked for.

use ash::vk::{self, ImageCreateFlags, ImageTiling, ImageType, ImageUsageFlags};

use super::{BufferInfo, Device, ImageInfo};
use crate::error::{Error, Result, invalid, out_of_memory, require};

/// Sparse binding, residency and aliasing: the same bits for buffers and images.
const SPARSE: u32 = 0x7;
const SPARSE_ADVICE: &str = "a sparse resource has no single allocation: create it yourself and \
    bind memory from allocate_pages";

/// The bits that need no feature beyond those of `Device::open`. Sparse and disjoint are refused
/// with advice of their own.
const BUFFER_USAGES: u64 = 0x2_01ff;
const IMAGE_USAGES: u64 = 0xff;
/// In Vulkan 1.0, and from 1.1.
const IMAGE_FLAGS: [u64; 2] = [0x1f, 0x7bf];

impl ImageInfo {
    /// Refuses a layout that a barrier may not put this image in.
    pub(crate) fn check_layout(&self, layout: vk::ImageLayout) -> Result<()> {
        use vk::{ImageLayout as Layout, ImageUsageFlags as Usage};
        let (color, depth) = (Usage::COLOR_ATTACHMENT, Usage::DEPTH_STENCIL_ATTACHMENT);
        let read = Usage::SAMPLED | Usage::INPUT_ATTACHMENT;
        let any_of = match layout {
            Layout::UNDEFINED | Layout::GENERAL | Layout::PREINITIALIZED => return Ok(()),
            Layout::COLOR_ATTACHMENT_OPTIMAL => color,
            Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL
            | Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL
            | Layout::DEPTH_ATTACHMENT_OPTIMAL
            | Layout::STENCIL_ATTACHMENT_OPTIMAL => depth,
            Layout::DEPTH_READ_ONLY_OPTIMAL
            | Layout::STENCIL_READ_ONLY_OPTIMAL
            | Layout::READ_ONLY_OPTIMAL => depth | read,
            Layout::ATTACHMENT_OPTIMAL => color | depth,
            Layout::SHADER_READ_ONLY_OPTIMAL => read,
            Layout::TRANSFER_SRC_OPTIMAL => Usage::TRANSFER_SRC,
            Layout::TRANSFER_DST_OPTIMAL => Usage::TRANSFER_DST,
            // Extensions number their values from here, a thousand to each.
            _ if (1_000_000_000..1_001_000_000).contains(&layout.as_raw()) => return Ok(()),
            _ => return Err(invalid!("{} is not a VkImageLayout", layout.as_raw())),
        };
        require!(
            self.usage.intersects(any_of),
            "layout {layout:?} needs one of the usages {any_of:?}, but the image has {:?}",
            self.usage
        );
        Ok(())
    }

    /// The rules that tie the flags, usage, samples and format to each other.
    fn check_combinations(&self) -> Result<()> {
        use {ImageCreateFlags as Flags, ImageUsageFlags as Usage};
        let Self { flags, usage, format, extent, .. } = *self;
        let is_2d = self.image_type == ImageType::TYPE_2D;
        let is_single = self.samples == vk::SampleCountFlags::TYPE_1;
        let is_plain = is_2d && self.tiling != ImageTiling::LINEAR && self.mip_levels == 1;
        require!(
            is_single || (is_plain && !flags.contains(Flags::CUBE_COMPATIBLE)),
            "a multisampled image must be 2D with one mip level, and neither linear nor a cube"
        );
        require!(
            !flags.contains(Flags::SPLIT_INSTANCE_BIND_REGIONS)
                || (is_plain && self.array_layers == 1),
            "SPLIT_INSTANCE_BIND_REGIONS needs a 2D image with one level and layer that is not linear"
        );
        require!(
            !flags.intersects(Flags::TYPE_2D_ARRAY_COMPATIBLE | Flags::TYPE_2D_VIEW_COMPATIBLE_EXT)
                || self.image_type == ImageType::TYPE_3D,
            "only a 3D image can be 2D_ARRAY_COMPATIBLE or 2D_VIEW_COMPATIBLE"
        );
        require!(
            !flags.contains(Flags::BLOCK_TEXEL_VIEW_COMPATIBLE)
                || (self.is_compressed() && flags.contains(Flags::MUTABLE_FORMAT)),
            "BLOCK_TEXEL_VIEW_COMPATIBLE needs MUTABLE_FORMAT and a compressed format, not {format:?}"
        );
        let attachment =
            Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::INPUT_ATTACHMENT;
        let other = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED | Usage::STORAGE;
        require!(
            !usage.contains(Usage::TRANSIENT_ATTACHMENT)
                || (usage.intersects(attachment) && !usage.intersects(other)),
            "TRANSIENT_ATTACHMENT goes with attachment usages and no others, not with {usage:?}"
        );
        let (across, down) = self.subsampling();
        require!(
            (across, down) == (1, 1)
                || (is_2d
                    && is_single
                    && self.mip_levels == 1
                    && extent.width.is_multiple_of(across)
                    && extent.height.is_multiple_of(down)),
            "an image of format {format:?} must be 2D with one level and sample, and its extent a \
             multiple of ({across}, {down})"
        );
        Ok(())
    }
}

impl Device {
    fn check_families(&self, families: &[u32]) -> Result<()> {
        let repeats = (1..families.len()).any(|index| families[..index].contains(&families[index]));
        let count = self.0.queue_families.len() as u32;
        require!(
            families.len() != 1 && !repeats && families.iter().all(|&family| family < count),
            "concurrent sharing needs two or more different queue families, of the device's \
             {count}, not {families:?}"
        );
        Ok(())
    }

    /// Refuses bits outside `enabled` on a device of our own. On a borrowed one they may belong to
    /// a feature that we were not told of.
    fn check_bits(&self, what: &str, bits: u64, enabled: u64) -> Result<()> {
        require!(
            !self.is_own() || bits & !enabled == 0,
            "{what} {:#x} is unknown, or needs a feature that this device has not enabled; for \
             that, create the device yourself and use from_handles",
            bits & !enabled
        );
        Ok(())
    }

    pub(super) fn check_buffer(&self, info: &BufferInfo) -> Result<()> {
        let size = info.size;
        require!(size > 0, "a buffer's size must be at least 1");
        require!(!info.usage.is_empty(), "a buffer needs at least one usage bit");
        require!(info.flags.as_raw() & SPARSE == 0, "{SPARSE_ADVICE}");
        self.check_families(&info.queue_families)?;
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
        self.check_bits("buffer usage", info.usage.as_raw(), BUFFER_USAGES)?;
        self.check_bits("buffer flag", info.flags.as_raw().into(), 0)?;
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
        let since = info
            .format_version()
            .ok_or_else(|| invalid!("{} is not a VkFormat", format.as_raw()))?;
        let minor = vk::api_version_minor(self.api_version());
        require!(
            !self.is_own() || since <= minor,
            "format {format:?} needs an extension that this device has not enabled"
        );
        self.check_bits("image usage", info.usage.as_raw().into(), IMAGE_USAGES)?;
        self.check_bits(
            "image flag",
            info.flags.as_raw().into(),
            IMAGE_FLAGS[minor.min(1) as usize],
        )?;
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
        self.check_families(&info.queue_families)?;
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
        require!(samples.is_power_of_two(), "samples must be a power of two, not {samples}");
        info.check_combinations()?;
        if samples > 1 {
            let unless_storage = !u64::from(ImageUsageFlags::STORAGE.as_raw());
            self.check_bits(
                "multisampled image usage",
                info.usage.as_raw().into(),
                unless_storage,
            )?;
        }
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
        // Beyond this, drivers overflow as they add up the size.
        let (least, most) = (info.least_size(), limits.max_resource_size);
        if least > most.into() {
            return Err(out_of_memory!(
                "an image of at least {least} bytes exceeds the {most} that this device allows; split it"
            ));
        }
        Ok(())
    }
}
