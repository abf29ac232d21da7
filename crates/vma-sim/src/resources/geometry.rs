//! Where an image's texels lie in memory.
//!
//! Whatever the tiling, they lie packed tightly: by plane, then mip level, layer, slice and row.
//! Depth and stencil are separate planes. The padding of a profile's tiles all comes after them.

use ash::vk::{self, ImageAspectFlags as Aspect};
use vma_core::format::{Channel, Component, FormatInfo};

pub const MAX_EXTENT: u32 = 16384;
pub const MAX_EXTENT_3D: u32 = 2048;
pub const MAX_LAYERS: u32 = 2048;

#[derive(Clone, Copy)]
pub struct Plane {
    pub aspect: Aspect,
    pub block_bytes: u64,
    /// The width, height and depth of a block in texels.
    pub block: [u64; 3],
    /// How many times narrower and shorter than the image the plane is.
    subsampling: [u64; 2],
}

/// The planes of a format, or `None` if the registry does not have it.
pub fn planes(format: vk::Format) -> Option<Vec<Plane>> {
    let info = FormatInfo::of(format)?;
    let plane = |aspect, bytes: u8| Plane {
        aspect,
        block_bytes: bytes.into(),
        block: [1; 3],
        subsampling: [1, 1],
    };
    if !info.planes.is_empty() {
        let parts = info.planes.iter().zip([Aspect::PLANE_0, Aspect::PLANE_1, Aspect::PLANE_2]);
        let planes = parts.map(|(part, aspect)| {
            let bytes = FormatInfo::of(part.format)?.block_size;
            Some(Plane { subsampling: part.divisors.map(u64::from), ..plane(aspect, bytes) })
        });
        return planes.collect();
    }
    let depth_or_stencil = |component: &Component| match component.channel {
        // 24 bits of depth are copied as 32.
        Channel::D => Some(plane(Aspect::DEPTH, (component.bits / 8).next_power_of_two())),
        Channel::S => Some(plane(Aspect::STENCIL, 1)),
        _ => None,
    };
    Some(info.components.iter().map(depth_or_stencil).collect::<Option<_>>().unwrap_or_else(|| {
        vec![Plane {
            block: info.block_extent.map(u64::from),
            ..plane(Aspect::COLOR, info.block_size)
        }]
    }))
}

/// What an image of one type may be.
pub fn limits(image_type: vk::ImageType) -> Option<vk::ImageFormatProperties> {
    let (width, height, depth, max_array_layers) = match image_type {
        vk::ImageType::TYPE_1D => (MAX_EXTENT, 1, 1, MAX_LAYERS),
        vk::ImageType::TYPE_2D => (MAX_EXTENT, MAX_EXTENT, 1, MAX_LAYERS),
        vk::ImageType::TYPE_3D => (MAX_EXTENT_3D, MAX_EXTENT_3D, MAX_EXTENT_3D, 1),
        _ => return None,
    };
    let samples = if image_type == vk::ImageType::TYPE_2D { 0b1111 } else { 1 };
    Some(vk::ImageFormatProperties {
        max_extent: vk::Extent3D { width, height, depth },
        max_mip_levels: width.ilog2() + 1,
        max_array_layers,
        sample_counts: vk::SampleCountFlags::from_raw(samples),
        max_resource_size: 1 << 48,
    })
}

/// A box of bytes: `slices` of `rows` of `row_bytes`.
#[derive(Clone, Copy)]
pub struct Window {
    pub offset: u64,
    pub row_bytes: u64,
    pub rows: u64,
    pub slices: u64,
    pub row_pitch: u64,
    pub slice_pitch: u64,
}

impl Window {
    pub fn line(offset: u64, size: u64) -> Self {
        Self { offset, row_bytes: size, rows: 1, slices: 1, row_pitch: size, slice_pitch: size }
    }

