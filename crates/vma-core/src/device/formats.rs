//! What an image's format says about it, and the layouts that it can be in.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};

use super::image_checks::ZERO_INITIALIZED;
use super::{Device, ImageInfo};
use crate::format::FormatInfo;

/// False for the layouts that an image can only begin in.
pub(crate) fn can_enter(layout: Layout) -> bool {
    !matches!(layout, Layout::UNDEFINED | Layout::PREINITIALIZED | ZERO_INITIALIZED)
}

impl Device {
    /// What the device can do with an image's format and tiling; nothing for a tiling of extensions.
    pub(crate) fn format_features(&self, image: &ImageInfo) -> vk::FormatFeatureFlags {
        let (instance, gpu) = (self.instance(), self.physical_device());
        // SAFETY: the image exists, so its format is valid.
        let all = unsafe { instance.get_physical_device_format_properties(gpu, image.format) };
        match image.tiling {
            vk::ImageTiling::OPTIMAL => all.optimal_tiling_features,
            vk::ImageTiling::LINEAR => all.linear_tiling_features,
            _ => vk::FormatFeatureFlags::empty(),
        }
    }
}

impl ImageInfo {
    /// All of it, for a barrier. In a 3D image a count of layers may be taken for one of slices.
    pub(crate) fn whole(&self) -> vk::ImageSubresourceRange {
        let is_3d = self.image_type == vk::ImageType::TYPE_3D;
        vk::ImageSubresourceRange::default()
            .aspect_mask(self.aspects())
            .level_count(self.mip_levels)
            .layer_count(if is_3d { vk::REMAINING_ARRAY_LAYERS } else { self.array_layers })
    }

    /// Whether a layout says how each aspect lies. One for depth alone leaves the stencil's unknown,
    /// and a barrier may not put stencil in it.
    pub(crate) fn is_described_by(&self, layout: Layout) -> bool {
        let is_depth_or_stencil = self.aspects().intersects(Aspect::DEPTH | Aspect::STENCIL);
        match layout {
            Layout::DEPTH_ATTACHMENT_OPTIMAL | Layout::DEPTH_READ_ONLY_OPTIMAL => {
                self.aspects() == Aspect::DEPTH
            }
            Layout::STENCIL_ATTACHMENT_OPTIMAL | Layout::STENCIL_READ_ONLY_OPTIMAL => {
                self.aspects() == Aspect::STENCIL
            }
            Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL
            | Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL => is_depth_or_stencil,
            Layout::COLOR_ATTACHMENT_OPTIMAL => !is_depth_or_stencil,
            _ => true,
        }
    }

    /// The usages that all of these aspects have.
    pub(crate) fn usage_of(&self, aspects: Aspect) -> vk::ImageUsageFlags {
        match self.stencil_usage.filter(|_| aspects.contains(Aspect::STENCIL)) {
            Some(usage) if aspects == Aspect::STENCIL => usage,
            Some(usage) => usage & self.usage,
            None => self.usage,
        }
    }

    /// With another usage, unless a chain has the last word on that.
    pub(crate) fn with_usage(&self, more: vk::ImageUsageFlags) -> Self {
        let usage = if self.has_chained_usage() { self.usage } else { self.usage | more };
        Self { usage, ..self.clone() }
    }

    pub(crate) fn has_transfer_usages(&self) -> bool {
        self.usage.contains(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST)
    }

    /// `None` for an external format, or one that is newer than our table.
    #[inline]
    pub(crate) fn format_info(&self) -> Option<&'static FormatInfo> {
        FormatInfo::of(self.format)
    }

    pub(crate) fn format_name(&self) -> String {
        self.format_info().map_or_else(|| self.format.as_raw().to_string(), |info| info.name.into())
    }

    /// Whether the format is, or being unknown may be, one whose planes are copied one by one.
    pub(crate) fn is_ycbcr(&self) -> bool {
        self.format_info().is_none_or(|info| info.chroma != 0)
    }

    pub(crate) fn aspects(&self) -> vk::ImageAspectFlags {
        self.format_info().map_or(vk::ImageAspectFlags::COLOR, FormatInfo::aspects)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_barrier_takes_in_every_slice_of_a_3d_image() {
        let extent = vk::Extent3D { width: 4, height: 4, depth: 4 };
        let volume = ImageInfo::new(extent, vk::Format::R8_UNORM, vk::ImageUsageFlags::SAMPLED);
        assert_eq!(volume.whole().layer_count, vk::REMAINING_ARRAY_LAYERS);
    }
}
