//! What an image's format says about it.

use ash::vk;

use super::ImageInfo;

impl ImageInfo {
    /// The Vulkan 1.x version that has the format, `u32::MAX` if only an extension does, or `None`
    /// if the number is no format. Drivers index tables by it.
    pub(super) fn format_version(&self) -> Option<u32> {
        match self.format.as_raw() {
            1..=184 => Some(0),
            1_000_156_000..=1_000_156_033 => Some(1),
            1_000_066_000..=1_000_066_013
            | 1_000_330_000..=1_000_330_003
            | 1_000_340_000..=1_000_340_001 => Some(3),
            1_000_470_000..=1_000_470_001 => Some(4),
            1_000_054_000..=1_000_054_007 | 1_000_464_000 => Some(u32::MAX),
            _ => None,
        }
    }

    pub(super) fn is_compressed(&self) -> bool {
        matches!(
            self.format.as_raw(),
            131..=184 | 1_000_054_000..=1_000_054_007 | 1_000_066_000..=1_000_066_013
        )
    }

    /// What the width and the height must be multiples of: 2 where chroma is subsampled.
    pub(super) fn subsampling(&self) -> (u32, u32) {
        // The numbers go by layout within each bit depth.
        match self.format.as_raw() - 1_000_156_000 {
            2 | 3 | 12 | 13 | 22 | 23 | 29 | 30 => (2, 2),
            0 | 1 | 4 | 5 | 10 | 11 | 14 | 15 | 20 | 21 | 24 | 25 | 27 | 28 | 31 | 32 => (2, 1),
            _ => (1, 1),
        }
    }

    /// A lower bound on the image's size in bytes.
    pub(super) fn least_size(&self) -> u128 {
        let (bits, texels): (u128, u128) = match self.format.as_raw() {
            2..=8 | 16..=22 | 70..=76 | 124 => (16, 1),
            23..=36 | 128 => (24, 1),
            37..=69 | 77..=83 | 98..=100 | 122 | 123 | 125 | 126 | 129 | 130 => (32, 1),
            84..=90 => (48, 1),
            91..=97 | 101..=103 | 110..=112 => (64, 1),
            104..=106 => (96, 1),
            107..=109 | 113..=121 => (128, 1),
            131..=156 => (4, 1),
            // The largest ASTC block.
            _ if self.is_compressed() => (128, 144),
            _ => (8, 1),
        };
        let vk::Extent3D { width, height, depth } = self.extent;
        let factors = [width, height, depth, self.array_layers, self.samples.as_raw()];
        factors.into_iter().fold(bits, |all, factor| all.saturating_mul(factor.into())) / texels / 8
    }

    /// Whether the format is one of the Y'CbCr ones, whose planes are copied one by one.
    pub(crate) fn is_ycbcr(&self) -> bool {
        matches!(self.format.as_raw(), 1_000_156_000..=1_000_156_033 | 1_000_330_000..=1_000_330_003)
    }

    pub(crate) fn aspects(&self) -> vk::ImageAspectFlags {
        use vk::{Format, ImageAspectFlags as Aspect};
        match self.format {
            Format::D16_UNORM | Format::X8_D24_UNORM_PACK32 | Format::D32_SFLOAT => Aspect::DEPTH,
            Format::S8_UINT => Aspect::STENCIL,
            Format::D16_UNORM_S8_UINT | Format::D24_UNORM_S8_UINT | Format::D32_SFLOAT_S8_UINT => {
                Aspect::DEPTH | Aspect::STENCIL
            }
            _ => Aspect::COLOR,
        }
    }
}
