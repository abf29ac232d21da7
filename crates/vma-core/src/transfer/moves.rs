//! A batch's calls for moves. No two of their copies may share a byte.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use ash::vk::{self, ImageLayout as Layout};

use super::batch::Batch;
use super::command::{Command, ImageCopy, Span};
use crate::device::Shape;
use crate::error::{Error, Result};
use crate::handles::PoolId;
use crate::metadata::{Node, Slot};
use crate::pool::{Pool, ResourceRecord};
use crate::retire::PinnedRange;

/// The bytes of an allocation that a move reads or writes.
#[derive(Clone, Debug)]
pub(crate) struct End {
    pool: PoolId,
    slot: Slot,
    block: u32,
    range: Range<u64>,
}

impl End {
    pub fn new(pool: &Pool, slot: Slot, size: u64) -> Self {
        let Node { block, offset, .. } = *pool.node(slot);
        Self { pool: pool.id, slot, block, range: offset..offset + size }
    }

    fn key(&self) -> (u32, u32, u64) {
        (self.pool.index, self.block, self.range.start)
    }
}

impl Batch {
    /// Copies a resource into its twin.
    pub(crate) fn copy_resource(&mut self, from: &ResourceRecord, to: &ResourceRecord) {
        let whole = |record: &ResourceRecord| Span {
            buffer: record.handle.typed(),
            offset: 0,
            place: None,
        };
        self.commands.extend(match (&from.shape, from.layout) {
            (Shape::Buffer(info), _) => Some(Command::Copy {
                from: whole(from),
                to: whole(to),
                size: info.size.min(to.buffer_size()),
            }),
            (Shape::Image(_), None | Some(Layout::UNDEFINED)) => None,
            (Shape::Image(info), Some(layout)) => {
                let (from, to) = (from.handle.typed(), to.handle.typed());
                Some(Command::CopyImage(Box::new(ImageCopy {
                    from,
                    to,
                    layout,
                    info: info.clone(),
                })))
            }
        });
    }

    /// Copies each first range to the second, through windows.
    pub(crate) fn copy_ranges(&mut self, mut copies: Vec<[End; 2]>) -> Result<()> {
        let (allocator, mut windows) = (self.allocator.clone(), BTreeMap::new());
        let mut ends = copies.concat();
        ends.sort_unstable_by_key(End::key);
        for ends in ends.chunk_by(|a, b| (a.pool, a.block) == (b.pool, b.block)) {
            let mut pool = allocator.0.pools.pool(ends[0].pool)?;
            let runs: Vec<_> =
                ends.chunk_by(|a, b| pool.may_span(a.range.end..b.range.start)).collect();
            let mut open = |run: &[End]| {
                let range = run[0].range.start..run[run.len() - 1].range.end;
                let (window, start, pinned) = pool.open_window(run[0].slot, range)?;
                self.call_pins.push(pinned);
                windows.insert(run[0].key(), (window, start));
                Ok(())
            };
            for run in runs {
                // One window for neighbours, unless the device has none so large to bind there.
                match open(run) {
                    Err(Error::State(_)) => run.chunks(1).try_for_each(&mut open)?,
                    outcome => outcome?,
                }
            }
        }
        let span = |end: &End| {
            let found = windows.range(..=end.key()).next_back().map(|found| *found.1);
            let (buffer, start): (vk::Buffer, u64) = found.unwrap_or_default();
            Span { buffer, offset: end.range.start - start, place: None }
        };
        copies.sort_unstable_by_key(|[from, _]| from.key());
        self.commands.extend(copies.iter().map(|[from, to]| Command::Copy {
            from: span(from),
            to: span(to),
            size: from.range.end - from.range.start,
        }));
        Ok(())
    }

    /// Lets the host see all that the device has written before, even if it copies nothing.
    pub(crate) fn barrier_to_host(&mut self) -> Result<()> {
        if self.commands.is_empty() {
            let commands = self.target()?;
            self.allocator.device().encoder(commands).barrier_to_all();
        }
        Ok(())
    }

    pub(crate) fn keep(&mut self, range: PinnedRange) {
        self.call_pins.push(range);
    }

    /// Submits it within its one call, even with no copy, and returns the submission's number.
    pub(crate) fn submit_moves(&mut self) -> Result<u64> {
        self.barrier_to_host()?;
        self.pins.append(&mut self.call_pins);
        self.submit_next(true).map(|()| self.progress.last_serial.load(SeqCst))
    }
}
