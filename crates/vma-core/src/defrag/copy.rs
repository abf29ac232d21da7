//! Defragmentation that copies for the caller, on the host or on the device.
//!
//! A pass does all that can fail before it commits anything, so a failure loses no data.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;

use ash::vk::{self, Handle as _};

use super::route::{Route, Rules};
use super::run::{Copier, Run};
use super::{DefragmentOptions, DefragmentationError, DefragmentationResult, Quota, SkipReason};
use crate::allocator::Allocator;
use crate::device::{BufferCopy, Copies, ImageCopy, Shape};
use crate::error::{Error, Result, require};
use crate::handles::PoolId;
use crate::metadata::{Algorithm, Slot};
use crate::pool::{Hold, Pool};

/// A run, and the temporary things that its copies need.
#[derive(Debug)]
struct Job {
    run: Run,
    windows: Vec<(PoolId, vk::Buffer)>,
    /// Blocks that stay mapped from pass to pass, by pool index, key and serial.
    mapped: BTreeMap<(u32, u32, u32), PoolId>,
}

/// One copy on the host, between mapped blocks.
struct HostCopy {
    from: *mut u8,
    to: *mut u8,
    size: usize,
    overlaps: bool,
}

/// Copies that are in the caller's command buffer. Dropping this cancels them, which is safe only
/// if the command buffer is never submitted or has finished.
#[derive(Debug)]
#[must_use = "nothing moves until `finish` is called"]
pub struct RecordedDefragmentation(Job);

fn place(pool: &Pool, slot: Slot, size: u64) -> (u32, Range<u64>) {
    let node = pool.node(slot);
    (node.block, node.offset..node.offset + size)
}

impl Job {
    fn new(allocator: &Allocator, options: &DefragmentOptions, is_recorded: bool) -> Result<Self> {
        allocator.check_open()?;
        let table = &allocator.0.pools;
        let rules = Rules::new(options, allocator.device(), is_recorded)?;
        let listed = options.allocations.unwrap_or_default();
        require!(rules.allocations.len() == listed.len(), "an allocation is listed twice");
        let mut pools = rules.pools.clone();
        for &id in listed {
            let (pool, slot) = table.allocation(id)?;
            if pool.node(slot).is_placed() {
                pool.metadata.check_movable()?;
            }
            pools.push(id.pool);
        }
        rules.pools.iter().try_for_each(|&id| table.pool(id)?.metadata.check_movable())?;
        if rules.everywhere {
            pools.extend(
                table
                    .each()
                    .filter(|pool| pool.metadata.algorithm() == Algorithm::Tlsf)
                    .map(|pool| pool.id),
            );
        }
        pools.sort_by_key(|pool| pool.index);
        pools.dedup();

        let (mut skipped, mut movable) = (Vec::new(), Vec::new());
        for mut pool in pools.into_iter().filter_map(|id| table.pool(id).ok()) {
            let mut wanted: Vec<_> = pool.slots().collect();
            wanted.retain(|&slot| pool.is_owned(slot));
            wanted.retain(|&slot| rules.everywhere || rules.is_named(&pool, slot));
            for slot in wanted {
                let reason = match rules.route(&pool, slot) {
                    Ok(_) => pool.inspect_guard(slot)?.map(|_| SkipReason::Overrun),
                    Err(reason) => Some(reason),
                };
                skipped.extend(reason.map(|reason| (pool.id_of(slot), reason)));
            }
            movable.extend((pool.metadata.algorithm() == Algorithm::Tlsf).then_some(pool.id));
        }
        let copier = Copier::Library {
            rules,
            total: Quota::new(options.max_bytes, options.max_allocations),
            host: Quota::new(options.max_host_bytes, options.max_host_allocations),
            device: Quota::new(options.max_device_bytes, options.max_device_allocations),
        };
        let mut run = Run::new(allocator, movable, options.algorithm, copier);
        run.totals.skipped = skipped;
        Ok(Self { run, windows: Vec::new(), mapped: BTreeMap::new() })
    }

