//! Brings allocations that fell to a worse memory type back to a better one.
//!
//! It runs once the other pools are compact, so that their heaps have what room they can. As in any
//! pass, all that can fail is done before anything is committed.

use std::collections::{HashMap, HashSet};

use ash::vk::ImageUsageFlags as Usage;

use super::copy::{HostCopies, HostCopy, Job};
use super::options::{DefragmentationResult, SkipReason};
use crate::allocate::NewAllocation;
use crate::allocator::Allocator;
use crate::device::Shape;
use crate::error::Result;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{Slot, State};
use crate::pool::{Pin, Pool};
use crate::relocate::{Route, Rules, is_tied};
use crate::residency::Load;
use crate::transfer::DeviceCopies;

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

/// One allocation on its way. Both ends are pinned.
#[derive(Clone, Copy)]
struct Passage {
    source: AllocationId,
    to: PoolId,
    new: NewAllocation,
    route: Route,
}

/// The better memory types that an allocation could go to, best first, and who would copy it.
/// An error if there are such types, and it can go to none.
pub(super) fn routes(
    allocator: &Allocator,
    rules: &Rules,
    pool: &Pool,
    slot: Slot,
) -> Result<Vec<(u32, Route)>, SkipReason> {
    let Some(spill) = pool.spill(slot) else { return Ok(Vec::new()) };
    let (mut routes, mut reason) = (Vec::new(), None);
    for memory_type in allocator.0.better_types(&spill) {
        let to = allocator.device().properties().memory_types[memory_type as usize].property_flags;
        if to.contains(pool.relied_on(slot, &spill)) {
            match rules.route_to(pool, slot, to) {
                Ok(route) => routes.push((memory_type, route)),
                Err(why) => reason = reason.or(Some(why)),
            }
        }
    }
    reason.filter(|_| routes.is_empty()).map_or(Ok(routes), Err)
}

/// Where the host finds an allocation's bytes from `start` on. In device-only memory those are the
/// padding after a buffer of that size.
fn host_address(pool: &mut Pool, slot: Slot, start: u64) -> *mut u8 {
    match pool.is_host_visible() {
        true => pool.address(slot).wrapping_add(start as usize),
        false => pool.padding(slot, start).as_mut_ptr(),
    }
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
}

impl Job {
    /// Migrates one step's worth. False if nothing was left.
    pub fn migrate_some(&mut self) -> Result<bool> {
        if self.migration.candidates.is_empty() {
            return Ok(false);
        }
        self.migration.has_begun = true;
        let (allocator, mut passages) = (self.run.allocator.clone(), Vec::new());
        allocator.0.heaps.refresh();
        let outcome = self.try_step(&allocator, &mut passages);
        self.close_windows();
        // Last first, so that a new block goes with the claim that it was added for.
        for &passage in passages.iter().rev() {
            match outcome {
                Ok(()) => self.commit(&allocator, passage)?,
                Err(_) => self.cancel(&allocator, passage)?,
            }
        }
        if self.migration.candidates.is_empty() {
            self.run.restart();
        }
        outcome.map(|()| true)
    }

    /// Claims destinations and fills them. `passages` lists them whatever the outcome.
    fn try_step(&mut self, allocator: &Allocator, passages: &mut Vec<Passage>) -> Result<()> {
        while !self.library().1.is_over()
            && let Some(candidate) = self.migration.candidates.pop()
        {
            let passage = self.begin(allocator, candidate)?;
            self.library().1.count(passage.map_or(0, |_| candidate.size));
            passages.extend(passage);
        }
        let (mut device, mut host) = (DeviceCopies::default(), HostCopies::default());
        // Only now are all the neighbours of both ends known.
        for index in (0..passages.len()).rev() {
            if !self.list_copies(allocator, passages[index], &mut device, &mut host)? {
                self.cancel(allocator, passages.remove(index))?;
            }
        }
        if passages.is_empty() {
            return Ok(());
        }
        // Unflushed writes to a source must go along, and those that an earlier owner left at a
        // destination must not land on top of the copy.
        allocator.device().flush(&host.stale)?;
        let copies = device.finish(&allocator.0.pools, &mut self.windows)?;
        self.submit(&copies)?;
        for &Passage { source, route, .. } in passages.iter() {
            let pool = allocator.0.pools.pool(source.pool)?;
            let (start, size) =
                (host_share(&pool, source.slot, route), pool.metadata.size_of(source.slot));
            if start < size && pool.is_host_visible() {
                pool.declare_host_read(source.slot, start, size - start);
            }
        }
        // SAFETY: the pins keep both ends mapped, and every other use of them or of their padding
        // waiting. `Shared::in_use` keeps their pools from closing.
        unsafe { host.make(allocator.device()) }
    }

