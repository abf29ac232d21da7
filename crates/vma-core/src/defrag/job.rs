//! Defragmentation that copies for the caller, on the host or on the device.

use ash::vk::{self, Handle as _};

use super::limits::{Copier, Rules, Step};
use super::migration::{Migration, better_routes};
use super::options::{DefragmentOptions, DefragmentationError, DefragmentationResult};
use super::plan::Quota;
use super::run::Run;
use crate::allocator::Allocator;
use crate::device::{Families, Group};
use crate::error::{Result, require};
use crate::metadata::Algorithm;
use crate::relocate::{MoveCopier, PendingMove, Route, SkipReason};
use crate::transfer::{Batch, Mode};

#[derive(Debug)]
struct Job {
    run: Run,
    migration: Migration,
    contents: MoveCopier,
    /// The batch in the caller's command buffer, until that has run.
    recorded: Option<Batch>,
    /// Recorded moves that wait for a later step to commit them; last first.
    waiting: Vec<PendingMove>,
    /// Whether a barrier has let the host see what the device wrote before the run.
    host_sees_all: bool,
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
        let rules = Rules::new(options, &allocator.0, is_recorded)?;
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
                let mut reason = match rules.route(&pool, slot, None) {
                    Ok(_) => pool.inspect_guard(slot)?.map(|_| SkipReason::Overrun),
                    Err(reason) => Some(reason),
                };
                if options.migrate {
                    match better_routes(allocator, &rules, &pool, slot) {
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
        let (contents, waiting) = (MoveCopier::new(allocator), Vec::new());
        Ok(Self { run, migration, contents, recorded: None, waiting, host_sees_all: false })
    }

    /// Gives the pass's device copies to a batch, within one of its calls.
    fn copy_on_device(&mut self, batch: &mut Batch) -> Result<()> {
        let copiers = &self.run.copier.library().0.copiers;
        self.contents.copy_on_device(&mut self.run.moves, copiers, batch)?;
        if !copiers.families.is_empty() && !std::mem::replace(&mut self.host_sees_all, true) {
            batch.barrier_to_host()?;
        }
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.contents.copy_on_host(&self.run.moves).map(|()| self.run.end_pass())
    }

    /// Cancels the moves that have not been committed.
    fn abandon(&mut self) {
        self.recorded.take().into_iter().for_each(Batch::cancel);
        self.run.moves.append(&mut self.waiting);
        self.run.cancel_pass();
    }

    /// Makes and commits one pass, with device copies on our own queue. False if none was left.
    fn run_pass(&mut self) -> Result<bool> {
        if !self.run.begin_pass(&mut || false)? && !self.migration.begin_pass(&mut self.run)? {
            return Ok(false);
        }
        if !self.run.moves.is_empty() {
            let mut batch = Batch::new(&self.run.allocator, Mode::Single);
            batch.step(|batch| self.copy_on_device(batch))?;
            batch.finish()?;
        }
        self.commit().map(|()| true)
    }

    /// Commits one step's worth of the recorded moves.
    fn commit_recorded(&mut self) -> Result<()> {
        while !self.run.copier.library().1.is_over()
            && let Some(pending) = self.waiting.pop()
        {
            let size = pending
                .lock(&self.run.allocator.0.pools)?
                .from
                .metadata
                .size_of(pending.source.slot);
            self.run.copier.library().1.count(if pending.route == Route::Host { size } else { 0 });
            self.run.moves.push(pending);
        }
        self.commit()
    }

    /// Works until nothing is left or `stop` says so. That is asked between passes, where no lock
    /// is held and no allocation is marked in a way that makes others wait.
    fn run_until(
        mut self,
        mut stop: impl FnMut() -> bool,
    ) -> Result<DefragmentationResult, DefragmentationError> {
        let allocator = self.run.allocator.clone();
        let outcome = loop {
            if self.run.copier.library().1.is_over() {
                if stop() {
                    break Ok(false);
                }
                *self.run.copier.library().1 = Step::default();
            }
            let _open = allocator.0.in_use.read();
            let more = match self.waiting.is_empty() {
                true => self.run_pass(),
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
        let mut job = Job::new(self, options, true)?;
        let mut batch = Batch::new(self, Mode::Recorded(commands));
        batch.step(|batch| {
            job.run.begin_pass(&mut || false).and_then(|_| job.copy_on_device(batch))
        })?;
        (job.recorded, job.waiting) = (Some(batch), job.run.moves.drain(..).rev().collect());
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
        job.recorded.take().map_or(Ok(()), Batch::finish)?;
        // The host can go on into the space that the recorded moves vacate.
        let (rules, _) = job.run.copier.library();
        (rules.copiers.families, rules.is_recorded) = (Families::default(), false);
        job.run.restart();
        job.run_until(stop)
    }
}
