//! Refuses images that a driver need not survive being asked for, in the manner of `checks`.

use ash::vk::{
    self, ImageCreateFlags as Flags, ImageLayout as Layout, ImageTiling, ImageType,
    ImageUsageFlags as Usage, StructureType,
};

use super::checks::{check_declared, check_not_sparse};
use super::image_sorts::Envelope;
use super::{Device, ImageInfo};
use crate::error::{Result, invalid, out_of_memory, require};
use crate::format::FormatInfo;

/// The bits that need no feature beyond those of `Device::open`. Sparse and disjoint are refused
/// with advice of their own.
const OWN_USAGES: u64 = 0xff;
/// In Vulkan 1.0, and from 1.1.
const OWN_FLAGS: [u64; 2] = [0x1f, 0x7bf];

/// `VK_IMAGE_LAYOUT_ZERO_INITIALIZED_EXT`.
pub(super) const ZERO_INITIALIZED: Layout = Layout::from_raw(1_000_620_000);

const ATTACHMENTS: Usage = Usage::from_raw(
    Usage::COLOR_ATTACHMENT.as_raw()
        | Usage::DEPTH_STENCIL_ATTACHMENT.as_raw()
        | Usage::INPUT_ATTACHMENT.as_raw(),
);

/// Structures that give an image a format outside Vulkan; the last is OpenHarmony's.
const EXTERNAL_FORMATS: [StructureType; 3] = [
    StructureType::EXTERNAL_FORMAT_ANDROID,
    StructureType::EXTERNAL_FORMAT_QNX,
    StructureType::from_raw(1_000_452_005),
];

/// Structures that cannot widen what the driver supports.
const WITHIN_LIMITS: [StructureType; 6] = [
    StructureType::DEDICATED_ALLOCATION_IMAGE_CREATE_INFO_NV,
    StructureType::EXTERNAL_MEMORY_IMAGE_CREATE_INFO,
    StructureType::IMAGE_COMPRESSION_CONTROL_EXT,
    StructureType::IMAGE_FORMAT_LIST_CREATE_INFO,
    StructureType::IMAGE_STENCIL_USAGE_CREATE_INFO,
    StructureType::OPAQUE_CAPTURE_DESCRIPTOR_DATA_CREATE_INFO_EXT,
];

/// Extensions number their values from a billion, a thousand to each.
fn is_of_extension(number: i32) -> bool {
    (1_000_000_000..1_002_000_000).contains(&number)
}

