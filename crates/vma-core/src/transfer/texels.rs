//! Regions of images, and how their texels lie when they are packed tightly.
#![forbid(unsafe_code)]

use std::ops::Range;

use ash::vk::{self, ImageAspectFlags as Aspect};

use crate::device::{Device, ImageInfo};
use crate::error::{Result, invalid, require};
use crate::format::{Channel, FormatInfo};
use crate::setters::setters;
use crate::strided::Strided;

/// A box of texels in one mip level of an image. By default, all of level 0 in layer 0.
///
/// Its data is packed tightly: by layer, then depth slice, row and texel. A compressed format has
/// blocks for texels. Depth of 24 bits takes 32, of which the top 8 are undefined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageRegion {
    /// The mip level.
    pub mip_level: u32,
    /// The first array layer. A cube's faces are layers.
    pub layer: u32,
    /// The number of layers.
    pub layer_count: u32,
    /// The first texel.
    pub offset: [u32; 3],
    /// The size in texels; by default the rest of the level.
    pub extent: Option<[u32; 3]>,
    /// Colour, depth, stencil or a plane. It may be empty if the format has only one.
    pub aspect: Aspect,
}

impl Default for ImageRegion {
    fn default() -> Self {
        let aspect = Aspect::empty();
        Self { mip_level: 0, layer: 0, layer_count: 1, offset: [0; 3], extent: None, aspect }
    }
}

impl ImageRegion {
    setters! {
        mip_level: u32,
        layer: u32,
        layer_count: u32,
        offset: [u32; 3],
        extent: [u32; 3] => Some,
        aspect: Aspect,
    }
}

/// A region that has been checked against its image.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Texels {
    /// The format of the aspect by itself.
    pub format: &'static FormatInfo,
    /// The region's width, height and depth in blocks.
    pub blocks: [u32; 3],
    /// Whether it is all that the image has.
    pub is_everything: bool,
    pub(super) aspect: Aspect,
    image_format: &'static FormatInfo,
    region: ImageRegion,
    extent: [u32; 3],
    level_extent: [u32; 3],
}

pub(super) fn level_extent(extent: vk::Extent3D, level: u32) -> [u32; 3] {
    [extent.width, extent.height, extent.depth].map(|side| (side >> level).max(1))
}

/// Each aspect that can be copied, the format that it is copied as, and what divides its size.
fn aspects(format: &FormatInfo) -> Vec<(Aspect, vk::Format, [u8; 2])> {
    if !format.planes.is_empty() {
        let planes = format.planes.iter().zip([Aspect::PLANE_0, Aspect::PLANE_1, Aspect::PLANE_2]);
        return planes.map(|(plane, aspect)| (aspect, plane.format, plane.divisors)).collect();
    }
    let apart = format.components.iter().map(|part| match (part.channel, part.bits) {
        (Channel::D, 16) => Some((Aspect::DEPTH, vk::Format::D16_UNORM, [1; 2])),
        (Channel::D, 24) => Some((Aspect::DEPTH, vk::Format::X8_D24_UNORM_PACK32, [1; 2])),
        (Channel::D, _) => Some((Aspect::DEPTH, vk::Format::D32_SFLOAT, [1; 2])),
        (Channel::S, _) => Some((Aspect::STENCIL, vk::Format::S8_UINT, [1; 2])),
        _ => None,
    });
    apart.collect::<Option<_>>().unwrap_or_else(|| vec![(Aspect::COLOR, format.format, [1; 2])])
}

impl ImageInfo {
    /// The bytes of a region, packed tightly.
    pub fn region_size(&self, region: &ImageRegion) -> Result<u64> {
        self.texels(region).map(|texels| texels.size())
    }

    /// Refuses a list of data that would leave a mip level undefined.
    #[doc(hidden)]
    pub fn check_level_count(&self, count: usize) -> Result<()> {
        let levels = self.mip_levels;
        require!(
            count == levels as usize,
            "the image has {levels} mip level(s), but data for {count} is given; give each level's"
        );
        Ok(())
    }

    #[doc(hidden)]
    pub fn texels(&self, region: &ImageRegion) -> Result<Texels> {
        let ImageRegion { mip_level, layer, layer_count, offset, .. } = *region;
        let unknown =
            || invalid!("the texels of format {} are of unknown size", self.format_name());
        let image_format = self.format_info().ok_or_else(unknown)?;
        let all = aspects(image_format);
        let is_named =
            |aspect| aspect == region.aspect || region.aspect.is_empty() && all.len() == 1;
        let Some(&(aspect, format, [across, down])) = all.iter().find(|one| is_named(one.0)) else {
            let names: Vec<_> = all.iter().map(|one| format!("{:?}", one.0)).collect();
            return Err(invalid!(
                "the aspect must be {} for format {}",
                names.join(" or ").to_lowercase(),
                self.format_name()
            ));
        };
        let format = FormatInfo::of(format).ok_or_else(unknown)?;
        let (levels, layers) = (self.mip_levels.min(u32::BITS), self.array_layers);
        require!(mip_level < levels, "there is no mip level {mip_level}: the image has {levels}");
        require!(
            layer_count > 0 && layer < layers && layer_count <= layers - layer,
            "{layer_count} layer(s) from layer {layer} are not among the image's {layers}"
        );
        let [width, height, depth] = level_extent(self.extent, mip_level);
        let whole = [width.div_ceil(across.into()), height.div_ceil(down.into()), depth];
        let rest = [0, 1, 2].map(|axis| whole[axis].saturating_sub(offset[axis]));
        let extent = region.extent.unwrap_or(rest);
        require!(
            (0..3).all(|axis| (1..=rest[axis]).contains(&extent[axis])),
            "extent {extent:?} at offset {offset:?} is empty or beyond mip level {mip_level}, whose \
             extent is {whole:?}"
        );
        let block = format.block_extent.map(u32::from);
        let blocks = [0, 1, 2].map(|axis| extent[axis].div_ceil(block[axis]));
        let is_everything = extent == whole && (all.len(), levels, layer_count) == (1, 1, layers);
        let texels = Texels {
            format,
            blocks,
            is_everything,
            aspect,
            image_format,
            region: *region,
            extent,
            level_extent: whole,
        };
        require!(
            texels.keeps_to([1; 3]),
            "extent {extent:?} at offset {offset:?} splits the blocks of format {}, which are \
             {block:?} texels",
            self.format_name()
        );
        let mut factors = blocks.into_iter().chain([layer_count, format.block_size.into()]);
        let size = factors.try_fold(1i64, |size, factor| size.checked_mul(factor.into()));
        size.map(|_| texels).ok_or_else(|| invalid!("extent {extent:?} is too large to copy"))
    }
}

