//! The regions of image copies: their rules, and the bytes that they stand for.

use ash::prelude::VkResult;
use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout, QueueFlags as Can};

use super::execution::{Bound, Execution};
use crate::driver::REFUSED;
use crate::resources::geometry::{Geometry, Plane, Window, span};

/// The two ends of a copy. The values are the usage bits, which buffers and images share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Source = 1,
    Destination = 2,
}

fn texels(extent: vk::Extent3D) -> [u64; 3] {
    [extent.width, extent.height, extent.depth].map(u64::from)
}

fn is_depth_or_stencil(aspects: Aspect) -> bool {
    aspects.intersects(Aspect::DEPTH | Aspect::STENCIL)
}

impl Execution<'_> {
    /// Whether a region that lies inside its image suits `minImageTransferGranularity`.
    fn is_granular(
        &self,
        geometry: &Geometry,
        (plane, level): (usize, u32),
        offset: vk::Offset3D,
        extent: [u64; 3],
    ) -> bool {
        let (start, size) = ([offset.x, offset.y, offset.z], geometry.texels(plane, level));
        (0..3).all(|axis| {
            let blocks = self.family().min_image_transfer_granularity[axis];
            let (step, start) =
                (u64::from(blocks) * geometry.planes[plane].block[axis], start[axis] as u64);
            // Only 0 is a multiple of 0, so a granularity of 0 leaves whole levels.
            start.is_multiple_of(step)
                && (extent[axis].is_multiple_of(step) || start + extent[axis] >= size[axis])
        })
    }

    /// Checks the region and the layout of one plane, and gives its bytes.
    pub fn image_window(
        &self,
        (bound, layout): (Bound, Layout),
        end: End,
        plane: usize,
        (layers, offset): (&vk::ImageSubresourceLayers, vk::Offset3D),
        extent: [u64; 3],
    ) -> VkResult<Window> {
        let (id, image) = (bound.id, self.image(bound)?);
        let window = image.geometry.window(plane, layers, offset, extent);
        let level = layers.mip_level;
        require!(
            self.call,
            window.is_some(),
            "{extent:?} texels at {offset:?} of level {level} are outside {id:?} or split a block"
        );
        check!(
            self.call,
            self.is_granular(&image.geometry, (plane, level), offset, extent),
            "{extent:?} texels at {offset:?} of {id:?} break the queue's minImageTransferGranularity"
        );
        let best = if end == End::Source {
            Layout::TRANSFER_SRC_OPTIMAL
        } else {
            Layout::TRANSFER_DST_OPTIMAL
        };
        check!(
            self.call,
            layout == best || layout == Layout::GENERAL,
            "layout {layout:?} does not suit a copy's {end:?}"
        );
        let mut layers = span(layers.base_array_layer, layers.layer_count, image.geometry.layers)
            .ok_or(REFUSED)?;
        layers.all(|layer| {
            let actual = image.layout((plane, level, layer));
            check!(self.call, actual == layout, "{id:?} is in layout {actual:?}, not {layout:?}")
        });
        window.ok_or(REFUSED)
    }

    pub fn image_to_image(
        &self,
        source: (Bound, Layout),
        target: (Bound, Layout),
        region: &vk::ImageCopy,
    ) -> VkResult<Vec<(Window, Window)>> {
        let (from, to) = (&self.image(source.0)?.geometry, &self.image(target.0)?.geometry);
        let from_planes = from.select(region.src_subresource.aspect_mask);
        let to_planes = to.select(region.dst_subresource.aspect_mask);
        let paired = !from_planes.is_empty() && from_planes.len() == to_planes.len();
        require!(self.call, paired, "the aspect masks do not select matching planes");
        require!(
            self.call,
            from.samples == to.samples,
            "the sample counts differ (srcImage-00136)"
        );
        let [reads_depth, writes_depth] = [region.src_subresource, region.dst_subresource]
            .map(|layers| is_depth_or_stencil(layers.aspect_mask));
        if !self.family().has_any(Can::GRAPHICS) {
            check!(
                self.call,
                from.samples == 1 || !(reads_depth || writes_depth),
                "multisampled depth or stencil needs a graphics queue (commandBuffer-12449)"
            );
            check!(
                self.call,
                reads_depth == writes_depth,
                "a copy between colour and depth or stencil needs a graphics queue (commandBuffer-10217)"
            );
        }
        let [width, height, depth] = texels(region.extent);
        // Between a 3D image and a layered one, the depth counts the layers of the latter.
        let depth_in =
            |is_3d: bool, other_is_3d: bool| if !is_3d && other_is_3d { 1 } else { depth };
        let pair = |(from_plane, to_plane): (usize, usize)| {
            let (a, b) = (from.planes[from_plane].block, to.planes[to_plane].block);
            let scaled = |length: u64, axis: usize| {
                if a == b { length } else { length.div_ceil(a[axis]) * b[axis] }
            };
            let extent = [width, height, depth_in(from.is_3d, to.is_3d)];
            let read = self.image_window(
                source,
                End::Source,
                from_plane,
                (&region.src_subresource, region.src_offset),
                extent,
            )?;
            let extent = [scaled(width, 0), scaled(height, 1), depth_in(to.is_3d, from.is_3d)];
            let write = self.image_window(
                target,
                End::Destination,
                to_plane,
                (&region.dst_subresource, region.dst_offset),
                extent,
            )?;
            let same = (read.row_bytes, read.rows, read.slices)
                == (write.row_bytes, write.rows, write.slices);
            require!(self.call, same, "the two ends differ in texel size or layer count");
            Ok((read, write))
        };
        from_planes.into_iter().zip(to_planes).map(pair).collect()
    }

    /// The region's bytes in the buffer, then in the image.
    pub fn buffer_and_image(
        &self,
        (bound, layout): (Bound, Layout),
        end: End,
        region: &vk::BufferImageCopy,
    ) -> VkResult<(Window, Window)> {
        let geometry = &self.image(bound)?.geometry;
        let planes = geometry.select(region.image_subresource.aspect_mask);
        require!(
            self.call,
            planes.len() == 1,
            "the aspect mask must select one plane of {:?}",
            bound.id
        );
        let extent = texels(region.image_extent);
        let in_image = self.image_window(
            (bound, layout),
            end,
            planes[0],
            (&region.image_subresource, region.image_offset),
            extent,
        )?;
        let Plane { block, block_bytes, .. } = geometry.planes[planes[0]];
        let (id, offset) = (bound.id, region.buffer_offset);
        require!(
            self.call,
            geometry.samples == 1,
            "multisampled {id:?} cannot be copied to or from a buffer (dstImage-07973)"
        );
        let is_depth = is_depth_or_stencil(region.image_subresource.aspect_mask);
        check!(
            self.call,
            !is_depth || self.family().has_any(Can::GRAPHICS),
            "copying depth or stencil to or from a buffer needs a graphics queue (commandBuffer-07739)"
        );
        let unit = if is_depth { 4 } else { block_bytes };
        check!(
            self.call,
            offset.is_multiple_of(unit),
            "bufferOffset {offset} is not a multiple of {unit} (dstImage-07975)"
        );
        check!(
            self.call,
            offset.is_multiple_of(4) || self.family().has_any(Can::GRAPHICS | Can::COMPUTE),
            "bufferOffset {offset} must be a multiple of 4 on a transfer queue (commandBuffer-07737)"
        );
        let or_tight = |length: u32, tight| if length == 0 { tight } else { u64::from(length) };
        let (width, height) = (
            or_tight(region.buffer_row_length, extent[0]),
            or_tight(region.buffer_image_height, extent[1]),
        );
        require!(
            self.call,
            width >= extent[0] && height >= extent[1],
            "the buffer's rows or slices are smaller than the region"
        );
        let row_pitch = width.div_ceil(block[0]) * block_bytes;
        let slice_pitch = row_pitch.saturating_mul(height.div_ceil(block[1]));
        Ok((Window { offset: region.buffer_offset, row_pitch, slice_pitch, ..in_image }, in_image))
    }
}
