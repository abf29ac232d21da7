//! What a defragmentation may move, who copies it, and within which limits.

use std::collections::HashSet;

use ash::vk::MemoryPropertyFlags;

use super::options::DefragmentOptions;
use super::plan::{Mobility, PlannedMove, Quota, Shrinkage};
use crate::allocator::Shared;
use crate::error::Result;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::Slot;
use crate::pool::Pool;
use crate::relocate::{Copiers, Preference, Route, SkipReason, obstacle};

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

/// The rules of a defragmentation that copies for the caller.
#[derive(Debug)]
pub(super) struct Rules {
    pub allocations: HashSet<AllocationId>,
    pub pools: Vec<PoolId>,
    /// Whether nothing was named, so that our own resources may move wherever they are.
    pub everywhere: bool,
    /// Whether device copies go into the caller's command buffer.
    pub is_recorded: bool,
    pub copiers: Copiers,
}

impl Rules {
    pub fn new(options: &DefragmentOptions, shared: &Shared, is_recorded: bool) -> Result<Self> {
        let device = &shared.heaps.device;
        let of_host = [options.max_host_bytes, options.max_host_allocations];
        let of_device = [options.max_device_bytes, options.max_device_allocations];
        let preference = if options.prefer_device_copies || of_host.contains(&Some(0)) {
            Preference::Device
        } else if of_host.iter().chain(&of_device).flatten().any(|&limit| limit != u64::MAX) {
            // The caller has shared the work out.
            Preference::Host
        } else {
            Preference::Faster
        };
        let families = if is_recorded { device.copying_families() } else { device.own_family() };
        Ok(Self {
            allocations: options.allocations.unwrap_or_default().iter().copied().collect(),
            pools: options.pools.unwrap_or_default().to_vec(),
            everywhere: options.allocations.is_none() && options.pools.is_none(),
            is_recorded,
            copiers: Copiers::new(shared, families, preference)?,
        })
    }

    pub fn is_named(&self, pool: &Pool, slot: Slot) -> bool {
        !self.everywhere
            && (self.pools.contains(&pool.id) || self.allocations.contains(&pool.public_id(slot)))
    }

    /// The route within its pool, or `to` a memory type with other properties.
    pub fn route(
        &self,
        pool: &Pool,
        slot: Slot,
        to: Option<MemoryPropertyFlags>,
    ) -> Result<Route, SkipReason> {
        obstacle(pool, slot, to.is_some()).map_or(Ok(()), Err)?;
        if !self.is_named(pool, slot) {
            if !self.everywhere || pool.owner(slot).is_none() || pool.is_aliased(slot) {
                return Err(SkipReason::NotNamed);
            }
            if !pool.block_of(slot).exports.is_empty() {
                return Err(SkipReason::External);
            }
        }
        self.copiers.route(pool, slot, to.unwrap_or(pool.properties()))
    }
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

/// 0 for a block that has gone since a move into it was planned.
pub(super) fn block_size(pool: &Pool, key: u32) -> u64 {
    pool.blocks.get(key as usize).map_or(0, |block| block.size)
}

impl Copier {
    pub fn library(&mut self) -> (&mut Rules, &mut Step) {
        match self {
            Self::Library { rules, step, .. } => (rules, step),
            Self::Caller { .. } => unreachable!("only a job asks, and that makes its own copies"),
        }
    }
    pub fn route(&self, pool: &Pool, slot: Slot) -> Option<(Route, Mobility)> {
        match self {
            Self::Caller { .. } => {
                obstacle(pool, slot, false).is_none().then_some((Route::Caller, Mobility::Movable))
            }
            Self::Library { rules, .. } => rules.route(pool, slot, None).ok().map(|route| {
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
    pub fn can_finish(&self, pool: &mut Pool, plan: &Shrinkage) -> Result<bool> {
        let mut left = match *self {
            Self::Caller { .. } => [Quota::UNLIMITED; 3],
            Self::Library { total, host, device, .. } => [total, host, device],
        };
        for (index, planned) in plan.inward.iter().chain(&plan.others).enumerate() {
            let PlannedMove { slot, generation, to: (block, offset), .. } = *planned;
            if !pool.has(AllocationId { pool: pool.id, slot, generation }) {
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
    pub fn reaches(&self, route: Route, pool: &Pool, slot: Slot, place: (u64, u64)) -> bool {
        match (self, route) {
            (Self::Library { rules, .. }, Route::Device) => {
                rules.copiers.device_reaches(pool, slot, place)
            }
            _ => true,
        }
    }
}
