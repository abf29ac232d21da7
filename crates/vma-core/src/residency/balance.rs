//! Keeps a heap of video memory within its budget, and for those who have the best claim to it.
//!
//! Spilling makes holes, and only emptying blocks gives bytes back. So a heap that is short of room
//! has its blocks emptied first, and nothing more is decided while what has left is still there.

use std::collections::HashSet;

use ash::vk::{self, MemoryHeapFlags};

use crate::allocator::{Balance, HeapFigures, Shared};
use crate::error::Result;
use crate::handles::AllocationId;
use crate::metadata::Slot;
use crate::policy::memory_type::Choice;
use crate::policy::residency::{Claimant, Decision, Standing, to_restore, to_spill};
use crate::pool::{Intent, LASTING, Pool, ResourceRecord, Spill};
use crate::relocate::{Blocker, CompactionStep, PendingMove, Route};

/// A decision stands until a figure has changed by the heap's room divided by this.
const TOLERANCE: u64 = 256;
/// The calls after which what was in use is looked at again.
const RETRY: u64 = 8;

impl HeapFigures {
    fn differs_from(&self, other: &Self) -> bool {
        let changes = [
            self.room.abs_diff(other.room),
            self.reserved.abs_diff(other.reserved),
            self.live.abs_diff(other.live),
        ];
        changes.into_iter().any(|change| change > self.room / TOLERANCE)
    }

    pub fn excess(&self) -> u64 {
        self.reserved.saturating_sub(self.room)
    }
}

impl Balance {
    /// Whether it has moves to make or a decision to take. This looks at no allocation.
    pub fn has_work(&self, figures: &HeapFigures, changes: u64, call: u64) -> bool {
        !self.queue.is_empty()
            || self.retry_at.is_some_and(|at| at <= call)
            || self
                .decided
                .is_none_or(|(then, seen)| seen != changes || figures.differs_from(&then))
    }

    /// Whether any block that could be emptied should be.
    pub fn is_short_of_room(&self, figures: &HeapFigures) -> bool {
        figures.excess() > 0 || self.standings.values().any(|it| it.is_refused && !it.has_traded)
    }
}

impl Shared {
    /// Whether spilling would only take other addresses in the same memory.
    fn has_unified_memory(&self) -> bool {
        use vk::PhysicalDeviceType as Type;
        let properties = self.heaps.device.properties();
        matches!(properties.device_type, Type::INTEGRATED_GPU | Type::CPU)
            || properties
                .heaps
                .iter()
                .all(|heap| heap.flags.contains(MemoryHeapFlags::DEVICE_LOCAL))
    }

    /// As `Pool::spill`, for a resource that may be in the memory that it asked for.
    fn spill_of(&self, pool: &Pool, slot: Slot) -> Option<Spill> {
        let ResourceRecord { intent, shape, .. } = pool.owner(slot)?;
        let Intent { flags, memory_usage, required, preferred, memory_type_bits } = *intent;
        let wish =
            self.types.wish(memory_usage, flags, shape.is_used_by_device(), required, preferred);
        let better = self
            .types
            .candidates(wish, if memory_type_bits == 0 { u32::MAX } else { memory_type_bits });
        let (dedication, allocate_flags) = Default::default();
        Some(Spill {
            choice: Choice { wish, better },
            dedication,
            flags: flags & LASTING,
            priority: None,
            allocate_flags,
        })
    }

    /// The memory types that a resource could go to, best first: on `heap`, or off it.
    fn destinations(
        &self,
        pool: &Pool,
        slot: Slot,
        heap: usize,
        is_restoring: bool,
    ) -> Option<(Spill, Vec<u32>)> {
        let spill = if is_restoring { pool.spill(slot) } else { self.spill_of(pool, slot) }?;
        let types = self.better_types(pool, slot, &spill).into_iter().map(|(index, _)| index);
        let types = types.filter(|&index| (self.heaps.heap_of(index) == heap) == is_restoring);
        Some((spill, types.collect::<Vec<_>>())).filter(|(_, types)| !types.is_empty())
    }
}

fn claimant(pool: &Pool, slot: Slot) -> Claimant<AllocationId> {
    let (touched, serial) = pool.owner(slot).map_or((0, 0), |it| (it.events.touched, it.serial));
    Claimant {
        id: pool.id_of(slot),
        size: pool.metadata.size_of(slot),
        priority: pool.priority(slot),
        touched,
        serial,
    }
}

