//! One defragmentation of some pools, at any level: its moves in flight, its limits and its totals.

use ash::vk;

use super::copy::Step;
use super::options::{DefragmentationAlgorithm, DefragmentationResult, MoveOperation};
use super::plan::{Mobility, PlannedMove, Quota, Shrinkage};
use super::schedule::{Attempt, Schedule, Site};
use super::totals::Totals;
use crate::allocator::Allocator;
use crate::error::{Error, Result, state};
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{Copying, Metadata, Slot};
use crate::policy::growth::Shrinking;
use crate::pool::{Block, Locked, Pool};
use crate::relocate::{Route, Rules, obstacle};

#[derive(Clone, Copy, Debug)]
pub(super) struct Flight {
    /// Its direct id, and the one that callers know.
    pub source: AllocationId,
    pub name: AllocationId,
    pub reservation: Slot,
    pub route: Route,
    pub operation: MoveOperation,
    /// Whether the caller has asked for the replacement of an image, and so may have filled it.
    pub keeps_layout: bool,
}

/// Who copies, and within which limits.
#[derive(Debug)]
pub(super) enum Copier {
    /// `per_pass` is renewed for each pass; `left` is what this one still has.
    Caller {
        per_pass: Quota,
        left: Quota,
    },
    Library {
        rules: Rules,
        total: Quota,
        host: Quota,
        device: Quota,
        step: Step,
    },
}

#[derive(Debug)]
pub(super) struct Run {
    pub allocator: Allocator,
    algorithm: DefragmentationAlgorithm,
    schedules: Vec<(PoolId, Schedule)>,
    /// The pools that take no part until the next `restart`.
    pub postponed: Vec<PoolId>,
    pub copier: Copier,
    /// Grouped by pool.
    pub flights: Vec<Flight>,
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
    flights: &'a mut Vec<Flight>,
    limited: &'a mut bool,
    stop: &'a mut dyn FnMut() -> bool,
}

/// 0 for a block that has gone since a move into it was planned.
fn block_size(pool: &Pool, key: u32) -> u64 {
    pool.blocks.get(key as usize).map_or(0, |block| block.size)
}

impl Copier {
    fn route(&self, pool: &Pool, slot: Slot) -> Option<(Route, Mobility)> {
        match self {
            Self::Caller { .. } => {
                obstacle(pool, slot).is_none().then_some((Route::Caller, Mobility::Movable))
            }
            Self::Library { rules, .. } => rules.route(pool, slot).ok().map(|route| {
                let slides = route == Route::Host && !rules.is_recorded;
                (route, if slides { Mobility::Slides } else { Mobility::Movable })
            }),
        }
    }

    /// The limits that a move counts against.
    pub fn quotas(&mut self, route: Route) -> impl Iterator<Item = &mut Quota> {
        let (first, second) = match self {
            Self::Caller { left, .. } => (left, None),
            Self::Library { total, host, device, .. } => {
                (total, Some(if route == Route::Host { host } else { device }))
            }
        };
        std::iter::once(first).chain(second)
    }

    /// Whether every move of a plan can be made, and within the limits.
    fn can_finish(&self, pool: &mut Pool, plan: &Shrinkage) -> Result<bool> {
        let mut left = match *self {
            Self::Caller { .. } => [Quota::UNLIMITED; 3],
            Self::Library { total, host, device, .. } => [total, host, device],
        };
        for (index, planned) in plan.inward.iter().chain(&plan.others).enumerate() {
            let PlannedMove { slot, generation, to: (block, offset), .. } = *planned;
            if pool.resolve(AllocationId { pool: pool.id, slot, generation }).is_err() {
                continue;
            }
            let Some((route, _)) = self.route(pool, slot) else { return Ok(false) };
            let room = if index < plan.inward.len() { plan.size } else { block_size(pool, block) };
            if !self.reaches(route, pool, slot, (room, offset))
                || pool.inspect_guard(slot)?.is_some()
            {
                return Ok(false);
            }
            let size = pool.metadata.size_of(slot);
            for quota in [0, if route == Route::Host { 1 } else { 2 }] {
                if !left[quota].allows(size) {
                    return Ok(false);
                }
                left[quota].spend(size);
            }
        }
        Ok(true)
    }

