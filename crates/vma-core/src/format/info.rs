//! The types that the table of formats is made of.

use ash::vk;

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

// The rest keeps the table short.

impl FormatInfo {
    pub(super) const fn block(self, block_extent: [u8; 3]) -> Self {
        Self { block_extent, ..self }
    }

    pub(super) const fn packed(self, packed: u8) -> Self {
        Self { packed, ..self }
    }

    pub(super) const fn compressed(self, scheme: Compression) -> Self {
        Self { compression: Some(scheme), ..self }
    }

    pub(super) const fn ycbcr(self, chroma: u16, planes: &'static [Plane]) -> Self {
        Self { chroma, planes, ..self }
    }

    pub(super) const fn since(
        self,
        core_since: Option<u8>,
        extensions: &'static [&'static str],
    ) -> Self {
        Self { core_since, extensions, ..self }
    }
}

pub(super) const fn row(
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

pub(super) const fn component(channel: Channel, bits: u8, numeric: Numeric) -> Component {
    Component { channel, bits, numeric }
}

pub(super) const fn plane(format: i32, across: u8, down: u8) -> Plane {
    Plane { format: vk::Format::from_raw(format), divisors: [across, down] }
}