impl ImageInfo {
    /// Whether nothing but its sort and its size bears on whether it is valid.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        (self.image_type == ImageType::TYPE_2D)
            & (self.extent.depth == 1)
            & (self.samples == vk::SampleCountFlags::TYPE_1)
            & (self.initial_layout == Layout::UNDEFINED)
            & self.flags.is_empty()
            & self.queue_families.is_empty()
            & self.view_formats.is_empty()
            & self.stencil_usage.is_none()
            & self.chain.is_empty()
    }

    /// Refuses a layout that a barrier may not put this image in.
    pub(crate) fn check_layout(&self, layout: vk::ImageLayout) -> Result<()> {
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
            _ if is_of_extension(layout.as_raw()) => return Ok(()),
            _ => return Err(invalid!("{} is not a VkImageLayout", layout.as_raw())),
        };
        require!(
            self.any_usage().intersects(any_of),
            "layout {layout:?} needs one of the usages {any_of:?}, but the image has {:?}",
            self.usage
        );
        Ok(())
    }

    /// The rules for its type, extent, levels, layers and samples.
    fn check_dimensions(&self) -> Result<()> {
        let vk::Extent3D { width, height, depth } = self.extent;
        let extent = (width, height, depth);
        require!(width.min(height).min(depth) > 0, "the image extent {extent:?} has an empty side");
        let (levels, layers, samples) = (self.mip_levels, self.array_layers, self.samples.as_raw());
        let shaped = match self.image_type {
            ImageType::TYPE_1D => (height, depth) == (1, 1),
            ImageType::TYPE_2D => depth == 1,
            ImageType::TYPE_3D => layers == 1,
            _ => false,
        };
        let cube = self.image_type == ImageType::TYPE_2D && width == height && layers >= 6;
        require!(
            shaped && layers > 0 && (cube || !self.flags.contains(Flags::CUBE_COMPATIBLE)),
            "an image of type {:?} and flags {:#x} cannot have extent {extent:?} and {layers} layers",
            self.image_type,
            self.flags.as_raw()
        );
        let full_chain = width.max(height).max(depth).ilog2() + 1;
        require!(
            (1..=full_chain).contains(&levels),
            "an image of extent {extent:?} has 1 to {full_chain} mip levels, not {levels}"
        );
        require!(samples.is_power_of_two(), "samples must be a power of two, not {samples}");
        require!(
            samples == 1 || (self.is_flat() && !self.flags.contains(Flags::CUBE_COMPATIBLE)),
            "a multisampled image must be 2D with one mip level, and neither linear nor a cube"
        );
        Ok(())
    }

    fn is_flat(&self) -> bool {
        self.image_type == ImageType::TYPE_2D
            && self.tiling != ImageTiling::LINEAR
            && self.mip_levels == 1
    }

    fn check_flags(&self, format: Option<&FormatInfo>) -> Result<()> {
        let flags = self.flags;
        check_not_sparse(flags.as_raw())?;
        require!(
            !flags.contains(Flags::DISJOINT),
            "a DISJOINT image needs memory for each plane: create it yourself, allocate for each \
             plane, and bind them all in one vkBindImageMemory2"
        );
        require!(
            !flags.contains(Flags::SPLIT_INSTANCE_BIND_REGIONS)
                || (self.is_flat() && self.array_layers == 1),
            "SPLIT_INSTANCE_BIND_REGIONS needs a 2D image with one level and layer that is not linear"
        );
        require!(
            !flags.intersects(Flags::TYPE_2D_ARRAY_COMPATIBLE | Flags::TYPE_2D_VIEW_COMPATIBLE_EXT)
                || self.image_type == ImageType::TYPE_3D,
            "only a 3D image can be 2D_ARRAY_COMPATIBLE or 2D_VIEW_COMPATIBLE"
        );
        require!(
            !flags.contains(Flags::BLOCK_TEXEL_VIEW_COMPATIBLE)
                || (format.is_none_or(|format| format.compression.is_some())
                    && flags.contains(Flags::MUTABLE_FORMAT)),
            "BLOCK_TEXEL_VIEW_COMPATIBLE needs MUTABLE_FORMAT and a compressed format, not {}",
            self.format_name()
        );
        require!(
            !flags.contains(Flags::SAMPLE_LOCATIONS_COMPATIBLE_DEPTH_EXT)
                || format
                    .is_none_or(|format| format.aspects().contains(vk::ImageAspectFlags::DEPTH)),
            "SAMPLE_LOCATIONS_COMPATIBLE_DEPTH needs a depth format, not {}",
            self.format_name()
        );
        require!(
            !flags.contains(Flags::MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED_EXT)
                || self.samples == vk::SampleCountFlags::TYPE_1,
            "a MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED image has one sample"
        );
        Ok(())
    }

    fn check_usage(&self) -> Result<()> {
        require!(
            !self.usage.is_empty() || self.has_chained_usage(),
            "an image needs at least one usage bit"
        );
        let other = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED | Usage::STORAGE;
        let usage = self.any_usage();
        require!(
            !self.usage.contains(Usage::TRANSIENT_ATTACHMENT)
                || (usage.intersects(ATTACHMENTS) && !usage.intersects(other)),
            "TRANSIENT_ATTACHMENT goes with attachment usages and no others, not with {usage:?}"
        );
        if let Some(stencil) = self.stencil_usage {
            let shared = Usage::DEPTH_STENCIL_ATTACHMENT | Usage::TRANSIENT_ATTACHMENT;
            require!(
                !self.aspects().contains(vk::ImageAspectFlags::STENCIL)
                    || (!stencil.is_empty() && stencil & shared == self.usage & shared),
                "the stencil usage, {stencil:?}, must not be empty, and must agree with the usage, \
                 {:?}, on DEPTH_STENCIL_ATTACHMENT and TRANSIENT_ATTACHMENT",
                self.usage
            );
        }
        Ok(())
    }

    /// The rules that a format sets for the extent, and for the formats of views.
    fn check_fits(&self, format: &FormatInfo) -> Result<()> {
        let vk::Extent3D { width, height, .. } = self.extent;
        let ((across, down), name) = (format.subsampling(), format.name);
        require!(
            (across == 1 && format.planes.is_empty())
                || (self.image_type == ImageType::TYPE_2D
                    && self.samples == vk::SampleCountFlags::TYPE_1
                    && self.mip_levels == 1
                    && width.is_multiple_of(across)
                    && height.is_multiple_of(down)),
            "an image of format {name} must be 2D with one level and sample, and its extent a \
             multiple of ({across}, {down})"
        );
        require!(
            !name.starts_with("PVRTC1") || (width.is_power_of_two() && height.is_power_of_two()),
            "the width and height of an image of format {name} must be powers of two"
        );
        for view in self.view_formats.iter().filter_map(|&view| FormatInfo::of(view)) {
            require!(
                view.block_size == format.block_size || !format.planes.is_empty(),
                "an image of format {name} cannot be viewed as {}",
                view.name
            );
        }
        Ok(())
    }

    fn check_initial_layout(&self, allows_zeroed: bool) -> Result<()> {
        let layout = self.initial_layout;
        if layout == Layout::UNDEFINED {
            return Ok(());
        }
        require!(
            layout == Layout::PREINITIALIZED || (layout == ZERO_INITIALIZED && allows_zeroed),
            "an image's initial layout must be UNDEFINED or PREINITIALIZED"
        );
        require!(
            layout != Layout::PREINITIALIZED || self.tiling == ImageTiling::LINEAR,
            "only a LINEAR image can start as PREINITIALIZED; use the initial layout UNDEFINED"
        );
        require!(
            self.handle_types.is_empty(),
            "an image in imported or exportable memory must have the initial layout UNDEFINED"
        );
        Ok(())
    }

    fn check_chain(&self) -> Result<()> {
        let chain = self.chain;
        chain.check()?;
        let modifiers = chain.count(&[
            StructureType::IMAGE_DRM_FORMAT_MODIFIER_LIST_CREATE_INFO_EXT,
            StructureType::IMAGE_DRM_FORMAT_MODIFIER_EXPLICIT_CREATE_INFO_EXT,
        ]);
        require!(
            modifiers == usize::from(self.tiling == ImageTiling::DRM_FORMAT_MODIFIER_EXT),
            "DRM_FORMAT_MODIFIER tiling needs one modifier structure in the chain, and any other \
             tiling none"
        );
        require!(
            self.handle_types.is_empty()
                || chain.find::<vk::ExternalMemoryImageCreateInfoNV>().is_none(),
            "VkExternalMemoryImageCreateInfoNV cannot go with other external memory"
        );
        let external = chain.fixed_part().find::<vk::ExternalMemoryImageCreateInfo>();
        check_declared(external.map(|link| link.handle_types), self.handle_types)
    }
}