    /// One past the last byte, if the window is not empty and that can be counted.
    pub fn end(&self) -> Option<u64> {
        let last_slice = self.slices.checked_sub(1)?.checked_mul(self.slice_pitch)?;
        let last_row = self.rows.checked_sub(1)?.checked_mul(self.row_pitch)?;
        let end =
            self.offset.checked_add(last_slice)?.checked_add(last_row)?.checked_add(self.row_bytes);
        end.filter(|_| self.row_bytes > 0)
    }

    pub fn row_offsets(self) -> impl Iterator<Item = u64> {
        (0..self.slices).flat_map(move |slice| {
            (0..self.rows)
                .map(move |row| self.offset + slice * self.slice_pitch + row * self.row_pitch)
        })
    }
}

/// The shape of a valid image. The limits keep all its arithmetic far from overflow.
pub struct Geometry {
    pub format: vk::Format,
    pub planes: Vec<Plane>,
    pub levels: u32,
    pub layers: u32,
    pub is_3d: bool,
    pub samples: u32,
    extent: [u32; 3],
}

impl Geometry {
    pub fn new(info: &vk::ImageCreateInfo) -> Result<Self, String> {
        let mut planes = planes(info.format)
            .ok_or_else(|| format!("format {:?} is not supported", info.format))?;
        let limits = limits(info.image_type).ok_or("the image type is unknown")?;
        let (size, most) = (info.extent, limits.max_extent);
        let longest = size.width.max(size.height).max(size.depth).max(1);
        for (name, value, most) in [
            ("width", size.width, most.width),
            ("height", size.height, most.height),
            ("depth", size.depth, most.depth),
            ("mipLevels", info.mip_levels, longest.ilog2() + 1),
            ("arrayLayers", info.array_layers, limits.max_array_layers),
        ] {
            if !(1..=most).contains(&value) {
                return Err(format!("{name} {value} is outside 1 to {most}"));
            }
        }
        let samples = info.samples.as_raw();
        if !samples.is_power_of_two() || !limits.sample_counts.contains(info.samples) {
            return Err(format!("{samples} samples are not supported"));
        }
        if info.flags.contains(vk::ImageCreateFlags::DISJOINT) {
            return Err("disjoint images are not supported".into());
        }
        for plane in &mut planes {
            plane.block_bytes *= u64::from(samples);
        }
        Ok(Self {
            format: info.format,
            planes,
            levels: info.mip_levels,
            layers: info.array_layers,
            samples,
            is_3d: info.image_type == vk::ImageType::TYPE_3D,
            extent: [size.width, size.height, size.depth],
        })
    }

    /// The indexes of the planes that an aspect mask selects.
    pub fn select(&self, mask: Aspect) -> Vec<usize> {
        let depth_stencil = Aspect::DEPTH | Aspect::STENCIL;
        let selected = |aspect: Aspect| {
            mask.contains(aspect)
                || (mask.contains(Aspect::COLOR) && !depth_stencil.contains(aspect))
        };
        (0..self.planes.len()).filter(|&index| selected(self.planes[index].aspect)).collect()
    }

    /// As plane, level and layer; none if the range reaches outside.
    pub fn subresources(&self, range: &vk::ImageSubresourceRange) -> Vec<(usize, u32, u32)> {
        let levels = span(range.base_mip_level, range.level_count, self.levels).unwrap_or_default();
        let layers =
            span(range.base_array_layer, range.layer_count, self.layers).unwrap_or_default();
        let mut all = Vec::new();
        for plane in self.select(range.aspect_mask) {
            for level in levels.clone() {
                all.extend(layers.clone().map(|layer| (plane, level, layer)));
            }
        }
        all
    }

    pub fn texels(&self, plane: usize, level: u32) -> [u64; 3] {
        let [width, height, depth] = self.extent.map(|length| u64::from(length >> level).max(1));
        let [across, down] = self.planes[plane].subsampling;
        [width.div_ceil(across), height.div_ceil(down), depth]
    }