    /// Whether a route leads to an offset in a block of some size.
    fn reaches(&self, route: Route, pool: &Pool, slot: Slot, place: (u64, u64)) -> bool {
        match (self, route) {
            (Self::Library { rules, .. }, Route::Device) => rules.device_reaches(pool, slot, place),
            _ => true,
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
        if !self.flights.is_empty() && (step_is_over || (self.stop)()) {
            return Ok(Attempt::PassFull);
        }
        let mut pool = self.allocator.0.pools.pool(self.pool)?;
        let source =
            AllocationId { pool: self.pool, slot: planned.slot, generation: planned.generation };
        let routed = pool.resolve(source).ok().and_then(|slot| self.copier.route(&pool, slot));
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
        let Some(reservation) =
            pool.reserve(planned.slot, planned.to, planned.hint, mobility == Mobility::Slides)?
        else {
            return Ok(Attempt::Blocked);
        };
        self.copier.quotas(route).for_each(|quota| quota.spend(size));
        if let Copier::Library { rules, step, .. } = self.copier {
            let copying = if rules.is_recorded { Copying::Recorded } else { Copying::Now };
            pool.start_copying(source.slot, copying);
            if !rules.is_recorded {
                step.count(size);
            }
        }
        let keeps_layout = route != Route::Caller;
        self.flights.push(Flight {
            source,
            name: pool.public_id(source.slot),
            reservation,
            route,
            operation: MoveOperation::Copy,
            keeps_layout,
        });
        Ok(Attempt::Reserved)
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
            Err(error @ Error::Vulkan { result: vk::Result::ERROR_DEVICE_LOST, .. }) => Err(error),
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
            flights: Vec::new(),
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

    /// Notes that an allocation has come to a pool by a move that was not that pool's.
    pub fn note_arrival(&mut self, id: AllocationId) {
        let entry = self.schedules.iter_mut().find(|entry| entry.0 == id.pool);
        if let Some((_, schedule)) = entry.filter(|_| self.algorithm.moves_once()) {
            schedule.settle(id.slot, id.generation);
        }
    }

    /// Reserves the next pass. False when nothing is left to move.
    pub fn begin_pass(&mut self, stop: &mut dyn FnMut() -> bool) -> Result<bool> {
        if !self.flights.is_empty() {
            return Err(state!("a pass is still open; end or cancel it first"));
        }
        self.allocator.check_open()?;
        if let Copier::Caller { per_pass, left } = &mut self.copier {
            *left = *per_pass;
        }
        // A pool that has taken a new block goes on alone, so that no other uses up the limits.
        self.schedules.sort_by_key(|(_, schedule)| !schedule.is_shrinking());
        let pools = &Vec::from_iter(self.schedules.iter().map(|entry| entry.0));
        let Self { allocator, copier, flights, limited, totals, .. } = self;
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
                flights,
                limited,
                stop,
            });
            // A pool that has been closed meanwhile has nothing left to move.
            if outcome.is_err() && allocator.0.pools.pool(*pool).is_err() {
                outcome = allocator.check_open().map(|()| false);
            }
            if outcome != Ok(false) || (schedule.is_shrinking() && !flights.is_empty()) {
                break;
            }
        }
        outcome.inspect_err(|_| self.cancel_pass())?;
        if self.flights.is_empty() && !std::mem::replace(&mut self.finished, true) {
            self.totals.release_empty(&self.allocator.0.pools, pools);
        }
        Ok(!self.flights.is_empty())
    }

    /// Calls `visit` for each move in flight, under its pool's lock.
    pub fn each_flight(
        &self,
        mut visit: impl FnMut(&mut Locked, &Flight) -> Result<()>,
    ) -> Result<()> {
        for group in self.flights.chunk_by(|a, b| a.source.pool == b.source.pool) {
            let mut pool = self.allocator.0.pools.pool(group[0].source.pool)?;
            group.iter().try_for_each(|flight| visit(&mut pool, flight))?;
        }
        Ok(())
    }

    /// Carries out each move's operation. The sources of copies have their replacements.
    pub fn end_pass(&mut self) {
        let flights = std::mem::take(&mut self.flights);
        self.totals.has_refusals |=
            flights.iter().any(|flight| flight.operation == MoveOperation::Ignore);
        for group in flights.chunk_by(|a, b| a.source.pool == b.source.pool) {
            let id = group[0].source.pool;
            // Closing the allocator has cleared everything away already.
            let Ok(mut pool) = self.allocator.0.pools.pool(id) else { continue };
            let mut schedule =
                self.schedules.iter_mut().find(|entry| entry.0 == id).map(|entry| &mut entry.1);
            self.totals.count(&mut pool, |pool, result| {
                let mut progressed = false;
                for &Flight { source, name, reservation, operation, keeps_layout, .. } in group {
                    let alive = pool.resolve(source).is_ok();
                    progressed |= operation != MoveOperation::Ignore;
                    match operation {
                        MoveOperation::Copy if alive => {
                            pool.commit_move(source.slot, reservation, keeps_layout);
                            result.record(name, pool.metadata.size_of(source.slot));
                            continue;
                        }
                        MoveOperation::Destroy if alive => pool.free_when_unpinned(source.slot),
                        MoveOperation::Ignore => schedule
                            .iter_mut()
                            .for_each(|schedule| schedule.refuse(source.slot, source.generation)),
                        _ => schedule.iter_mut().for_each(|schedule| schedule.reconsider()),
                    }
                    pool.cancel_move(source.slot, reservation);
                }
                if progressed {
                    pool.trim_to(0);
                }
            });
            pool.notify();
        }
    }

    pub fn cancel_pass(&mut self) {
        self.flights.iter_mut().for_each(|flight| flight.operation = MoveOperation::Ignore);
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
    }
}