    /// Recreates the pass's resources at their destinations, and lists the device's copies.
    fn prepare(&mut self) -> Result<Copies> {
        let (mut copies, mut ranges) = (Copies::default(), Vec::new());
        let mut touched = BTreeMap::<_, (PoolId, Vec<Range<u64>>)>::new();
        self.run.each_flight(|pool, flight| {
            let (source, size) = (flight.source.slot, pool.metadata.size_of(flight.source.slot));
            pool.replace_resources(source, flight.reservation)?;
            if let Some(bound) = pool.owner(source)
                && let (Shape::Image(info), Some(to)) = (&bound.shape, bound.replacement)
            {
                if let Some(layout) =
                    bound.layout.filter(|&layout| layout != vk::ImageLayout::UNDEFINED)
                {
                    let (from, to) = (bound.handle.typed(), to.typed());
                    copies.images.push(ImageCopy { from, to, layout, info: (**info).clone() });
                }
            } else if flight.route == Route::Device {
                let ends = [source, flight.reservation].map(|slot| place(pool, slot, size));
                ranges.push(ends.map(|(block, range)| {
                    let (key, start) = ((pool.id.index, block), range.start);
                    touched.entry(key).or_insert((pool.id, Vec::new())).1.push(range);
                    (key, start, size)
                }));
            }
            Ok(())
        })?;
        let mut windows = BTreeMap::new();
        for (key, (id, ranges)) in touched {
            let mut pool = self.run.allocator.0.pools.pool(id)?;
            let mut open = |range: Range<u64>| {
                let window = pool.open_window(key.1, range.clone())?;
                self.windows.push((id, window.0));
                windows.insert((key, range.start), window);
                Ok(())
            };
            // One buffer for the block, unless the device has none so large to bind there.
            let span = ranges.iter().cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
            match span.map_or(Ok(()), &mut open) {
                Err(Error::State(_)) => ranges.into_iter().try_for_each(open)?,
                outcome => outcome?,
            }
        }
        let window = |block, offset| {
            windows.range(..=(block, offset)).next_back().map(|found| *found.1).unwrap_or_default()
        };
        ranges.sort_unstable();
        copies.buffers.extend(ranges.into_iter().map(
            |[(source, from, size), (destination, to, _)]| {
                let (source, destination) = (window(source, from), window(destination, to));
                let region = vk::BufferCopy {
                    src_offset: from - source.1,
                    dst_offset: to - destination.1,
                    size,
                };
                BufferCopy { from: source.0, to: destination.0, region }
            },
        ));
        Ok(copies)
    }

    /// Makes the host's copies once the device's are done, and commits the pass.
    fn complete(&mut self) -> Result<()> {
        self.close_windows();
        let (mut copies, mut stale, mut written) = (Vec::new(), Vec::new(), Vec::new());
        self.run.each_flight(|pool, flight| {
            let (source, reservation) = (flight.source.slot, flight.reservation);
            if flight.route == Route::Device && !pool.needs_flushing() {
                return Ok(());
            }
            for block in [source, reservation].map(|slot| pool.node(slot).block) {
                let key = (pool.id.index, block, pool.blocks[block as usize].serial);
                if let Entry::Vacant(entry) = self.mapped.entry(key) {
                    pool.hold(block, Hold::Temporary)?;
                    entry.insert(pool.id);
                }
            }
            // With its margin, so that an overrun is still found after the move.
            let size = pool.node(source).size;
            if flight.route == Route::Device {
                stale.extend(pool.atoms(reservation, 0..size));
            } else {
                stale.extend(pool.atoms(source, 0..size));
                written.extend(pool.atoms(reservation, 0..size));
                let (from, to) = (pool.address(source), pool.address(reservation));
                copies.push(HostCopy {
                    from,
                    to,
                    size: size as usize,
                    overlaps: pool.overlaps(source, reservation),
                });
            }
            Ok(())
        })?;
        let device = self.run.allocator.device();
        device.invalidate(&stale)?;
        // SAFETY: both ends are in held blocks, which the gate keeps from closing. The source is
        // marked so that nothing else uses it, and no one else knows of the destination.
        copies.iter().for_each(|copy| unsafe { copy.to.copy_from(copy.from, copy.size) });
        device.flush(&written).inspect_err(|_| {
            let overwritten = copies.iter().filter(|copy| copy.overlaps);
            // SAFETY: as above. This restores the sources that their own copies reached into.
            overwritten.for_each(|copy| unsafe { copy.from.copy_from(copy.to, copy.size) });
        })?;
        self.run.end_pass();
        Ok(())
    }

