//! What an image's format says about it.

use ash::vk;

use super::ImageInfo;
use crate::format::FormatInfo;

impl ImageInfo {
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
