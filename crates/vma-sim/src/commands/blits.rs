//! `vkCmdBlitImage`, within one format and with no mirroring. Whatever the filter, each texel
//! becomes a copy of the nearest one.

use ash::prelude::VkResult;
use ash::vk::{self, FormatFeatureFlags as Can, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vma_core::format::{FormatInfo, Numeric};

use super::execution::{Bound, Execution};
use super::regions::End;
use super::{Command, record};
use crate::driver::Dispatch;
use crate::driver::arguments::array;
use crate::resources::geometry::Window;

/// What a format has of the features that blits need.
pub fn features(format: vk::Format) -> Can {
    let is_plain = |info: &&FormatInfo| info.compression.is_none() && info.chroma == 0;
    FormatInfo::of(format).filter(is_plain).map_or(Can::empty(), |info| {
        let is_integer = info
            .components
            .iter()
            .any(|part| matches!(part.numeric, Numeric::Uint | Numeric::Sint));
        let filter = if is_integer { Can::empty() } else { Can::SAMPLED_IMAGE_FILTER_LINEAR };
        Can::BLIT_SRC | Can::BLIT_DST | filter
    })
}

#[allow(clippy::too_many_arguments)]
pub extern "system" fn blit_image(
    commands: Dispatch,
    source: vk::Image,
    source_layout: Layout,
    target: vk::Image,
    target_layout: Layout,
    count: u32,
    regions: *const vk::ImageBlit,
    filter: vk::Filter,
) {
    // SAFETY: Vulkan requires `count` regions.
    let regions = unsafe { array(regions, count) }.to_vec();
    record(
        commands,
        Command::Blit((source, source_layout), (target, target_layout), regions, filter),
    );
}

fn extent([from, to]: [vk::Offset3D; 2]) -> [u64; 3] {
    [(from.x, to.x), (from.y, to.y), (from.z, to.z)]
        .map(|(from, to)| (i64::from(to) - i64::from(from)).max(0) as u64)
}

impl Execution<'_> {
    /// The bytes that each written texel is read from, and its own.
    pub fn blit(
        &self,
        source: (Bound, Layout),
        target: (Bound, Layout),
        region: &vk::ImageBlit,
        filter: vk::Filter,
    ) -> VkResult<Vec<(Window, Window)>> {
        let (from, to) = (&self.image(source.0)?.geometry, &self.image(target.0)?.geometry);
        let (call, format, aspects) = (&self.call, from.format, region.src_subresource.aspect_mask);
        require!(
            call,
            self.family().has_any(vk::QueueFlags::GRAPHICS),
            "a blit needs a graphics queue"
        );
        require!(call, format == to.format, "blits between formats are not simulated");
        require!(
            call,
            from.samples == 1 && to.samples == 1,
            "a blit takes one sample (srcImage-00233)"
        );
        require!(call, features(format).contains(Can::BLIT_SRC), "{format:?} cannot be blitted");
        check!(
            call,
            filter == vk::Filter::NEAREST
                || aspects == Aspect::COLOR
                    && features(format).contains(Can::SAMPLED_IMAGE_FILTER_LINEAR),
            "{format:?} cannot be filtered (srcImage-00232, filter-02001)"
        );
        require!(call, aspects == region.dst_subresource.aspect_mask, "the aspect masks differ");
        let (mut texels, sizes) =
            (Vec::new(), [region.src_offsets, region.dst_offsets].map(extent));
        for plane in from.select(aspects) {
            let corner = (&region.src_subresource, region.src_offsets[0]);
            let read = self.image_window(source, End::Source, plane, corner, sizes[0])?;
            let corner = (&region.dst_subresource, region.dst_offsets[0]);
            let write = self.image_window(target, End::Destination, plane, corner, sizes[1])?;
            require!(call, from.is_3d || read.slices == write.slices, "the layer counts differ");
            let bytes = from.planes[plane].block_bytes;
            let nearest = |at: u64, of: u64, among: u64| (2 * at + 1) * among / (2 * of);
            for (index, row) in (0..).zip(write.row_offsets()) {
                let start = read.offset
                    + nearest(index / write.rows, write.slices, read.slices) * read.slice_pitch
                    + nearest(index % write.rows, write.rows, read.rows) * read.row_pitch;
                texels.extend((0..sizes[1][0]).map(|x| {
                    let source = start + nearest(x, sizes[1][0], sizes[0][0]) * bytes;
                    (Window::line(source, bytes), Window::line(row + x * bytes, bytes))
                }));
            }
        }
        Ok(texels)
    }
}