    fn close_windows(&mut self) {
        for (id, window) in self.windows.drain(..).rev() {
            if let Ok(mut pool) = self.run.allocator.0.pools.pool(id) {
                pool.close_window(window);
            }
        }
    }

    /// Runs passes until none is left, with device copies on our own queue.
    fn run_to_end(&mut self) -> Result<()> {
        while self.run.begin_pass(&mut || false)? {
            let copies = self.prepare()?;
            if !copies.is_empty() {
                self.run.allocator.device().submit(&copies)?;
            }
            self.complete()?;
        }
        Ok(())
    }

    fn conclude(self, outcome: Result<()>) -> Result<DefragmentationResult, DefragmentationError> {
        let result = self.run.result();
        match outcome {
            Ok(()) => Ok(result),
            Err(error) => Err(DefragmentationError {
                error,
                partial: Box::new(DefragmentationResult { complete: false, ..result }),
            }),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.close_windows();
        for (&(_, key, serial), &id) in &self.mapped {
            // A block that has been released took its mapping with it.
            if let Ok(mut pool) = self.run.allocator.0.pools.pool(id)
                && pool.blocks.get(key as usize).is_some_and(|block| block.serial == serial)
            {
                pool.let_go(key, Hold::Temporary);
            }
        }
    }
}

impl Allocator {
    /// Moves allocations to release blocks, copies their contents, and recreates and rebinds the
    /// buffers and images that this allocator made on them.
    ///
    /// The device must not be using what may move. Afterwards, renew the views, descriptors and
    /// device addresses of what has moved, and recreate your own resources on it.
    pub fn defragment(
        &self,
        options: &DefragmentOptions,
    ) -> Result<DefragmentationResult, DefragmentationError> {
        let _open = self.0.gate.read();
        let mut job = Job::new(self, options, false)?;
        let outcome = job.run_to_end();
        job.conclude(outcome)
    }

    /// As [`defragment`](Self::defragment), with the device's copies recorded into `commands`.
    /// Submit that, wait for it, then call [`finish`](RecordedDefragmentation::finish).
    ///
    /// The recorded copies do not reuse the space that they vacate, so a second round may do more.
    ///
    /// # Safety
    ///
    /// `commands` must be a command buffer of this device that can copy and is recording, outside a
    /// render pass. It must have finished, or never run, by the time the result is used or dropped.
    pub unsafe fn record_defragmentation(
        &self,
        commands: vk::CommandBuffer,
        options: &DefragmentOptions,
    ) -> Result<RecordedDefragmentation> {
        require!(!commands.is_null(), "the command buffer is null");
        let _open = self.0.gate.read();
        let mut job = Job::new(self, options, true)?;
        job.run.begin_pass(&mut || false)?;
        let copies = job.prepare()?;
        if !copies.is_empty() {
            self.device().record(commands, &copies);
        }
        Ok(RecordedDefragmentation(job))
    }
}

impl RecordedDefragmentation {
    /// Makes the host's copies and commits all the moves. The command buffer must have finished.
    pub fn finish(self) -> Result<DefragmentationResult, DefragmentationError> {
        let allocator = self.0.run.allocator.clone();
        let _open = allocator.0.gate.read();
        let mut job = self.0;
        let outcome = job.complete().and_then(|()| {
            // The host can go on into the space that has just been vacated.
            if let Copier::Library { rules, .. } = &mut job.run.copier {
                (rules.has_device, rules.is_recorded) = (false, false);
            }
            job.run.restart();
            job.run_to_end()
        });
        job.conclude(outcome)
    }
}
