//! Defragmentation that copies for the caller, on the host or on the device.
//!
//! A pass does all that can fail before it commits anything, so a failure loses no data.

use std::collections::btree_map::{BTreeMap, Entry};

use ash::vk::{self, Handle as _};

use super::migration::Migration;
use super::options::{
    DefragmentOptions, DefragmentationError, DefragmentationResult, MoveOperation, SkipReason,
};
use super::plan::Quota;
use super::run::{Copier, Flight, Run};
use crate::allocator::Allocator;
use crate::device::{Device, Families, Group};
use crate::error::{Result, require};
use crate::handles::PoolId;
use crate::mapping::MapReason;
use crate::metadata::{Algorithm, Slot};
use crate::pool::Pool;
use crate::relocate::{Route, Rules};
use crate::retire::PinnedRange;
use crate::transfer::{Copies, DeviceCopies};

/// The work since the caller was last asked whether to stop.
#[derive(Debug, Default)]
pub(super) struct Step {
    moves: u64,
    bytes: u64,
}

impl Step {
    const MOVES: u64 = 1024;
    const BYTES: u64 = 64 << 20;

    pub fn count(&mut self, size: u64) {
        (self.moves, self.bytes) = (self.moves + 1, self.bytes.saturating_add(size));
    }

    pub fn is_over(&self) -> bool {
        self.moves >= Self::MOVES || self.bytes >= Self::BYTES
    }
}

/// A run, and the temporary things that its copies need.
#[derive(Debug)]
pub(super) struct Job {
    pub run: Run,
    pub migration: Migration,
    /// Recorded moves that wait for a later step to commit them, each with its size; last first.
    waiting: Vec<(Flight, u64)>,
    /// Whether a barrier has let the host see what the device wrote before the run.
    host_sees_all: bool,
    pub windows: Vec<PinnedRange>,
    mapped: Mapped,
}

/// Blocks that stay mapped from pass to pass, by pool index, key and serial.
type Mapped = BTreeMap<(u32, u32, u32), PoolId>;

fn keep_mapped(mapped: &mut Mapped, pool: &mut Pool, slot: Slot) -> Result<()> {
    let key = pool.node(slot).block;
    if let Entry::Vacant(entry) = mapped.entry((pool.id.index, key, pool.block_of(slot).serial)) {
        pool.hold_mapping(key, MapReason::Temporary)?;
        entry.insert(pool.id);
    }
    Ok(())
}

/// One copy on the host, between mapped blocks.
pub(super) struct HostCopy {
    pub from: *mut u8,
    pub to: *mut u8,
    pub size: usize,
    pub overlaps: bool,
}

/// The host's part of one pass.
#[derive(Default)]
pub(super) struct HostCopies {
    pub copies: Vec<HostCopy>,
    /// What to invalidate before them, and to flush afterwards.
    pub stale: Vec<vk::MappedMemoryRange<'static>>,
    pub written: Vec<vk::MappedMemoryRange<'static>>,
}

impl HostCopies {
    /// # Safety
    ///
    /// Both ends of each copy must stay valid, and nothing else may use them meanwhile.
    pub unsafe fn make(&self, device: &Device) -> Result<()> {
        device.invalidate(&self.stale)?;
        // SAFETY: the caller's promise.
        self.copies.iter().for_each(|copy| unsafe { copy.to.copy_from(copy.from, copy.size) });
        device.flush(&self.written).inspect_err(|_| {
            let overwritten = self.copies.iter().filter(|copy| copy.overlaps);
            // SAFETY: as above. This restores the sources that their own copies reached into.
            overwritten.for_each(|copy| unsafe { copy.from.copy_from(copy.to, copy.size) });
        })
    }
}

/// Copies that are in the caller's command buffer. Dropping this cancels them, which is safe only
/// if the command buffer is never submitted or has finished.
#[derive(Debug)]
#[must_use = "nothing moves until `finish` is called"]
pub struct RecordedDefragmentation(Job);

impl Job {
    fn new(allocator: &Allocator, options: &DefragmentOptions, is_recorded: bool) -> Result<Self> {
        allocator.check_open()?;
        allocator.0.in_flight().wait_for_all();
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
            pools.push(pool.id);
        }
        for &id in &rules.pools {
            table.pool(id)?.metadata.check_movable()?;
        }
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

