//! A batch's commands, and how they are recorded: in groups that need no barrier within them.
//!
//! An image's layout is looked up only here, so a batch that waits to be submitted assumes nothing
//! that other transfers could change. The whole image always changes layout together.

use std::collections::BTreeMap;

use ash::vk::{self, ImageLayout as Layout};

use super::hazards::{Hazards, Place};
use crate::allocator::Shared;
use crate::device::{Encoder, Transition, can_enter};
use crate::handles::PoolId;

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

/// An image that is engaged.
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

/// A change of an image's tracked layout, to be undone if its commands never run.
#[derive(Debug)]
pub(super) struct LayoutChange {
    image: (PoolId, u32),
    before: Option<Layout>,
    after: Layout,
}

impl LayoutChange {
    /// The image must still be engaged.
    pub fn undo(self, shared: &Shared) {
        if let Ok(mut pool) = shared.pools.pool(self.image.0) {
            let layout = &mut pool.resources[self.image.1 as usize].layout;
            if *layout == Some(self.after) {
                *layout = self.before;
            }
        }
    }
}

/// An image's way through a sequence.
struct LayoutPath<'a> {
    image: &'a PinnedImage,
    now: Layout,
    ends_in: Layout,
}

impl LayoutPath<'_> {
    fn go_to(&mut self, to: Layout) -> Transition {
        let from = std::mem::replace(&mut self.now, to);
        Transition { image: self.image.handle, range: self.image.whole, from, to }
    }
}

struct Sequence<'a> {
    shared: &'a Shared,
    encoder: Encoder<'a>,
    paths: BTreeMap<vk::Image, LayoutPath<'a>>,
}

/// Records commands in their order, after all earlier work and before all later work.
pub(super) fn record(
    shared: &Shared,
    target: vk::CommandBuffer,
    commands: &[Command],
    changes: &mut Vec<LayoutChange>,
) {
    let encoder = shared.heaps.device.encoder(target);
    // An alias's last transition must not come after what is written over it.
    let is_alias = |one: &Command| matches!(one, Command::Image { image, .. } if image.is_aliased);
    for commands in commands.split_inclusive(is_alias) {
        let mut sequence = Sequence { shared, encoder, paths: BTreeMap::new() };
        let mut rest = commands;
        while !rest.is_empty() {
            let mut hazards = Hazards::default();
            let count = rest.iter().take_while(|command| hazards.admit(command)).count();
            let group;
            (group, rest) = rest.split_at(count.max(1));
            sequence.record_group(group);
        }
        sequence.end(changes);
    }
}

impl<'a> Sequence<'a> {
    fn path(&mut self, image: &'a PinnedImage) -> &mut LayoutPath<'a> {
        self.paths.entry(image.handle).or_insert_with(|| {
            let pool = self.shared.pools.pool(image.pool).ok();
            let tracked = pool.and_then(|pool| pool.resources[image.key as usize].layout);
            let now = tracked.unwrap_or(image.initial_layout);
            LayoutPath {
                image,
                now,
                ends_in: if can_enter(now) { now } else { image.usual_layout },
            }
        })
    }

    fn record_group(&mut self, group: &'a [Command]) {
        let (encoder, mut transitions) = (self.encoder, Vec::new());
        for command in group {
            let Command::Image { image, work, ends_in } = command else { continue };
            let path = self.path(image);
            path.ends_in = ends_in.unwrap_or(path.ends_in);
            transitions.push(path.go_to(match work {
                Work::Write(..) | Work::Mipmaps(..) => Layout::TRANSFER_DST_OPTIMAL,
                Work::Read(..) => Layout::TRANSFER_SRC_OPTIMAL,
                Work::Transition => path.now,
            }));
        }
        encoder.barrier_to_transfers();
        encoder.transitions(transitions);

        let ends = |command: &Command| match command {
            Command::Copy { from, to, .. } => Some((from.buffer, to.buffer)),
            _ => None,
        };
        let region = |command: &Command| match *command {
            Command::Copy { from, to, size } => {
                Some(vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size })
            }
            _ => None,
        };
        let mut regions = Vec::new();
        for run in group.chunk_by(|a, b| ends(a).is_some() && ends(a) == ends(b)) {
            match &run[0] {
                Command::Copy { from, to, .. } => {
                    regions.clear();
                    regions.extend(run.iter().filter_map(region));
                    encoder.copy_buffer(from.buffer, to.buffer, &regions);
                }
                &Command::Fill { to, size, word } => {
                    encoder.fill_buffer(to.buffer, to.offset, size, word)
                }
                Command::Image { image, work, .. } => match *work {
                    Work::Write(from, region) => encoder.copy_to_image(from, image.handle, region),
                    Work::Read(to, region) => encoder.copy_from_image(image.handle, to, region),
                    Work::Mipmaps(extent, filter) => self.record_mipmaps(image, extent, filter),
                    Work::Transition => {}
                },
            }
        }
    }

    /// Each level becomes a source once it is written, so all end as sources.
    fn record_mipmaps(&mut self, image: &'a PinnedImage, extent: vk::Extent3D, filter: vk::Filter) {
        let (all, whole) = (self.path(image).go_to(Layout::TRANSFER_SRC_OPTIMAL), image.whole);
        let level = |level: u32| {
            let [x, y, z] = super::texels::level_extent(extent, level).map(|side| side as i32);
            let layers = vk::ImageSubresourceLayers::default().aspect_mask(whole.aspect_mask);
            let corners = [vk::Offset3D::default(), vk::Offset3D { x, y, z }];
            let is_3d = whole.layer_count == vk::REMAINING_ARRAY_LAYERS;
            (
                layers.mip_level(level).layer_count(if is_3d { 1 } else { whole.layer_count }),
                corners,
            )
        };
        for index in 0..whole.level_count {
            if index > 0 {
                let (src_subresource, src_offsets) = level(index - 1);
                let (dst_subresource, dst_offsets) = level(index);
                let blit =
                    vk::ImageBlit { src_subresource, src_offsets, dst_subresource, dst_offsets };
                self.encoder.blit(image.handle, blit, filter);
            }
            let range = whole.base_mip_level(index).level_count(1);
            self.encoder.transitions([Transition { range, ..all }]);
        }
    }

    fn end(mut self, changes: &mut Vec<LayoutChange>) {
        let paths = self.paths.values_mut();
        self.encoder.transitions(paths.map(|path| path.go_to(path.ends_in)));
        self.encoder.barrier_to_all();
        for LayoutPath { image, now, .. } in self.paths.into_values() {
            if let Ok(mut pool) = self.shared.pools.pool(image.pool) {
                let before = pool.resources[image.key as usize].layout.replace(now);
                changes.push(LayoutChange { image: (image.pool, image.key), before, after: now });
            }
        }
    }
}
