//! Chooses the allocations that go back to a better memory type than they fell to.
//!
//! It runs once the other pools are compact, so that their heaps have what room they can.

use std::collections::{HashMap, HashSet};

use ash::vk::ImageUsageFlags as Usage;

use super::limits::Rules;
use super::options::DefragmentationResult;
use super::run::Run;
use crate::allocator::Allocator;
use crate::device::Shape;
use crate::error::Result;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::Slot;
use crate::pool::Pool;
use crate::relocate::{PendingMove, Route, SkipReason};

/// An allocation that may migrate.
#[derive(Clone, Copy, Debug)]
struct Candidate {
    id: AllocationId,
    is_attachment: bool,
    size: u64,
}

/// What is left of a job's migration.
#[derive(Debug, Default)]
pub(super) struct Migration {
    /// The most urgent last.
    candidates: Vec<Candidate>,
    /// By memory type, the smallest size that its shared blocks have had no room for.
    refused: HashMap<u32, u64>,
    has_begun: bool,
}

/// The better memory types that an allocation could go to, best first, and who would copy it.
/// An error if there are such types, and it can go to none.
pub(super) fn better_routes(
    allocator: &Allocator,
    rules: &Rules,
    pool: &Pool,
    slot: Slot,
) -> Result<Vec<(u32, Route)>, SkipReason> {
    let Some(spill) = pool.spill(slot) else { return Ok(Vec::new()) };
    let (mut routes, mut reason) = (Vec::new(), None);
    for (memory_type, properties) in allocator.0.better_types(pool, slot, &spill) {
        match rules.route(pool, slot, Some(properties)) {
            Ok(route) => routes.push((memory_type, route)),
            Err(why) => reason = reason.or(Some(why)),
        }
    }
    reason.filter(|_| routes.is_empty()).map_or(Ok(routes), Err)
}

impl Migration {
    pub fn add(&mut self, pool: &Pool, slot: Slot) {
        let attachments = Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT;
        let is_attachment = pool.owner(slot).is_some_and(
            |record| matches!(&record.shape, Shape::Image(info) if info.usage.intersects(attachments)),
        );
        let (id, size) = (pool.id_of(slot), pool.metadata.size_of(slot));
        self.candidates.push(Candidate { id, is_attachment, size });
    }

    /// Gives render targets the first turn, and then what is largest. Returns their pools.
    pub fn sort(&mut self) -> Vec<PoolId> {
        let mut pools: Vec<_> = self.candidates.iter().map(|candidate| candidate.id.pool).collect();
        pools.dedup();
        self.candidates.sort_by_key(|candidate| (candidate.is_attachment, candidate.size));
        pools
    }

    /// What could not move within its pool may have left it.
    pub fn correct(&self, result: &mut DefragmentationResult) {
        if self.has_begun {
            let moved: HashSet<_> = result.moved.iter().collect();
            result.skipped.retain(|(id, _)| !moved.contains(id));
        }
    }

    /// Reserves one step's worth of moves. False if no candidate was left.
    pub fn begin_pass(&mut self, run: &mut Run) -> Result<bool> {
        if self.candidates.is_empty() {
            return Ok(false);
        }
        self.has_begun = true;
        run.allocator.0.heaps.refresh();
        while !run.copier.library().1.is_over()
            && let Some(candidate) = self.candidates.pop()
        {
            let pending = self.reserve(run, candidate)?;
            run.copier.library().1.count(pending.map_or(0, |_| candidate.size));
            run.moves.extend(pending);
        }
        if self.candidates.is_empty() {
            run.restart();
        }
        Ok(true)
    }

    fn reserve(
        &mut self,
        run: &mut Run,
        Candidate { id, size, .. }: Candidate,
    ) -> Result<Option<PendingMove>> {
        let (allocator, mut tried) = (run.allocator.clone(), Vec::new());
        loop {
            let mut pool = allocator.0.pools.pool(id.pool)?;
            let Some(spill) = pool.has(id).then(|| pool.spill(id.slot)).flatten() else {
                return Ok(None);
            };
            let routes = better_routes(&allocator, run.copier.library().0, &pool, id.slot);
            let next = routes.unwrap_or_default().into_iter().find(|(memory_type, _)| {
                !tried.contains(memory_type)
                    && !allocator.0.heaps.is_over_budget(*memory_type)
                    && self.refused.get(memory_type).is_none_or(|&least| size < least)
            });
            let Some((memory_type, route)) = next else { return Ok(None) };
            tried.push(memory_type);
            if pool.inspect_guard(id.slot)?.is_some() {
                return Ok(None);
            }
            if !run.copier.quotas(route).all(|quota| quota.allows(size)) {
                run.limited = true;
                continue;
            }
            let is_shared = !pool.is_dedicated(id.slot);
            let Some(pending) =
                allocator.reserve_in_type(pool, id.slot, (memory_type, route), &spill)?
            else {
                self.refused.extend(is_shared.then_some((memory_type, size)));
                continue;
            };
            let (to, slot) =
                (allocator.0.pools.pool(pending.destination.pool)?, pending.destination.slot);
            if pending.grew || to.is_dedicated(slot) {
                run.totals.note_taken(to.block_of(slot).size);
            }
            run.copier.quotas(route).for_each(|quota| quota.spend(size));
            return Ok(Some(pending));
        }
    }
}