        let (mut skipped, mut movable, mut migration) =
            (Vec::new(), Vec::new(), Migration::default());
        for mut pool in pools.into_iter().filter_map(|id| table.pool(id).ok()) {
            let mut wanted: Vec<_> = pool.slots().collect();
            wanted.retain(|&slot| pool.is_owned(slot));
            wanted.retain(|&slot| rules.everywhere || rules.is_named(&pool, slot));
            for slot in wanted {
                let mut reason = match rules.route(&pool, slot) {
                    Ok(_) => pool.inspect_guard(slot)?.map(|_| SkipReason::Overrun),
                    Err(reason) => Some(reason),
                };
                if options.migrate {
                    match super::migration::routes(allocator, &rules, &pool, slot) {
                        Ok(routes) if routes.is_empty() => {}
                        Ok(_) => migration.add(&pool, slot),
                        Err(why) => reason = Some(why),
                    }
                }
                skipped.extend(reason.map(|reason| (pool.public_id(slot), reason)));
            }
            movable.extend((pool.metadata.algorithm() == Algorithm::Tlsf).then_some(pool.id));
        }
        let copier = Copier::Library {
            rules,
            total: Quota::new(options.max_bytes, options.max_allocations),
            host: Quota::new(options.max_host_bytes, options.max_host_allocations),
            device: Quota::new(options.max_device_bytes, options.max_device_allocations),
            step: Step::default(),
        };
        let mut run = Run::new(allocator, movable, options.algorithm, copier);
        run.totals.result.skipped = skipped;
        // What may leave a pool is not moved within it first.
        run.postponed = migration.sort();
        let (waiting, windows, mapped) = Default::default();
        Ok(Self { run, migration, waiting, host_sees_all: is_recorded, windows, mapped })
    }

    pub fn library(&mut self) -> (&mut Rules, &mut Step) {
        match &mut self.run.copier {
            Copier::Library { rules, step, .. } => (rules, step),
            Copier::Caller { .. } => unreachable!("a job makes its own copies"),
        }
    }

    /// Recreates the pass's resources at their destinations, and lists the device's copies.
    fn prepare(&mut self) -> Result<Copies> {
        let Copier::Library { rules, .. } = &self.run.copier else { return Ok(Copies::default()) };
        let (mut copies, mut dirty) = (DeviceCopies::default(), Vec::new());
        let mut operations = Vec::new();
        self.run.each_flight(|pool, flight| {
            let (source, reservation) = (flight.source.slot, flight.reservation);
            let by_windows = flight.route == Route::Device && rules.needs_windows(pool, source);
            // Only now are all the neighbours of both ends known.
            let is_clear = |slot| rules.is_clear_of_images(pool, slot);
            if by_windows && !(is_clear(source) && is_clear(reservation)) {
                operations.push(MoveOperation::Ignore);
                return Ok(());
            }
            operations.push(MoveOperation::Copy);
            pool.replace_resources(source, reservation)?;
            match flight.route {
                Route::Device if by_windows => {
                    copies.add_bytes((pool, source), (pool, reservation))
                }
                Route::Device => {
                    let owner = pool.owner(source).and_then(|own| Some((own, own.replacement?)));
                    owner.into_iter().for_each(|(own, twin)| copies.add_resource(own, twin));
                }
                _ => {}
            }
            // Unflushed writes to the source must go along, and those that an earlier owner left at
            // the destination must not land on top of the copy. `complete` invalidates both.
            if pool.needs_flushing() {
                for slot in [source, reservation] {
                    keep_mapped(&mut self.mapped, pool, slot)?;
                    dirty.extend(pool.atoms(slot, 0..pool.node(source).size));
                }
            }
            Ok(())
        })?;
        for (flight, operation) in self.run.flights.iter_mut().zip(operations) {
            flight.operation = operation;
        }
        self.run.allocator.device().flush(&dirty)?;
        copies.finish(&self.run.allocator.0.pools, &mut self.windows)
    }

    /// Makes the host's copies once the device's are done, and commits the pass.
    fn complete(&mut self) -> Result<()> {
        self.close_windows();
        let mut host = HostCopies::default();
        let HostCopies { copies, stale, written } = &mut host;
        self.run.each_flight(|pool, flight| {
            let (source, reservation) = (flight.source.slot, flight.reservation);
            if flight.operation == MoveOperation::Ignore {
                return Ok(());
            }
            // With its margin, so that an overrun is still found after the move.
            let size = pool.node(source).size;
            stale.extend(pool.atoms(reservation, 0..size));
            if flight.route == Route::Host {
                keep_mapped(&mut self.mapped, pool, source)?;
                keep_mapped(&mut self.mapped, pool, reservation)?;
                stale.extend(pool.atoms(source, 0..size));
                written.extend(pool.atoms(reservation, 0..size));
                pool.declare_host_read(source, 0, size);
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
        // SAFETY: both ends are in held blocks, which `Shared::in_use` keeps from closing. The source is
        // marked so that nothing else uses it, and no one else knows of the destination.
        unsafe { host.make(self.run.allocator.device()) }?;
        self.run.end_pass();
        Ok(())
    }

    pub fn close_windows(&mut self) {
        self.run.allocator.0.pools.unpin_all(self.windows.drain(..));
    }

    /// Cancels the moves that have not been committed.
    fn abandon(&mut self) {
        self.close_windows();
        self.run.flights.extend(self.waiting.drain(..).map(|(flight, _)| flight));
        self.run.cancel_pass();
    }

    /// Makes and commits one pass, with device copies on our own queue. False if none was left.
    fn run_pass(&mut self) -> Result<bool> {
        if !self.run.begin_pass(&mut || false)? {
            return Ok(false);
        }
        let copies = self.prepare()?;
        self.submit(&copies)?;
        self.complete().map(|()| true)
    }

    /// Has our own queue make the device's copies, and waits for it.
    pub fn submit(&mut self, copies: &Copies) -> Result<()> {
        // Even an empty submission has the barrier without which the host may read stale bytes.
        let needs_barrier = !self.host_sees_all && !self.library().0.families.is_empty();
        if needs_barrier || !copies.is_empty() {
            copies.run(&self.run.allocator.0)?;
            self.host_sees_all = true;
        }
        Ok(())
    }

    /// Commits one step's worth of the recorded moves.
    fn commit_recorded(&mut self) -> Result<()> {
        while !self.library().1.is_over()
            && let Some((flight, size)) = self.waiting.pop()
        {
            self.library().1.count(if flight.route == Route::Host { size } else { 0 });
            self.run.flights.push(flight);
        }
        self.complete()
    }

    /// Works until nothing is left or `stop` says so. That is asked between passes, where no lock
    /// is held and no allocation is marked in a way that makes others wait.
    fn run_until(
        mut self,
        mut stop: impl FnMut() -> bool,
    ) -> Result<DefragmentationResult, DefragmentationError> {
        let allocator = self.run.allocator.clone();
        let outcome = loop {
            if self.library().1.is_over() {
                if stop() {
                    break Ok(false);
                }
                *self.library().1 = Step::default();
            }
            let _open = allocator.0.in_use.read();
            let more = match self.waiting.is_empty() {
                true => self.run_pass().and_then(|more| Ok(more || self.migrate_some()?)),
                false => self.commit_recorded().map(|()| true),
            };
            if more != Ok(true) {
                break more.map(|_| true);
            }
        };
        self.abandon();
        let mut result = self.run.result();
        self.migration.correct(&mut result);
        result.complete &= outcome == Ok(true);
        match outcome {
            Ok(_) => Ok(result),
            Err(error) => Err(DefragmentationError { error, partial: Box::new(result) }),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.abandon();
        for (&(_, key, serial), &id) in &self.mapped {
            // A block that has been released took its mapping with it.
            if let Ok(mut pool) = self.run.allocator.0.pools.pool(id)
                && pool.blocks.get(key as usize).is_some_and(|block| block.serial == serial)
            {
                pool.release_mapping(key, MapReason::Temporary);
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
        self.defragment_until(options, || false)
    }

    /// As [`defragment`](Self::defragment), but asks `stop` whether to end there after each 1,024
    /// moves or 64 MiB. The result then lists what has moved, and is not `complete`.
    ///
    /// Nothing is held while `stop` runs, so it may use the allocator.
    pub fn defragment_until(
        &self,
        options: &DefragmentOptions,
        stop: impl FnMut() -> bool,
    ) -> Result<DefragmentationResult, DefragmentationError> {
        Job::new(self, options, false)?.run_until(stop)
    }

    /// As [`defragment`](Self::defragment), with the device's copies recorded into `commands`.
    /// Submit that, wait for it, then call [`finish`](RecordedDefragmentation::finish).
    ///
    /// The recorded copies do not reuse the space that they vacate, so a second round may do more.
    /// The command buffer's queue family is not known, so what some family of the device could not
    /// copy is skipped. Submit it even if the host makes all the moves: it has their barrier.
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
        self.device().check_functions(Group::Moves)?;
        require!(
            !options.migrate,
            "a recorded defragmentation cannot migrate; use defragment, with a device that has a queue"
        );
        let _open = self.0.in_use.read();
        let mut job = Job::new(self, options, true)?;
        job.run.begin_pass(&mut || false)?;
        let copies = job.prepare()?;
        let mut waiting = Vec::new();
        job.run.each_flight(|pool, flight| {
            waiting.push((*flight, pool.metadata.size_of(flight.source.slot)));
            Ok(())
        })?;
        waiting.reverse();
        (job.waiting, job.run.flights) = (waiting, Vec::new());
        copies.record(self.device().encoder(commands));
        Ok(RecordedDefragmentation(job))
    }
}

impl RecordedDefragmentation {
    /// Makes the host's copies and commits all the moves. The command buffer must have finished.
    pub fn finish(self) -> Result<DefragmentationResult, DefragmentationError> {
        self.finish_until(|| false)
    }

    /// As [`finish`](Self::finish), with `stop` as for [`Allocator::defragment_until`]. The moves
    /// that have not been committed by then are cancelled.
    pub fn finish_until(
        self,
        stop: impl FnMut() -> bool,
    ) -> Result<DefragmentationResult, DefragmentationError> {
        let mut job = self.0;
        // The host can go on into the space that the recorded moves vacate.
        let (rules, _) = job.library();
        (rules.families, rules.is_recorded) = (Families::default(), false);
        job.run.restart();
        job.run_until(stop)
    }
}
