//! Where an image's texels lie in memory.
//!
//! Whatever the tiling, they are packed tightly: by plane, then mip level, layer, slice and row.
//! Depth and stencil are separate planes. A real driver pads, so its images are somewhat larger.

use ash::vk::{self, ImageAspectFlags as Aspect};

pub const MAX_EXTENT: u32 = 16384;
pub const MAX_EXTENT_3D: u32 = 2048;
pub const MAX_LAYERS: u32 = 2048;

#[derive(Clone, Copy)]
pub struct Plane {
    pub aspect: Aspect,
    pub block_bytes: u64,
    /// The width and height of a block in texels.
    pub block: [u64; 2],
    /// How many times narrower and shorter than the image the plane is.
    subsampling: [u64; 2],
}

/// The planes of a format, or `None` if the simulator does not know it.
pub fn planes(format: vk::Format) -> Option<Vec<Plane>> {
    const YCBCR: i32 = vk::Format::G8B8G8R8_422_UNORM.as_raw();
    #[rustfmt::skip]
    const ASTC: [[u64; 2]; 14] = [
        [4, 4], [5, 4], [5, 5], [6, 5], [6, 6], [8, 5], [8, 6],
        [8, 8], [10, 5], [10, 6], [10, 8], [10, 10], [12, 10], [12, 12],
    ];
    let plane =
        |aspect, block_bytes| Plane { aspect, block_bytes, block: [1, 1], subsampling: [1, 1] };
    let blocks = |bytes, block| vec![Plane { block, ..plane(Aspect::COLOR, bytes) }];
    let color = |bytes| blocks(bytes, [1, 1]);
    let stencil = plane(Aspect::STENCIL, 1);
    // Each bit depth has the same five: 4:2:0 and 4:2:2 in three planes and in two, then 4:4:4.
    let planar = |bytes, variant: i32| {
        let subsampling = [[2, 2], [2, 1], [1, 1]][variant as usize / 2];
        let luma = plane(Aspect::PLANE_0, bytes);
        let chroma = |aspect, bytes| Plane { subsampling, ..plane(aspect, bytes) };
        match variant % 2 {
            0 => vec![luma, chroma(Aspect::PLANE_1, bytes), chroma(Aspect::PLANE_2, bytes)],
            _ => vec![luma, chroma(Aspect::PLANE_1, 2 * bytes)],
        }
    };
    // Formats of one size are numbered in runs.
    Some(match format.as_raw() {
        1 | 9..=15 => color(1),
        2..=8 | 16..=22 | 70..=76 | 1_000_340_000 | 1_000_340_001 => color(2),
        23..=36 => color(3),
        37..=69 | 77..=83 | 98..=100 | 122 | 123 => color(4),
        84..=90 => color(6),
        91..=97 | 101..=103 | 110..=112 => color(8),
        104..=106 => color(12),
        107..=109 | 113..=115 => color(16),
        116..=118 => color(24),
        119..=121 => color(32),
        124 => vec![plane(Aspect::DEPTH, 2)],
        125 | 126 => vec![plane(Aspect::DEPTH, 4)],
        127 => vec![stencil],
        128 => vec![plane(Aspect::DEPTH, 2), stencil],
        129 | 130 => vec![plane(Aspect::DEPTH, 4), stencil],
        131..=134 | 139 | 140 | 147..=150 | 153 | 154 => blocks(8, [4, 4]),
        135..=138 | 141..=146 | 151 | 152 | 155 | 156 => blocks(16, [4, 4]),
        raw @ 157..=184 => blocks(16, ASTC[(raw as usize - 157) / 2]),
        raw => match raw.checked_sub(YCBCR)? {
            0 | 1 => blocks(4, [2, 1]),
            10 | 11 | 20 | 21 | 27 | 28 => blocks(8, [2, 1]),
            7 | 17 => color(2),
            8 | 18 => color(4),
            9 | 19 => color(8),
            index @ 2..=6 => planar(1, index - 2),
            index @ (12..=16 | 22..=26) => planar(2, index % 10 - 2),
            index @ 29..=33 => planar(2, index - 29),
            _ => return None,
        },
    })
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
    pub planes: Vec<Plane>,
    pub levels: u32,
    pub layers: u32,
    pub is_3d: bool,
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
            planes,
            levels: info.mip_levels,
            layers: info.array_layers,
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

    fn texels(&self, plane: usize, level: u32) -> [u64; 3] {
        let [width, height, depth] = self.extent.map(|length| u64::from(length >> level).max(1));
        let [across, down] = self.planes[plane].subsampling;
        [width.div_ceil(across), height.div_ceil(down), depth]
    }

    /// The row pitch, slice pitch and layer size of one level.
    fn pitches(&self, plane: usize, level: u32) -> [u64; 3] {
        let ([width, height, depth], plane) = (self.texels(plane, level), self.planes[plane]);
        let row = width.div_ceil(plane.block[0]) * plane.block_bytes;
        let slice = row * height.div_ceil(plane.block[1]);
        [row, slice, slice * depth]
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
        let Plane { block_bytes, block: [across, down], .. } = self.planes[plane];
        let [x, y, z] = [offset.x, offset.y, offset.z].map(|at| u64::try_from(at).ok());
        let (start, size) = ([x?, y?, z?], self.texels(plane, level));
        for (axis, block) in [across, down, 1].into_iter().enumerate() {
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
                + start[2] * slice_pitch
                + start[1] / down * row_pitch
                + start[0] / across * block_bytes,
            row_bytes: extent[0].div_ceil(across) * block_bytes,
            rows: extent[1].div_ceil(down),
            // An image has depth or layers, never both, so one pitch serves either.
            slices: extent[2] * layer_count,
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