    /// Pins an allocation and claims its destination, if it can have one.
    fn begin(&mut self, allocator: &Allocator, candidate: Candidate) -> Result<Option<Passage>> {
        let (Candidate { id: source, size, .. }, shared) = (candidate, &allocator.0);
        let mut pool = shared.pools.pool(source.pool)?;
        let Some(spill) = pool.resolve(source).ok().and_then(|slot| pool.spill(slot)) else {
            return Ok(None);
        };
        let mut routes =
            routes(allocator, self.library().0, &pool, source.slot).unwrap_or_default();
        routes.retain(|&(memory_type, _)| {
            !shared.heaps.is_over_budget(memory_type)
                && self.migration.refused.get(&memory_type).is_none_or(|&least| size < least)
        });
        if routes.is_empty() || pool.inspect_guard(source.slot)?.is_some() {
            return Ok(None);
        }
        let load = Load::of(&pool, source.slot, spill);
        let is_plain = pool.state(source.slot) != State::Dedicated && !load.has_aliases();
        pool.pin_mapped(source.slot, Pin::Transfer)?;
        drop(pool);
        let found = routes.into_iter().find_map(|(memory_type, route)| {
            if !self.run.copier.quotas(route).all(|quota| quota.allows(size)) {
                self.run.limited = true;
                return None;
            }
            let found = shared.claim_for(&load, memory_type).transpose();
            if found.is_none() && is_plain {
                self.migration.refused.insert(memory_type, size);
            }
            Some(found?.map(|(to, new)| {
                if new.grew || to.state(new.slot) == State::Dedicated {
                    self.run.totals.note_taken(to.block_of(new.slot).size);
                }
                self.run.copier.quotas(route).for_each(|quota| quota.spend(size));
                Passage { source, to: to.id, new, route }
            }))
        });
        if !matches!(found, Some(Ok(_))) {
            release(allocator, source)?;
        }
        found.transpose()
    }

    /// Lists what carries an allocation's contents over. False if no window can reach them.
    fn list_copies(
        &mut self,
        allocator: &Allocator,
        Passage { source, to, new, route }: Passage,
        device: &mut DeviceCopies,
        host: &mut HostCopies,
    ) -> Result<bool> {
        let (mut from, mut to) = allocator.0.pools.both(source.pool, to)?;
        let (slot, place, rules) = (source.slot, new.slot, self.library().0);
        if route == Route::Device && rules.needs_windows(&from, slot) {
            if !(rules.has_window(&from, slot) && rules.has_window(&to, place)) {
                return Ok(false);
            }
            device.add_bytes((&from, slot), (&to, place));
        } else if route == Route::Device
            && let Some((own, twin)) = from.owner(slot).zip(to.owner(place))
        {
            device.add_resource(own, twin.handle);
        }
        let (start, size) = (host_share(&from, slot, route), from.metadata.size_of(slot));
        host.stale.extend(from.atoms(slot, 0..size).into_iter().chain(to.atoms(place, 0..size)));
        host.written.extend(to.atoms(place, start..size));
        if start < size {
            host.copies.push(HostCopy {
                from: host_address(&mut from, slot, start),
                to: host_address(&mut to, place, start),
                size: (size - start) as usize,
                overlaps: false,
            });
        }
        Ok(true)
    }

    fn commit(&mut self, allocator: &Allocator, passage: Passage) -> Result<()> {
        let (Passage { source, new, .. }, table) = (passage, &allocator.0.pools);
        let (mut from, mut to) = table.both(source.pool, passage.to)?;
        self.run.totals.count(&mut from, |from, _| from.unpin_mapped(source.slot, Pin::Transfer));
        // What has been given up or taken hold of meanwhile stays behind.
        if from.resolve(source).is_err() || from.is_pinned(source.slot) {
            from.notify();
            self.run.totals.count(&mut to, |to, _| to.cancel_arrival(new));
            return Ok(());
        }
        self.run.totals.count(&mut from, |from, result| {
            result.record(from.public_id(source.slot), from.metadata.size_of(source.slot));
            from.hand_over(source.slot, &mut to, new.slot, &table.forwarding);
            from.trim_to(0);
        });
        self.run.note_arrival(to.id_of(new.slot));
        from.notify();
        // First, so that no lock is held while the driver frees the source's memory.
        drop(to);
        Ok(())
    }

    fn cancel(&mut self, allocator: &Allocator, passage: Passage) -> Result<()> {
        let mut to = allocator.0.pools.pool(passage.to)?;
        self.run.totals.count(&mut to, |to, _| to.cancel_arrival(passage.new));
        drop(to);
        release(allocator, passage.source)
    }
}

/// The offset from which the host copies an allocation. No command reaches past the end of a buffer
/// in memory that is tied to it.
fn host_share(pool: &Pool, slot: Slot, route: Route) -> u64 {
    match pool.owner(slot).map(|record| &record.shape) {
        _ if route == Route::Host => 0,
        Some(Shape::Buffer(info)) if is_tied(pool, slot) => info.size,
        _ => pool.metadata.size_of(slot),
    }
}

/// Lets others use an allocation that is not going to migrate.
fn release(allocator: &Allocator, source: AllocationId) -> Result<()> {
    let mut pool = allocator.0.pools.pool(source.pool)?;
    pool.unpin_mapped(source.slot, Pin::Transfer);
    pool.notify();
    Ok(())
}
