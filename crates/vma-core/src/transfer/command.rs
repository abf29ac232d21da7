//! What a batch's calls are turned into.

use std::ops::Range;

use ash::vk::{self, ImageLayout as Layout};

use crate::handles::PoolId;
use crate::pool::Table;

/// Bytes of one memory object.
pub(super) type Place = (vk::DeviceMemory, Range<u64>);

/// Where some bytes begin.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub buffer: vk::Buffer,
    pub offset: u64,
    /// The same in memory; `None` for staging, of which no two commands share a byte.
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
