//! What the Vulkan registry says of each format. Shared with vma-sim and vma-py; not stable API.

mod table;

use ash::vk;
pub use table::ALL;

/// One `VkFormat`. A block is the smallest unit in memory: one texel, in most formats.
#[derive(Clone, Copy, Debug)]
pub struct FormatInfo {
    /// Its number.
    pub format: vk::Format,
    /// Its name without `VK_FORMAT_`.
    pub name: &'static str,
    /// The bytes in a block.
    pub block_size: u8,
    /// A block's width, height and depth in texels.
    pub block_extent: [u8; 3],
    /// The bits of the word that components are packed into, highest first; 0 if they are not.
    pub packed: u8,
    /// How blocks are compressed.
    pub compression: Option<Compression>,
    /// In the order of the name.
    pub components: &'static [Component],
    /// 420, 422 or 444 for a Y'CbCr format, else 0.
    pub chroma: u16,
    /// Empty unless it has several planes.
    pub planes: &'static [Plane],
    /// The minor version of Vulkan from which it is core.
    pub core_since: Option<u8>,
    /// The extensions that bring it otherwise.
    pub extensions: &'static [&'static str],
}

/// One component of a texel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Component {
    /// What it holds.
    pub channel: Channel,
    /// Its width; 0 in a compressed format.
    pub bits: u8,
    /// How its bits are read.
    pub numeric: Numeric,
}

/// One plane of a multi-planar format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plane {
    /// The format that it is copied as.
    pub format: vk::Format,
    /// What the image's width and height are divided by.
    pub divisors: [u8; 2],
}

/// Red, green, blue, alpha, depth or stencil.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Channel {
    R,
    G,
    B,
    A,
    D,
    S,
}

/// The specification's numeric formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Numeric {
    Unorm,
    Snorm,
    Uscaled,
    Sscaled,
    Uint,
    Sint,
    Ufloat,
    Sfloat,
    Srgb,
    Sfixed5,
    Bool,
}

/// The schemes of block compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Compression {
    Bc,
    Etc2,
    Eac,
    AstcLdr,
    AstcHdr,
    Pvrtc,
}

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

    // The rest keeps the table short.

    const fn block(self, block_extent: [u8; 3]) -> Self {
        Self { block_extent, ..self }
    }

    const fn packed(self, packed: u8) -> Self {
        Self { packed, ..self }
    }

    const fn compressed(self, scheme: Compression) -> Self {
        Self { compression: Some(scheme), ..self }
    }

    const fn ycbcr(self, chroma: u16, planes: &'static [Plane]) -> Self {
        Self { chroma, planes, ..self }
    }

    const fn since(self, core_since: Option<u8>, extensions: &'static [&'static str]) -> Self {
        Self { core_since, extensions, ..self }
    }
}

const fn row(
    number: i32,
    name: &'static str,
    block_size: u8,
    components: &'static [Component],
) -> FormatInfo {
    FormatInfo {
        format: vk::Format::from_raw(number),
        name,
        block_size,
        block_extent: [1; 3],
        packed: 0,
        compression: None,
        components,
        chroma: 0,
        planes: &[],
        core_since: Some(0),
        extensions: &[],
    }
}

const fn component(channel: Channel, bits: u8, numeric: Numeric) -> Component {
    Component { channel, bits, numeric }
}

const fn plane(format: i32, across: u8, down: u8) -> Plane {
    Plane { format: vk::Format::from_raw(format), divisors: [across, down] }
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
