//! What the Vulkan registry says of each format. Shared with vma-sim and vma-py; not stable API.

mod info;
mod table;

use ash::vk;
pub use info::{Channel, Component, Compression, FormatInfo, Numeric, Plane};
use info::{component, plane, row};
pub use table::ALL;

impl FormatInfo {
    /// `None` for `UNDEFINED`, and for a number that the registry did not have.
    #[inline]
    pub fn of(format: vk::Format) -> Option<&'static Self> {
        // Vulkan 1.0's formats are numbered from 1 with no gap.
        let guess = ALL.get((format.as_raw() as usize).wrapping_sub(1));
        guess.filter(|info| info.format == format).or_else(|| {
            ALL.binary_search_by_key(&format, |info| info.format).ok().map(|index| &ALL[index])
        })
    }

    /// Colour, or depth, stencil or both.
    pub fn aspects(&self) -> vk::ImageAspectFlags {
        self.components.iter().fold(vk::ImageAspectFlags::empty(), |all, component| {
            all | match component.channel {
                Channel::D => vk::ImageAspectFlags::DEPTH,
                Channel::S => vk::ImageAspectFlags::STENCIL,
                _ => vk::ImageAspectFlags::COLOR,
            }
        })
    }

    /// What an image's width and height must be multiples of: 2 where chroma is subsampled.
    pub fn subsampling(&self) -> (u32, u32) {
        match self.chroma {
            420 => (2, 2),
            422 => (2, 1),
            _ => (1, 1),
        }
    }

    /// The bytes in one layer and sample of this extent, packed tightly.
    pub fn packed_size(&self, extent: vk::Extent3D) -> u128 {
        // Every image that is created comes here, and most need no division.
        let count = |side: u32, unit: u8| {
            u128::from(if unit > 1 { side.div_ceil(unit.into()) } else { side })
        };
        let units = |[across, down, deep]: [u8; 3]| {
            count(extent.width, across) * count(extent.height, down) * count(extent.depth, deep)
        };
        if self.planes.is_empty() {
            return units(self.block_extent) * u128::from(self.block_size);
        }
        let size = |&Plane { format, divisors: [across, down] }: &Plane| {
            Some(units([across, down, 1]) * u128::from(Self::of(format)?.block_size))
        };
        self.planes.iter().filter_map(size).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_is_found_by_its_number_and_has_an_origin() {
        for info in &ALL {
            assert_eq!(FormatInfo::of(info.format).map(|found| found.name), Some(info.name));
            assert!(info.core_since.is_some() || !info.extensions.is_empty(), "{}", info.name);
        }
        for number in [i32::MIN, -1, 0, 185, 297, i32::MAX] {
            assert!(FormatInfo::of(vk::Format::from_raw(number)).is_none());
        }
    }

    #[test]
    fn sizes_count_whole_blocks_and_every_plane() {
        let extent = vk::Extent3D { width: 6, height: 10, depth: 1 };
        for (format, size) in [
            (vk::Format::R8G8B8_UNORM, 180),
            (vk::Format::BC1_RGB_UNORM_BLOCK, 48),
            (vk::Format::G8B8G8R8_422_UNORM, 120),
            (vk::Format::G8_B8R8_2PLANE_420_UNORM, 90),
        ] {
            assert_eq!(FormatInfo::of(format).unwrap().packed_size(extent), size);
        }
    }
}
