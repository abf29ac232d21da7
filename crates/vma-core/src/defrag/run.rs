//! One defragmentation of some pools, at any level: its moves in pending, its limits and its totals.

use super::limits::{Copier, block_size};
use super::options::{DefragmentationAlgorithm, DefragmentationResult};
use super::plan::{Mobility, PlannedMove, Quota, Shrinkage};
use super::schedule::{Attempt, Schedule, Site};
use super::totals::{Totals, held};
use crate::allocator::Allocator;
use crate::error::{Result, state};
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{Copying, Metadata, Slot};
use crate::policy::growth::Shrinking;
use crate::pool::Block;
use crate::relocate::{MoveOperation, PendingMove, Route};

#[derive(Debug)]
pub(super) struct Run {
    pub allocator: Allocator,
    algorithm: DefragmentationAlgorithm,
    schedules: Vec<(PoolId, Schedule)>,
    /// The pools that take no part until the next `restart`.
    pub postponed: Vec<PoolId>,
    pub copier: Copier,
    pub moves: Vec<PendingMove>,
    pub totals: Totals,
    /// Whether a limit has kept something from moving.
    pub limited: bool,
    finished: bool,
}

/// One pool as the schedule sees it. Its lock is taken for each step, never across planning.
struct PoolSite<'a> {
    allocator: &'a Allocator,
    pool: PoolId,
    /// All the pools of the run.
    pools: &'a [PoolId],
    totals: &'a mut Totals,
    copier: &'a mut Copier,
    moves: &'a mut Vec<PendingMove>,
    limited: &'a mut bool,
    stop: &'a mut dyn FnMut() -> bool,
}

/// Passes over a block that has gone or become empty since it was chosen.
fn set_open(allocator: &Allocator, pool: PoolId, blocks: &[u32], is_open: bool) {
    if !blocks.is_empty()
        && let Ok(mut pool) = allocator.0.pools.pool(pool)
    {
        for &key in blocks {
            if block_size(&pool, key) > 0 && !pool.metadata.is_block_empty(key) {
                pool.metadata.set_open(key, is_open);
            }
        }
    }
}