impl CompactionStep<'_> {
    /// Whether a resource can go to or from a heap now. It notes what may change that.
    fn can_cross(
        &mut self,
        balance: &mut Balance,
        pool: &Pool,
        slot: Slot,
        heap: usize,
        is_restoring: bool,
    ) -> bool {
        if self.live.allocator.0.destinations(pool, slot, heap, is_restoring).is_none() {
            return false;
        }
        let blocker = self.live.blocker(pool, slot);
        match blocker {
            Some(Blocker::Busy) => balance.retry_at = Some(self.call + RETRY),
            Some(Blocker::Image) if is_restoring => {
                _ = self.blocking_image.get_or_insert_with(|| pool.describe(slot))
            }
            _ => {}
        }
        blocker.is_none()
    }

    /// What could leave a heap, and the live bytes of the blocks that would then be empty.
    fn residents(
        &mut self,
        balance: &mut Balance,
        heap: usize,
    ) -> (Vec<Claimant<AllocationId>>, u64) {
        let (shared, mut all, mut releasable) = (&self.live.allocator.0, Vec::new(), 0);
        for pool in shared.pools.on_heap(heap).filter(|pool| pool.is_default()) {
            let (first, mut kept) = (all.len(), HashSet::new());
            for slot in pool.slots().filter(|&slot| pool.is_owned(slot) && !pool.is_lost(slot)) {
                match self.can_cross(balance, &pool, slot, heap, false) {
                    true => all.push(claimant(&pool, slot)),
                    // What can move within the heap keeps no block.
                    false if self.live.blocker(&pool, slot).is_none() => {}
                    false => _ = kept.insert(pool.node(slot).block),
                }
            }
            let leaving =
                all[first..].iter().filter(|one| !kept.contains(&pool.node(one.id.slot).block));
            releasable += leaving.map(|one| one.size).sum::<u64>();
        }
        (all, releasable)
    }

    /// Decides what leaves or enters a heap next.
    pub fn decide(&mut self, balance: &mut Balance, heap: usize, figures: HeapFigures) {
        let shared = &self.live.allocator.0;
        if let Some((then, _)) = balance.decided.filter(|(then, _)| figures.differs_from(then)) {
            let has_more_room = figures.room > then.room + then.room / TOLERANCE;
            balance.standings.retain(|_, it| {
                it.is_refused = false;
                it.has_traded && !has_more_room
            });
        }
        (balance.decided, balance.retry_at) =
            (Some((figures, shared.pools.context.clock.changes())), None);
        let may_spill = !shared.has_unified_memory();
        let decision = if figures.excess() > 0 {
            let (mut residents, releasable) =
                if may_spill { self.residents(balance, heap) } else { Default::default() };
            Decision::Spill(to_spill(&mut residents, figures.excess().min(releasable)))
        } else {
            let mut spilled = Vec::new();
            for pool in shared.pools.each() {
                for &slot in &pool.spilled {
                    if self.can_cross(balance, &pool, slot, heap, true) {
                        let standing = balance.standings.get(&pool.id_of(slot));
                        spilled
                            .push((claimant(&pool, slot), standing.copied().unwrap_or_default()));
                    }
                }
            }
            let residents = || if may_spill { self.residents(balance, heap).0 } else { Vec::new() };
            let decision =
                to_restore(&mut spilled, figures.room.saturating_sub(figures.live), residents);
            // Those who were refused get room made for them and another try, or else no more.
            let is_trading = matches!(decision, Decision::Spill(_));
            let refused = spilled.iter().filter(|(_, it)| it.is_refused || it.has_traded);
            balance.standings = refused
                .map(|(one, it)| {
                    (
                        one.id,
                        Standing {
                            is_refused: it.is_refused && !is_trading,
                            has_traded: it.has_traded || !is_trading,
                        },
                    )
                })
                .collect();
            decision
        };
        (balance.is_restoring, balance.queue) = match decision {
            Decision::Spill(ids) => (false, ids.into()),
            Decision::Restore(ids) => (true, ids.into()),
        };
    }

    /// Reserves the moves that have been decided on, as far as the allowance goes.
    pub fn cross(&mut self, balance: &mut Balance, heap: usize) -> Result<()> {
        let allocator = self.live.allocator;
        while let Some(&id) = balance.queue.front() {
            let pool = allocator.0.pools.pool(id.pool)?;
            let size = if pool.has(id) { pool.metadata.size_of(id.slot) } else { 0 };
            drop(pool);
            if !self.allowance.allows(size) {
                break;
            }
            balance.queue.pop_front();
            match self.reserve_across(id, heap, balance.is_restoring)? {
                Some(pending) => {
                    self.add(pending, size);
                    balance.decided = balance.decided.filter(|_| !balance.queue.is_empty());
                }
                None if balance.is_restoring && size > 0 => {
                    let standing = balance.standings.entry(id).or_default();
                    standing.is_refused = true;
                    // What is less wanted must not take its room.
                    if !standing.has_traded {
                        (balance.queue, balance.decided) = Default::default();
                    }
                }
                None => {}
            }
        }
        Ok(())
    }

    fn reserve_across(
        &mut self,
        id: AllocationId,
        heap: usize,
        is_restoring: bool,
    ) -> Result<Option<PendingMove>> {
        let (allocator, mut tried) = (self.live.allocator, 0);
        loop {
            let mut pool = allocator.0.pools.pool(id.pool)?;
            if !pool.has(id)
                || self.live.blocker(&pool, id.slot).is_some()
                || pool.inspect_guard(id.slot)?.is_some()
            {
                return Ok(None);
            }
            let Some((spill, types)) = allocator.0.destinations(&pool, id.slot, heap, is_restoring)
            else {
                return Ok(None);
            };
            let mut types = types.into_iter().skip(tried);
            let Some(memory_type) = types.next() else { return Ok(None) };
            tried += 1;
            if !allocator.0.heaps.is_over_budget(memory_type)
                && let Some(pending) = allocator.reserve_in_type(
                    pool,
                    id.slot,
                    (memory_type, Route::Device),
                    &spill,
                )?
            {
                return Ok(Some(pending));
            }
        }
    }
}