impl Texels {
    /// The image's format, and the aspect if that is copied as another.
    pub fn format_name(&self) -> String {
        let name = self.image_format.name;
        match self.format.format == self.image_format.format {
            true => name.into(),
            false => format!("{name} ({})", format!("{:?}", self.aspect).to_lowercase()),
        }
    }

    pub(super) fn row_size(&self) -> u64 {
        u64::from(self.blocks[0]) * u64::from(self.format.block_size)
    }

    pub(super) fn slice_size(&self) -> u64 {
        self.row_size() * u64::from(self.blocks[1])
    }

    pub(super) fn layer_size(&self) -> u64 {
        self.slice_size() * u64::from(self.blocks[2])
    }

    pub(super) fn size(&self) -> u64 {
        self.layer_size() * u64::from(self.region.layer_count)
    }

    /// Refuses data of another size.
    pub(super) fn check_size(&self, size: u64) -> Result<()> {
        require!(
            size == self.size(),
            "expected {} bytes, not {size}, for {} layer(s) of extent {:?} in format {}",
            self.size(),
            self.region.layer_count,
            self.extent,
            self.format_name()
        );
        Ok(())
    }

    /// Refuses floating-point depth that the device need not hold
    /// (VUID-vkCmdCopyBufferToImage-pRegions-07931).
    pub(super) fn check_depth(&self, data: Strided, device: &Device) -> Result<()> {
        const UNRESTRICTED: &str = "VK_EXT_depth_range_unrestricted";
        if self.format.format != vk::Format::D32_SFLOAT || device.has(UNRESTRICTED) {
            return Ok(());
        }
        let mut piece = [0; 4096];
        for start in (0..data.size()).step_by(piece.len()) {
            let part = data.slice(start..data.size().min(start + piece.len() as u64));
            part.copy_to_slice(&mut piece);
            let words = piece[..part.size() as usize].as_chunks().0.iter();
            let mut depths = (start / 4..).zip(words.map(|&bytes| f32::from_ne_bytes(bytes)));
            if let Some((index, depth)) = depths.find(|(_, depth)| !(0.0..=1.0).contains(depth)) {
                return Err(invalid!(
                    "texel {index} has depth {depth:?}; keep depth from 0 to 1, or give the device \
                     {UNRESTRICTED}"
                ));
            }
        }
        Ok(())
    }

    /// Whether its sides lie on multiples of so many blocks, or on the level's. Only 0 is a
    /// multiple of 0.
    pub(super) fn keeps_to(&self, blocks: [u32; 3]) -> bool {
        (0..3).all(|axis| {
            let step = blocks[axis].saturating_mul(self.format.block_extent[axis].into());
            let (start, size) = (self.region.offset[axis], self.extent[axis]);
            start.is_multiple_of(step)
                && (size.is_multiple_of(step) || start + size == self.level_extent[axis])
        })
    }

    /// The copy for some of its bytes: whole layers, whole slices, or rows of one slice.
    pub(super) fn copy(&self, bytes: Range<u64>, buffer_offset: u64) -> vk::BufferImageCopy {
        let (mut offset, mut extent) = (self.region.offset, self.extent);
        let (layer, slice) = (self.layer_size(), self.slice_size());
        // Narrows an axis to the steps that the bytes reach, if they lie within one round of it.
        let mut narrow = |axis: usize, step: u64, round: u64| {
            if bytes.end - bytes.start < round {
                let block = u32::from(self.format.block_extent[axis]);
                let first = (bytes.start % round / step) as u32 * block;
                let count = (bytes.end - bytes.start).div_ceil(step) as u32 * block;
                (offset[axis], extent[axis]) =
                    (offset[axis] + first, count.min(extent[axis] - first));
            }
        };
        narrow(1, self.row_size(), slice);
        narrow(2, slice, layer);
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(self.aspect)
            .mip_level(self.region.mip_level)
            .base_array_layer(self.region.layer + (bytes.start / layer) as u32)
            .layer_count((bytes.end - bytes.start).div_ceil(layer) as u32);
        let ([x, y, z], [width, height, depth]) = (offset.map(|at| at as i32), extent);
        vk::BufferImageCopy::default()
            .buffer_offset(buffer_offset)
            .image_subresource(layers)
            .image_offset(vk::Offset3D { x, y, z })
            .image_extent(vk::Extent3D { width, height, depth })
    }
}