impl Site for PoolSite<'_> {
    fn inspect<R>(
        &mut self,
        look: impl FnOnce(&Metadata, &mut dyn FnMut(Slot) -> Mobility) -> R,
    ) -> Result<R> {
        let pool = self.allocator.0.pools.pool(self.pool)?;
        Ok(look(
            &pool.metadata,
            &mut |slot| match (&*self.copier, self.copier.route(&pool, slot)) {
                (_, None) => Mobility::Fixed,
                (Copier::Caller { per_pass, .. }, _)
                    if !per_pass.allows(pool.metadata.size_of(slot)) =>
                {
                    *self.limited = true;
                    Mobility::Fixed
                }
                (_, Some((_, mobility))) => mobility,
            },
        ))
    }

    fn attempt(&mut self, planned: &PlannedMove) -> Result<Attempt> {
        let step_is_over = matches!(self.copier, Copier::Library { step, .. } if step.is_over());
        if !self.moves.is_empty() && (step_is_over || (self.stop)()) {
            return Ok(Attempt::PassFull);
        }
        let mut pool = self.allocator.0.pools.pool(self.pool)?;
        let source =
            AllocationId { pool: self.pool, slot: planned.slot, generation: planned.generation };
        let routed = pool.has(source).then(|| self.copier.route(&pool, source.slot)).flatten();
        let Some((route, mobility)) = routed else { return Ok(Attempt::Dropped) };
        let place = (block_size(&pool, planned.to.0), planned.to.1);
        if !self.copier.reaches(route, &pool, source.slot, place) {
            return Ok(Attempt::Dropped);
        }
        let size = pool.metadata.size_of(source.slot);
        if !self.copier.quotas(route).all(|quota| quota.allows(size)) {
            *self.limited |= route != Route::Caller;
            return Ok(if route == Route::Caller { Attempt::PassFull } else { Attempt::Dropped });
        }
        let copying = match &*self.copier {
            Copier::Caller { .. } => Copying::ByCaller,
            Copier::Library { rules, .. } if rules.is_recorded => Copying::Recorded,
            Copier::Library { .. } => Copying::Now,
        };
        let slides = mobility == Mobility::Slides;
        let Some(slot) = pool.reserve(planned.slot, planned.to, planned.hint, slides, copying)?
        else {
            return Ok(Attempt::Blocked);
        };
        self.copier.quotas(route).for_each(|quota| quota.spend(size));
        if let (Copier::Library { step, .. }, Copying::Now) = (&mut *self.copier, copying) {
            step.count(size);
        }
        self.moves.push(PendingMove::new(&pool, source.slot, pool.id_of(slot), route));
        Ok(Attempt::Reserved)
    }

    fn set_open(&mut self, blocks: &[u32], is_open: bool) {
        set_open(self.allocator, self.pool, blocks, is_open);
    }

    fn shrinking(&self) -> Option<Shrinking> {
        let pool = self.allocator.0.pools.pool(self.pool).ok()?;
        let may_add = pool.options.max_blocks.is_none() && !pool.memory_request(0).is_import();
        pool.growth.shrinking(pool.options.min_blocks).filter(|_| may_add)
    }

    fn add_block(&mut self, plan: &Shrinkage) -> Result<Option<u32>> {
        let (table, heaps) = (&self.allocator.0.pools, &self.allocator.0.heaps);
        if !self.copier.can_finish(&mut *table.pool(self.pool)?, plan)? {
            return Ok(None);
        }
        // These would go at the end, and may be in the way. Other pools keep theirs, since the
        // new block raises the total only for a moment.
        self.totals.release_empty(table, self.pools);
        let mut pool = table.pool(self.pool)?;
        let request = pool.memory_request(plan.size);
        let obtained = pool.while_growing(Some(0), || {
            heaps.refresh();
            Block::allocate(heaps, &request, true, false)
        });
        match obtained {
            Ok(block) => {
                let key = pool.add_shared(block, plan.zone);
                self.totals.note_replacement(self.pool, key, plan.size);
                Ok(Some(key))
            }
            Err(error) if error.is_device_lost() => Err(error),
            Err(_) => Ok(None),
        }
    }

    fn quota(&self) -> Quota {
        match &*self.copier {
            Copier::Caller { .. } => Quota::UNLIMITED,
            Copier::Library { total, host, device, .. } => Quota {
                bytes: total.bytes.min(host.bytes.max(device.bytes)),
                moves: total.moves.min(host.moves.max(device.moves)),
            },
        }
    }
}

impl Run {
    pub fn new(
        allocator: &Allocator,
        pools: Vec<PoolId>,
        algorithm: DefragmentationAlgorithm,
        copier: Copier,
    ) -> Self {
        let single_pass = matches!(&copier, Copier::Library { rules, .. } if rules.is_recorded);
        Self {
            allocator: allocator.clone(),
            algorithm,
            schedules: pools
                .into_iter()
                .map(|pool| (pool, Schedule::new(algorithm, single_pass)))
                .collect(),
            copier,
            postponed: Vec::new(),
            moves: Vec::new(),
            totals: Totals::new(),
            limited: false,
            finished: false,
        }
    }

    pub fn restart(&mut self) {
        self.finished = false;
        self.postponed.clear();
        self.schedules.iter_mut().for_each(|(_, schedule)| schedule.restart());
    }

    pub fn offer_ignored_again(&mut self, again: bool) {
        self.schedules.iter_mut().for_each(|(_, schedule)| schedule.offers_again = again);
    }

