//! Turns the moves that the device makes into copy commands, and keeps the windows that they need.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk;

use crate::allocator::Table;
use crate::device::{BufferCopy, Copies, Handle, ImageCopy, Shape};
use crate::error::{Error, Result};
use crate::handles::PoolId;
use crate::metadata::Slot;
use crate::pool::{Bound, Pool};

/// A pool's index and a block's key.
type BlockKey = (u32, u32);
/// A block and an offset in it.
type Place = (BlockKey, u64);

/// The device's part of one pass, as it is gathered.
#[derive(Default)]
pub(super) struct DeviceCopies {
    copies: Copies,
    /// The source, destination and size of each copy between windows.
    spans: Vec<(Place, Place, u64)>,
    touched: BTreeMap<BlockKey, (PoolId, Vec<Range<u64>>)>,
}

impl DeviceCopies {
    /// Copies the resource that an allocation was made for into its twin.
    pub fn add_resource(&mut self, bound: &Bound, to: Handle) {
        match (&bound.shape, bound.layout) {
            (Shape::Buffer(info), _) => self.copies.buffers.push(BufferCopy {
                from: bound.handle.typed(),
                to: to.typed(),
                region: vk::BufferCopy::default().size(info.size),
            }),
            (Shape::Image(_), None | Some(vk::ImageLayout::UNDEFINED)) => {}
            (Shape::Image(info), Some(layout)) => self.copies.images.push(ImageCopy {
                from: bound.handle.typed(),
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
            ranges.push(node.offset..node.offset + size);
            (key, node.offset)
        });
        self.spans.push((from, to, size));
    }

    /// Opens the windows, and lists each in `opened` at once, so that a failure leaks none.
    pub fn finish(
        mut self,
        pools: &Table,
        opened: &mut Vec<(PoolId, vk::Buffer)>,
    ) -> Result<Copies> {
        let mut windows = BTreeMap::new();
        for (key, (id, mut ranges)) in self.touched {
            let mut pool = pools.pool(id)?;
            ranges.sort_unstable_by_key(|range| range.start);
            let runs: Vec<_> = ranges.chunk_by(|a, b| pool.may_span(a.end..b.start)).collect();
            let mut open = |range: Range<u64>| {
                let window = pool.open_window(key.1, range.clone())?;
                opened.push((id, window.0));
                windows.insert((key, range.start), window);
                Ok(())
            };
            for run in runs {
                // One window for neighbours, unless the device has none so large to bind there.
                match open(run[0].start..run[run.len() - 1].end) {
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
