//! A batch's commands, and how they are recorded: in groups that need no barrier within them.
//!
//! An image's layout is looked up only here, so a batch that waits to be submitted assumes nothing
//! that other transfers could change. The whole image always changes layout together.

use std::collections::BTreeMap;

use ash::vk::{self, ImageLayout as Layout};

use super::command::{Command, PinnedImage, Work};
use super::hazards::Hazards;
use crate::device::{Encoder, Transition, can_enter};
use crate::pool::Table;
use crate::submission::{Change, Layouts};

/// An image's way through a sequence.
pub(super) struct LayoutPath<'a> {
    image: &'a PinnedImage,
    from: Layout,
    now: Layout,
    ends_in: Layout,
}

impl LayoutPath<'_> {
    fn go_to(&mut self, to: Layout) -> Transition {
        let from = std::mem::replace(&mut self.now, to);
        Transition { image: self.image.handle, range: self.image.whole, from, to }
    }
}

/// When a command buffer runs, which decides what layout it finds an image in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Runs {
    /// It is about to be submitted.
    Next,
    /// Its batch submits it later, after the open batches that came first or without them.
    Later,
    /// The caller submits it, in the order of recording.
    ByCaller,
}

pub(super) struct Sequence<'a> {
    pub pools: &'a Table,
    pub encoder: Encoder<'a>,
    pub runs: Runs,
    pub layouts: &'a mut Layouts,
    pub batch: usize,
    pub paths: BTreeMap<vk::Image, LayoutPath<'a>>,
}

impl<'a> Sequence<'a> {
    /// Records commands in their order, after all earlier work and before all later work.
    pub fn record(mut self, commands: &'a [Command]) {
        // An alias's last transition must not come after what is written over it.
        let is_alias =
            |one: &Command| matches!(one, Command::Image { image, .. } if image.is_aliased);
        for mut rest in commands.split_inclusive(is_alias) {
            while !rest.is_empty() {
                let mut hazards = Hazards::default();
                let count = rest.iter().take_while(|command| hazards.admit(command)).count();
                let group;
                (group, rest) = rest.split_at(count.max(1));
                self.record_group(group);
            }
            self.end();
        }
    }

    fn path(&mut self, image: &'a PinnedImage) -> &mut LayoutPath<'a> {
        self.paths.entry(image.handle).or_insert_with(|| {
            let found = image.with_layout(self.pools, |&mut tracked| {
                let own = self.layouts.changes(image.handle, tracked, self.batch).last();
                own.map(|change| change.to).or_else(|| match self.runs {
                    Runs::Next => self.layouts.on_queue(image.handle, tracked),
                    Runs::Later | Runs::ByCaller => tracked,
                })
            });
            let now = found.flatten().unwrap_or(image.initial_layout);
            LayoutPath {
                image,
                from: now,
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
        let of_moves = group.iter().flat_map(|command| match command {
            Command::CopyImage(copy) => Some(copy),
            _ => None,
        });
        encoder.barrier_to_transfers();
        encoder.transitions(
            transitions.into_iter().chain(of_moves.clone().flat_map(|copy| copy.transitions())),
        );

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
                Command::CopyImage(copy) => encoder.copy_image(copy.from, copy.to, &copy.regions()),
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
        encoder.transitions(of_moves.flat_map(|copy| {
            copy.transitions().map(|there| Transition { from: there.to, to: copy.layout, ..there })
        }));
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

    fn end(&mut self) {
        let paths = self.paths.values_mut();
        self.encoder.transitions(paths.map(|path| path.go_to(path.ends_in)));
        self.encoder.barrier_to_all();
        let (batch, is_callers) = (self.batch, self.runs == Runs::ByCaller);
        for LayoutPath { image, from, now: to, .. } in std::mem::take(&mut self.paths).into_values()
        {
            image.with_layout(self.pools, |tracked| {
                self.layouts.add(
                    image.handle,
                    tracked.replace(to),
                    Change { batch, from, to, is_callers },
                );
            });
        }
    }
}