    /// Reserves the next pass. False when nothing is left to move.
    pub fn begin_pass(&mut self, stop: &mut dyn FnMut() -> bool) -> Result<bool> {
        if !self.moves.is_empty() {
            return Err(state!("a pass is still open; end or cancel it first"));
        }
        self.allocator.check_open()?;
        if let Copier::Caller { per_pass, left } = &mut self.copier {
            *left = *per_pass;
        }
        // A pool that has taken a new block goes on alone, so that no other uses up the limits.
        self.schedules.sort_by_key(|(_, schedule)| !schedule.is_shrinking());
        let pools = &Vec::from_iter(self.schedules.iter().map(|entry| entry.0));
        let Self { allocator, copier, moves, limited, totals, .. } = self;
        let mut outcome = Ok(false);
        for (pool, schedule) in
            self.schedules.iter_mut().filter(|entry| !self.postponed.contains(&entry.0))
        {
            outcome = schedule.fill(&mut PoolSite {
                allocator,
                pool: *pool,
                pools,
                totals,
                copier,
                moves,
                limited,
                stop,
            });
            // A pool that has been closed meanwhile has nothing left to move.
            if outcome.is_err() && allocator.0.pools.pool(*pool).is_err() {
                outcome = allocator.check_open().map(|()| false);
            }
            if outcome != Ok(false) || (schedule.is_shrinking() && !moves.is_empty()) {
                break;
            }
        }
        outcome.inspect_err(|_| self.cancel_pass())?;
        if self.moves.is_empty() && !std::mem::replace(&mut self.finished, true) {
            self.totals.release_empty(&self.allocator.0.pools, pools);
        }
        Ok(!self.moves.is_empty())
    }

    /// Carries out each move's operation. The sources of copies have their twins.
    pub fn end_pass(&mut self) {
        let (mut moves, mut emptied) = (std::mem::take(&mut self.moves), Vec::new());
        // What is ignored goes last first, so that a new block goes with the move that added it.
        let ignored: Vec<_> =
            moves.extract_if(.., |pending| pending.operation == MoveOperation::Ignore).collect();
        for pending in moves.iter().chain(ignored.iter().rev()) {
            // Closing the allocator has cleared everything away already.
            let Ok(mut ends) = pending.lock(&self.allocator.0.pools) else { continue };
            let PendingMove { source, destination, operation, .. } = *pending;
            let (before, is_alive) = (held(ends.pools()), ends.from.has(source));
            let schedule = self.schedules.iter_mut().find(|entry| entry.0 == destination.pool);
            let schedule = schedule.map(|entry| &mut entry.1);
            match (operation, schedule) {
                (MoveOperation::Copy, schedule) if is_alive => {
                    self.totals
                        .result
                        .record(pending.public_id, ends.from.metadata.size_of(source.slot));
                    if let Some(schedule) = schedule {
                        let id = if pending.changes_pool() { destination } else { source };
                        schedule.accept(id.slot, id.generation);
                    }
                }
                (MoveOperation::Ignore, Some(schedule)) if !pending.changes_pool() => {
                    self.totals.has_refusals = true;
                    let by_caller = pending.route == Route::Caller;
                    schedule.refuse(
                        &mut ends.from.metadata,
                        source.slot,
                        source.generation,
                        by_caller,
                    );
                }
                (_, schedule) => schedule.into_iter().for_each(Schedule::reconsider),
            }
            if operation == MoveOperation::Destroy && is_alive {
                ends.from.free_when_unpinned(source.slot);
            }
            match operation == MoveOperation::Copy && is_alive {
                true => _ = ends.commit(pending),
                false => ends.cancel(pending),
            }
            self.totals.note_freed(before, held(ends.pools()));
            emptied.extend((operation != MoveOperation::Ignore).then_some(source.pool));
        }
        emptied.dedup();
        self.totals.release_empty(&self.allocator.0.pools, &emptied);
    }

    pub fn cancel_pass(&mut self) {
        self.moves.iter_mut().for_each(|pending| pending.operation = MoveOperation::Ignore);
        self.end_pass();
        self.totals.release_unused(&self.allocator.0.pools);
    }

    pub fn result(&self) -> DefragmentationResult {
        self.totals.report(self.algorithm, self.finished && !self.limited)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.cancel_pass();
        for (pool, schedule) in &self.schedules {
            set_open(&self.allocator, *pool, schedule.closed(), true);
        }
    }
}
