//! What a batch's calls are turned into.

use std::ops::Range;

use ash::vk::{self, ImageLayout as Layout};

use super::texels::level_extent;
use crate::device::{ImageInfo, Transition};
use crate::handles::PoolId;
use crate::pool::Table;

/// Bytes of one memory object.
pub(super) type Place = (vk::DeviceMemory, Range<u64>);

/// Where some bytes begin.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub buffer: vk::Buffer,
    pub offset: u64,
    /// The same in memory; `None` for staging and for moves, of which no two commands share a byte.
    pub place: Option<(vk::DeviceMemory, u64)>,
}

impl Span {
    pub fn after(self, bytes: u64) -> Self {
        let place = self.place.map(|(memory, offset)| (memory, offset + bytes));
        Self { offset: self.offset + bytes, place, ..self }
    }
}

/// An image that a batch has pinned.
#[derive(Clone, Debug)]
pub(super) struct PinnedImage {
    pub pool: PoolId,
    pub key: u32,
    pub handle: vk::Image,
    pub whole: vk::ImageSubresourceRange,
    pub place: Place,
    pub is_aliased: bool,
    pub is_compressed: bool,
    /// What it is taken to be in while its layout is unknown.
    pub initial_layout: Layout,
    /// What it is left in if it has no layout to go back to.
    pub usual_layout: Layout,
}

#[derive(Debug)]
pub(super) enum Work {
    Write(vk::Buffer, vk::BufferImageCopy),
    Read(vk::Buffer, vk::BufferImageCopy),
    Mipmaps(vk::Extent3D, vk::Filter),
    Transition,
}

#[derive(Debug)]
pub(super) enum Command {
    Copy { from: Span, to: Span, size: u64 },
    CopyImage(Box<ImageCopy>),
    Fill { to: Span, size: u64, word: u32 },
    Image { image: Box<PinnedImage>, work: Work, ends_in: Option<Layout> },
}

impl PinnedImage {
    /// Looks at or changes the layout in its record, which is gone only once the allocator is closed.
    pub fn with_layout<R>(
        &self,
        pools: &Table,
        call: impl FnOnce(&mut Option<Layout>) -> R,
    ) -> Option<R> {
        pools
            .pool(self.pool)
            .ok()
            .map(|mut pool| call(&mut pool.resources[self.key as usize].layout))
    }
}

/// Every level and layer of an image in `layout`, into a new image that ends in the same layout.
#[derive(Debug)]
pub(super) struct ImageCopy {
    pub from: vk::Image,
    pub to: vk::Image,
    pub layout: Layout,
    pub info: ImageInfo,
}

impl ImageCopy {
    /// Both images' ways into the transfer layouts.
    pub fn transitions(&self) -> [Transition; 2] {
        let range = self.info.whole();
        [
            Transition {
                image: self.from,
                range,
                from: self.layout,
                to: Layout::TRANSFER_SRC_OPTIMAL,
            },
            Transition {
                image: self.to,
                range,
                from: Layout::UNDEFINED,
                to: Layout::TRANSFER_DST_OPTIMAL,
            },
        ]
    }

    pub fn regions(&self) -> Vec<vk::ImageCopy> {
        let level = |level| {
            let layers = vk::ImageSubresourceLayers::default()
                .aspect_mask(self.info.aspects())
                .mip_level(level)
                .layer_count(self.info.array_layers);
            let [width, height, depth] = level_extent(self.info.extent, level);
            vk::ImageCopy::default()
                .src_subresource(layers)
                .dst_subresource(layers)
                .extent(vk::Extent3D { width, height, depth })
        };
        (0..self.info.mip_levels).map(level).collect()
    }
}