    /// The row pitch, slice pitch and layer size of one level.
    pub fn pitches(&self, plane: usize, level: u32) -> [u64; 3] {
        let ([width, height, depth], plane) = (self.texels(plane, level), self.planes[plane]);
        let row = width.div_ceil(plane.block[0]) * plane.block_bytes;
        let slice = row * height.div_ceil(plane.block[1]);
        [row, slice, slice * depth.div_ceil(plane.block[2])]
    }

    /// The bytes of the first `count` levels, counting through the planes.
    fn bytes_before(&self, count: usize) -> u64 {
        let levels = self.levels as usize;
        let layer_bytes = |index| self.pitches(index / levels, (index % levels) as u32)[2];
        (0..count).map(layer_bytes).sum::<u64>() * u64::from(self.layers)
    }

    pub fn size(&self) -> u64 {
        self.bytes_before(self.planes.len() * self.levels as usize)
    }

    /// The size with each level padded to tiles that are as square as they can be.
    pub fn tiled_size(&self, tile_bytes: u64) -> u64 {
        let mut layer = 0;
        for (index, plane) in self.planes.iter().enumerate() {
            let blocks = (tile_bytes / plane.block_bytes).max(1).ilog2();
            let (across, down) = (1 << blocks.div_ceil(2), 1 << (blocks / 2));
            for level in 0..self.levels {
                let texels = self.texels(index, level);
                let [width, height, depth] = [0, 1, 2].map(|i| texels[i].div_ceil(plane.block[i]));
                let tiles = width.div_ceil(across) * height.div_ceil(down) * depth;
                layer += tiles * tile_bytes.max(plane.block_bytes);
                // The smaller levels fit in the same tile.
                if 2 * width <= across && 2 * height <= down {
                    break;
                }
            }
        }
        layer * u64::from(self.layers)
    }

    /// The offset and size of one subresource.
    pub fn subresource(&self, plane: usize, level: u32, layer: u32) -> (u64, u64) {
        let size = self.pitches(plane, level)[2];
        let start = self.bytes_before(plane * self.levels as usize + level as usize);
        (start + size * u64::from(layer), size)
    }

    /// The bytes of a copy's region, if that lies inside the image and on block boundaries.
    pub fn window(
        &self,
        plane: usize,
        layers: &vk::ImageSubresourceLayers,
        offset: vk::Offset3D,
        extent: [u64; 3],
    ) -> Option<Window> {
        let level = layers.mip_level;
        let layer_count =
            span(layers.base_array_layer, layers.layer_count, self.layers)?.len() as u64;
        span(level, 1, self.levels)?;
        let Plane { block_bytes, block: [across, down, deep], .. } = self.planes[plane];
        let [x, y, z] = [offset.x, offset.y, offset.z].map(|at| u64::try_from(at).ok());
        let (start, size) = ([x?, y?, z?], self.texels(plane, level));
        for (axis, block) in [across, down, deep].into_iter().enumerate() {
            let end = start[axis] + extent[axis];
            let whole = start[axis].is_multiple_of(block)
                && (end.is_multiple_of(block) || end == size[axis]);
            if extent[axis] == 0 || end > size[axis].next_multiple_of(block) || !whole {
                return None;
            }
        }
        let [row_pitch, slice_pitch, _] = self.pitches(plane, level);
        let (base, _) = self.subresource(plane, level, layers.base_array_layer);
        Some(Window {
            offset: base
                + start[2] / deep * slice_pitch
                + start[1] / down * row_pitch
                + start[0] / across * block_bytes,
            row_bytes: extent[0].div_ceil(across) * block_bytes,
            rows: extent[1].div_ceil(down),
            // An image has depth or layers, never both, so one pitch serves either.
            slices: extent[2].div_ceil(deep) * layer_count,
            row_pitch,
            slice_pitch,
        })
    }
}

/// A non-empty run of levels or layers out of `total`; a count of `u32::MAX` means the rest.
pub fn span(first: u32, count: u32, total: u32) -> Option<std::ops::Range<u32>> {
    let end = if count == u32::MAX { total } else { first.checked_add(count)? };
    (first < end && end <= total).then_some(first..end)
}
