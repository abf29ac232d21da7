//! Carrying the contents of moves over: first the device's share, in a batch, then the host's.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;

use ash::vk;

use super::pending::{Ends, MoveOperation, PendingMove};
use super::route::{Copiers, Route, is_tied};
use crate::allocator::Allocator;
use crate::device::Shape;
use crate::error::Result;
use crate::handles::PoolId;
use crate::metadata::Slot;
use crate::pool::{MapReason, Pool};
use crate::transfer::{Batch, End};

/// Makes the copies of moves, and keeps their blocks mapped from pass to pass.
#[derive(Debug)]
pub(crate) struct MoveCopier {
    allocator: Allocator,
    /// By pool index, key and serial.
    mapped: BTreeMap<(u32, u32, u32), PoolId>,
}

/// One copy on the host.
struct HostCopy {
    from: *mut u8,
    to: *mut u8,
    size: usize,
    overlaps: bool,
}

/// The bytes that a move copies. Within a pool the margin goes along, so that an overrun is still
/// found afterwards.
fn extent(ends: &Ends) -> u64 {
    let (from, to) = (&ends.from, ends.to());
    if let Some(owner) = from.owner(ends.source).filter(|_| ends.is_resize)
        && let Some(twin) = owner.twin
    {
        return owner.buffer_size().min(to.resources[twin as usize].buffer_size());
    }
    match ends.other.is_none()
        && from.node(ends.source).is_placed()
        && to.node(ends.destination).is_placed()
    {
        true => from.node(ends.source).size,
        false => from.metadata.size_of(ends.source),
    }
}

/// The offset from which the host copies. No command reaches past the end of a buffer in memory that
/// is tied to it.
fn host_share(ends: &Ends, route: Route) -> u64 {
    match ends.from.owner(ends.source).map(|record| &record.shape) {
        _ if route == Route::Host => 0,
        Some(Shape::Buffer(info)) if is_tied(&ends.from, ends.source) && !ends.is_resize => {
            info.size
        }
        _ => extent(ends),
    }
}

impl MoveCopier {
    pub fn new(allocator: &Allocator) -> Self {
        Self { allocator: allocator.clone(), mapped: BTreeMap::new() }
    }

    fn keep_mapped(&mut self, pool: &mut Pool, slot: Slot) -> Result<()> {
        let key = pool.node(slot).block;
        if let Entry::Vacant(entry) =
            self.mapped.entry((pool.id.index, key, pool.block_of(slot).serial))
        {
            pool.hold_mapping(key, MapReason::Temporary)?;
            entry.insert(pool.id);
        }
        Ok(())
    }

    /// The atoms of a range of one end, if it has any to flush or invalidate.
    fn atoms(
        &mut self,
        pool: &mut Pool,
        slot: Slot,
        range: Range<u64>,
    ) -> Result<Option<vk::MappedMemoryRange<'static>>> {
        pool.atoms(slot, range)
            .map(|atoms| self.keep_mapped(pool, slot).map(|()| atoms))
            .transpose()
    }

    /// Where the host finds an end's bytes from `start` on. In device-only memory those are the
    /// padding after a buffer of that size.
    fn address(&mut self, pool: &mut Pool, slot: Slot, start: u64) -> Result<*mut u8> {
        match pool.is_host_visible() {
            true => self
                .keep_mapped(pool, slot)
                .map(|()| pool.address(slot).wrapping_add(start as usize)),
            false => Ok(pool.padding(slot, start).as_mut_ptr()),
        }
    }

    /// Makes the twins, and gives the device's copies to a batch, within one of its calls. A move
    /// that no window can reach is ignored: only now are all the neighbours of both ends known.
    pub fn copy_on_device(
        &mut self,
        moves: &mut [PendingMove],
        copiers: &Copiers,
        batch: &mut Batch,
    ) -> Result<()> {
        let (allocator, mut ranges, mut dirty) = (self.allocator.clone(), Vec::new(), Vec::new());
        for pending in moves {
            let mut ends = pending.lock(&allocator.0.pools)?;
            let (source, destination, size) = (ends.source, ends.destination, extent(&ends));
            let by_windows = pending.route == Route::Device
                && !pending.is_resize
                && copiers.needs_windows(&ends.from, source);
            if by_windows
                && !(copiers.has_window(&ends.from, source)
                    && copiers.has_window(ends.to(), destination))
            {
                pending.operation = MoveOperation::Ignore;
                continue;
            }
            ends.make_twins()?;
            if by_windows {
                let size = ends.from.metadata.size_of(source);
                ranges.push([
                    End::new(&ends.from, source, size),
                    End::new(ends.to(), destination, size),
                ]);
            } else if let (Route::Device, Some(owner)) = (pending.route, ends.from.owner(source))
                && let Some(twin) = owner.twin
            {
                batch.copy_resource(owner, &ends.to().resources[twin as usize]);
            }
            // Unflushed writes to the source must go along, and those that an earlier owner left at
            // the destination must not land on top of the copy.
            dirty.extend(self.atoms(&mut ends.from, source, 0..size)?);
            dirty.extend(self.atoms(ends.to_mut(), destination, 0..size)?);
        }
        allocator.device().flush(&dirty)?;
        batch.copy_ranges(ranges)
    }

    /// Makes the host's copies, once the device's are done. The caller holds `Shared::in_use`.
    pub fn copy_on_host(&mut self, moves: &[PendingMove]) -> Result<()> {
        let (allocator, mut copies) = (self.allocator.clone(), Vec::new());
        let (mut stale, mut written) = (Vec::new(), Vec::new());
        for pending in moves.iter().filter(|pending| pending.operation == MoveOperation::Copy) {
            let mut ends = pending.lock(&allocator.0.pools)?;
            let (source, destination) = (ends.source, ends.destination);
            let (start, size) = (host_share(&ends, pending.route), extent(&ends));
            stale.extend(self.atoms(ends.to_mut(), destination, 0..size)?);
            if start < size {
                stale.extend(self.atoms(&mut ends.from, source, start..size)?);
                written.extend(self.atoms(ends.to_mut(), destination, start..size)?);
                copies.push(HostCopy {
                    from: self.address(&mut ends.from, source, start)?,
                    to: self.address(ends.to_mut(), destination, start)?,
                    size: (size - start) as usize,
                    overlaps: ends.overlap(),
                });
                if ends.from.is_host_visible() {
                    ends.from.declare_host_read(source, start, size - start);
                }
            }
        }
        allocator.device().invalidate(&stale)?;
        // SAFETY: both ends are in blocks that we keep mapped, or are their allocations' padding, and
        // `Shared::in_use` keeps their pools from closing. Both are marked, so nothing else uses them.
        copies.iter().for_each(|copy| unsafe { copy.to.copy_from(copy.from, copy.size) });
        allocator.device().flush(&written).inspect_err(|_| {
            let overwritten = copies.iter().filter(|copy| copy.overlaps);
            // SAFETY: as above. This restores the sources that their own copies reached into.
            overwritten.for_each(|copy| unsafe { copy.from.copy_from(copy.to, copy.size) });
        })
    }
}

impl Drop for MoveCopier {
    fn drop(&mut self) {
        for (&(_, key, serial), &id) in &self.mapped {
            // A block that has been released took its mapping with it.
            if let Ok(mut pool) = self.allocator.0.pools.pool(id)
                && pool.blocks.get(key as usize).is_some_and(|block| block.serial == serial)
            {
                pool.release_mapping(key, MapReason::Temporary);
            }
        }
    }
}
