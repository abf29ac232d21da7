//! Defragmentation's copies on the device, and the windows that they need.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk::{self, ImageLayout as Layout};

use super::texels::level_extent;
use crate::allocator::Shared;
use crate::device::{Encoder, Handle, ImageInfo, Shape, Transition};
use crate::error::{Error, Result};
use crate::handles::PoolId;
use crate::metadata::Slot;
use crate::pool::{Pool, Table};
use crate::resource::ResourceRecord;
use crate::retire::PinnedRange;
use crate::submission::Progress;

#[derive(Debug)]
struct BufferCopy {
    from: vk::Buffer,
    to: vk::Buffer,
    region: vk::BufferCopy,
}

/// Every level and layer of an image in `layout`, into a new image that ends in the same layout.
#[derive(Debug)]
struct ImageCopy {
    from: vk::Image,
    to: vk::Image,
    layout: Layout,
    info: ImageInfo,
}

impl ImageCopy {
    /// Both images' ways into the transfer layouts.
    fn transitions(&self) -> [Transition; 2] {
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

    fn regions(&self) -> Vec<vk::ImageCopy> {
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

/// Copies that are independent: none writes what another reads or writes.
#[derive(Debug, Default)]
pub(crate) struct Copies {
    buffers: Vec<BufferCopy>,
    images: Vec<ImageCopy>,
}

impl Copies {
    pub fn is_empty(&self) -> bool {
        self.buffers.is_empty() && self.images.is_empty()
    }

    /// Records them after all earlier work and before all later work, the host's included. With
    /// no copies, that still lets the host see all that the device has written.
    pub fn record(&self, encoder: Encoder) {
        if !self.is_empty() {
            encoder.barrier_to_transfers();
        }
        encoder.transitions(self.images.iter().flat_map(ImageCopy::transitions));
        for run in self.buffers.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to)) {
            let regions: Vec<_> = run.iter().map(|copy| copy.region).collect();
            encoder.copy_buffer(run[0].from, run[0].to, &regions);
        }
        for copy in &self.images {
            encoder.copy_image(copy.from, copy.to, &copy.regions());
        }
        encoder.transitions(self.images.iter().flat_map(|copy| {
            copy.transitions().map(|there| Transition { from: there.to, to: copy.layout, ..there })
        }));
        encoder.barrier_to_all();
    }

    /// Runs them on the device's queue and waits. The caller holds `Shared::in_use`.
    pub fn run(&self, shared: &Shared) -> Result<()> {
        let (device, command_sets) = (&shared.heaps.device, &shared.submissions.command_sets);
        let command_set = command_sets.begin(device)?;
        self.record(device.encoder(command_set.commands));
        let outcome = device.submit(&[command_set]).and_then(|_| device.wait(command_set, None));
        command_sets.take_back(device, command_set, outcome.is_ok());
        let over = Progress::default();
        over.seal();
        shared.in_flight().complete(&over, None, |_| true);
        outcome.map(drop)
    }
}

/// A pool's index and a block's key.
type BlockKey = (u32, u32);
/// A block and an offset in it.
type Place = (BlockKey, u64);

/// The device's part of one pass, as it is gathered.
#[derive(Default)]
pub(crate) struct DeviceCopies {
    copies: Copies,
    /// The source, destination and size of each copy between windows.
    spans: Vec<(Place, Place, u64)>,
    touched: BTreeMap<BlockKey, (PoolId, Vec<(Range<u64>, Slot)>)>,
}

impl DeviceCopies {
    /// Copies the resource that an allocation was made for into its twin.
    pub fn add_resource(&mut self, record: &ResourceRecord, to: Handle) {
        match (&record.shape, record.layout) {
            (Shape::Buffer(info), _) => self.copies.buffers.push(BufferCopy {
                from: record.handle.typed(),
                to: to.typed(),
                region: vk::BufferCopy::default().size(info.size),
            }),
            (Shape::Image(_), None | Some(Layout::UNDEFINED)) => {}
            (Shape::Image(info), Some(layout)) => self.copies.images.push(ImageCopy {
                from: record.handle.typed(),
                to: to.typed(),
                layout,
                info: info.clone(),
            }),
        }
    }

    /// Copies an allocation's bytes through windows.
    pub fn add_bytes(&mut self, source: (&Pool, Slot), destination: (&Pool, Slot)) {
        let size = source.0.metadata.size_of(source.1);
        let [from, to] = [source, destination].map(|(pool, slot)| {
            let node = pool.node(slot);
            let key = (pool.id.index, node.block);
            let (_, ranges) = self.touched.entry(key).or_insert((pool.id, Vec::new()));
            ranges.push((node.offset..node.offset + size, slot));
            (key, node.offset)
        });
        self.spans.push((from, to, size));
    }

    /// Opens the windows, and lists each in `opened` at once, so that a failure leaks none.
    pub fn finish(mut self, pools: &Table, opened: &mut Vec<PinnedRange>) -> Result<Copies> {
        let mut windows = BTreeMap::new();
        for (key, (id, mut ranges)) in self.touched {
            let mut pool = pools.pool(id)?;
            ranges.sort_unstable_by_key(|range| range.0.start);
            let runs: Vec<_> = ranges.chunk_by(|a, b| pool.may_span(a.0.end..b.0.start)).collect();
            let mut open = |(range, slot): (Range<u64>, Slot)| {
                let (window, start, pinned) = pool.open_window(slot, range.clone())?;
                opened.push(pinned);
                windows.insert((key, range.start), (window, start));
                Ok(())
            };
            for run in runs {
                // One window for neighbours, unless the device has none so large to bind there.
                match open((run[0].0.start..run[run.len() - 1].0.end, run[0].1)) {
                    Err(Error::State(_)) => run.iter().cloned().try_for_each(&mut open)?,
                    outcome => outcome?,
                }
            }
        }
        let locate = |place: Place| {
            let found = windows.range(..=place).next_back().map(|found| *found.1);
            let (window, start) = found.unwrap_or_default();
            (window, place.1 - start)
        };
        self.spans.sort_unstable();
        self.copies.buffers.extend(self.spans.into_iter().map(|(from, to, size)| {
            let ((from, src_offset), (to, dst_offset)) = (locate(from), locate(to));
            BufferCopy { from, to, region: vk::BufferCopy { src_offset, dst_offset, size } }
        }));
        Ok(self.copies)
    }
}