impl Device {
    fn has_opened_with(&self, extension: &str) -> bool {
        self.0.handles.enabled.extensions.iter().any(|name| name == extension)
    }

    /// Drivers index tables by a format's number.
    fn check_format(&self, format: vk::Format) -> Result<Option<&'static FormatInfo>> {
        let Some(info) = FormatInfo::of(format) else {
            let number = format.as_raw();
            require!(!self.is_own() && is_of_extension(number), "{number} is not a VkFormat");
            return Ok(None);
        };
        let minor = vk::api_version_minor(self.api_version());
        require!(
            !self.is_own()
                || info.core_since.is_some_and(|since| u32::from(since) <= minor)
                || info.extensions.iter().any(|name| self.has_opened_with(name)),
            "format {} needs {}, which this device has not enabled",
            info.name,
            info.extensions.join(" or ")
        );
        Ok(Some(info))
    }

    #[inline(always)]
    pub(super) fn check_image(&self, info: &ImageInfo) -> Result<()> {
        let known = self.0.plain_images.get(info.sort());
        if known.is_some_and(|envelope| info.is_plain() & envelope.holds(info)) {
            return Ok(());
        }
        self.check_new_image(info)
    }

    #[inline(never)]
    fn check_new_image(&self, info: &ImageInfo) -> Result<()> {
        let is_external = info.format == vk::Format::UNDEFINED
            && !self.is_own()
            && info.chain.count(&EXTERNAL_FORMATS) > 0;
        let format = if is_external { None } else { self.check_format(info.format)? };
        let usage = u64::from(info.any_usage().as_raw());
        let unlocked = self.0.handles.enabled.bits;
        self.check_bits("image usage", usage, OWN_USAGES | unlocked.image_usage)?;
        if !info.flags.is_empty() {
            let minor = vk::api_version_minor(self.api_version());
            self.check_bits(
                "image flag",
                info.flags.as_raw().into(),
                OWN_FLAGS[minor.min(1) as usize] | unlocked.image_flags,
            )?;
            info.check_flags(format)?;
        }
        info.check_usage()?;
        info.check_dimensions()?;
        self.0.handles.gaps.check_image(info)?;
        if info.samples != vk::SampleCountFlags::TYPE_1
            && !self.features().contains(&"shaderStorageImageMultisample")
        {
            self.check_bits(
                "multisampled image usage",
                usage,
                !u64::from(Usage::STORAGE.as_raw()),
            )?;
        }
        if !info.queue_families.is_empty() {
            self.check_families(&info.queue_families)?;
        }
        require!(
            info.view_formats.len() <= 1 || info.flags.contains(Flags::MUTABLE_FORMAT),
            "a list of several view formats needs the flag MUTABLE_FORMAT"
        );
        info.view_formats.iter().try_for_each(|&view| self.check_format(view).map(drop))?;
        format.map_or(Ok(()), |format| info.check_fits(format))?;
        info.check_initial_layout(
            !self.is_own() || self.features().contains(&"zeroInitializeDeviceMemory"),
        )?;
        if !info.chain.is_empty() {
            info.check_chain()?;
            // The limits then depend on the chain, which the caller vouches for.
            let has_modifier = info.tiling == ImageTiling::DRM_FORMAT_MODIFIER_EXT
                && self.has_opened_with("VK_EXT_image_drm_format_modifier");
            if (has_modifier || !self.is_own()) && !info.chain.holds_only(&WITHIN_LIMITS) {
                return Ok(());
            }
        }
        require!(
            matches!(info.tiling, ImageTiling::OPTIMAL | ImageTiling::LINEAR),
            "tiling must be OPTIMAL or LINEAR, not {}",
            info.tiling.as_raw()
        );
        self.check_limits(info, format)
    }

    fn check_limits(&self, info: &ImageInfo, format: Option<&FormatInfo>) -> Result<()> {
        let vk::Extent3D { width, height, depth } = info.extent;
        let (levels, layers, samples) = (info.mip_levels, info.array_layers, info.samples.as_raw());
        let (extent, limits) = ((width, height, depth), self.image_limits(info)?);
        let most = limits.max_extent;
        require!(
            width <= most.width
                && height <= most.height
                && depth <= most.depth
                && levels <= limits.max_mip_levels
                && layers <= limits.max_array_layers
                && limits.sample_counts.contains(info.samples),
            "extent {extent:?} with {levels} levels, {layers} layers and {samples} samples exceeds \
             this device's limits for {}: {limits:?}",
            info.format_name()
        );
        let most = self.0.features.largest_attachment;
        require!(
            (width <= most.0 && height <= most.1) || !info.any_usage().intersects(ATTACHMENTS),
            "extent {extent:?} exceeds this device's limit for attachments, {most:?}"
        );
        // Beyond this, drivers overflow as they add up the size.
        let layer = format.map_or(0, |format| format.packed_size(info.extent));
        let least = layer.saturating_mul((u64::from(layers) * u64::from(samples)).into());
        let most = limits.max_resource_size;
        if least > most.into() && most != 0 {
            return Err(out_of_memory!(
                "an image of at least {least} bytes exceeds the {most} that this device allows; split it"
            ));
        }
        // The formats of Vulkan 1.0 have no rules of their own for an extent.
        if let Some(format) = format.filter(|format| format.core_since == Some(0))
            && info.is_plain()
        {
            let attachment =
                info.usage.intersects(ATTACHMENTS).then_some(self.0.features.largest_attachment);
            let (width, height) = attachment.unwrap_or((u32::MAX, u32::MAX));
            let envelope = Envelope {
                width: limits.max_extent.width.min(width),
                height: limits.max_extent.height.min(height),
                levels: limits.max_mip_levels,
                layers: limits.max_array_layers,
                texels: most.wrapping_sub(1) / u64::from(format.block_size),
            };
            self.0.plain_images.insert(info.sort(), envelope);
        }
        Ok(())
    }
}
