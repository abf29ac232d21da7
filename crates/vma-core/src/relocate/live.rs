//! Moves that wait for nothing. They are committed as soon as their copies are in the queue, and
//! what they leave is kept until the copies and the frames in flight are done.

use super::copy::MoveCopier;
use super::pending::{MoveOperation, PendingMove};
use super::route::{Copiers, Preference, has_twins};
use super::skip_reason::SkipReason;
use crate::allocator::Allocator;
use crate::device::Shape;
use crate::error::Result;
use crate::flags::AllocationFlags as Flags;
use crate::handles::AllocationId;
use crate::metadata::{Motion, Slot};
use crate::pool::{Access, Locked, Pin, Pool};
use crate::retire::{After, PinnedRange};
use crate::transfer::Batch;

/// Why a running program's allocation cannot move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blocker {
    /// It has been freed, or another move has it.
    Leaving,
    /// A view, a call or an open batch is using it.
    Busy,
    /// It is an image with no known layout, or without both transfer usages.
    Image,
    Fixed,
}

/// The moves of one call.
pub(crate) struct LiveMoves<'a> {
    pub allocator: &'a Allocator,
    pub copiers: Copiers,
    pub moves: Vec<PendingMove>,
    /// Whether what they leave waits for the frames in flight too.
    waits_for_frames: bool,
}

/// Whether others than its owner may know an allocation's place.
pub(super) fn is_shared_out(pool: &Pool, slot: Slot) -> bool {
    pool.is_aliased(slot)
        || !pool.block_of(slot).handle_types.is_empty()
        || pool.has_pin(slot, Pin::Retired)
        || pool.resources_on(slot).any(|record| !record.owns_allocation && !record.is_destroyed)
}

impl<'a> LiveMoves<'a> {
    pub fn new(allocator: &'a Allocator, waits_for_frames: bool) -> Result<Self> {
        let copiers =
            Copiers::new(&allocator.0, allocator.device().own_family(), Preference::Device)?;
        Ok(Self { allocator, copiers, moves: Vec::new(), waits_for_frames })
    }

    /// What keeps an allocation from being moved unasked.
    pub fn blocker(&self, pool: &Pool, slot: Slot) -> Option<Blocker> {
        if pool.is_freed(slot) || pool.is_lost(slot) || pool.motion(slot) != Motion::Idle {
            return Some(Blocker::Leaving);
        }
        let Some(owner) = pool.owner(slot) else { return Some(Blocker::Fixed) };
        let is_for_host = owner.intent.flags.intersects(Flags::MAPPED | Flags::HOST_ACCESS)
            || pool.packed(slot).is_direct;
        let has_own_flags = !owner.shape.memory_flags().is_empty();
        if is_for_host
            || has_own_flags
            || !pool.is_movable(slot)
            || is_shared_out(pool, slot)
            || !has_twins(pool, slot)
        {
            return Some(Blocker::Fixed);
        }
        match (self.copiers.route(pool, slot, pool.properties()), &owner.shape) {
            (Err(SkipReason::UnknownLayout), _) => Some(Blocker::Image),
            (Err(_), Shape::Image(info)) if !info.has_transfer_usages() => Some(Blocker::Image),
            (Err(_), _) => Some(Blocker::Fixed),
            (Ok(_), _) => {
                let is_busy = pool.has_pin(slot, Pin::View)
                    || pool.has_pin(slot, Pin::Transfer)
                    || pool.access(slot) == Access::Persistent
                    || pool.is_in_open_batch(slot);
                is_busy.then_some(Blocker::Busy)
            }
        }
    }

    /// Cancels the moves from this index on, the last first so that a new block goes with its move.
    pub fn cancel_from(&mut self, index: usize) {
        for pending in self.moves.drain(index..).rev() {
            if let Ok(mut ends) = pending.lock(&self.allocator.0.pools) {
                ends.cancel(&pending);
            }
        }
    }

    /// Submits the copies and commits, within a call of `batch`. `moved` is shown each allocation
    /// in its new place, and the id of the range that it has left. Returns the submission's number.
    pub fn submit(
        &mut self,
        batch: &mut Batch,
        mut moved: impl FnMut(&mut Pool, Slot, AllocationId),
    ) -> Result<u64> {
        let (pools, mut contents) = (&self.allocator.0.pools, MoveCopier::new(self.allocator));
        contents.copy_on_device(&mut self.moves, &self.copiers, batch)?;
        // The host's share is out of any command's reach, so it need not come after them.
        contents.copy_on_host(&self.moves)?;
        for pending in self.moves.iter().filter(|it| it.operation == MoveOperation::Copy) {
            let (mut ends, destination) = (pending.lock(pools)?, pending.destination.slot);
            batch.keep(ends.from.pin_range(pending.source.slot, None, Pin::Batch));
            batch.keep(ends.to_mut().pin_range(destination, None, Pin::Batch));
        }
        let serial = self.submit_batch(batch)?;
        for pending in std::mem::take(&mut self.moves) {
            let mut ends = pending.lock(pools)?;
            if pending.operation != MoveOperation::Copy || !ends.from.has(pending.source) {
                ends.cancel(&pending);
                continue;
            }
            let vacated = ends.vacated();
            let pin = ends.from.pin_range(vacated, None, Pin::Replaced);
            let (slot, left) = (ends.commit(&pending), ends.from.id_of(vacated));
            let to = ends.to_mut();
            if let Some(key) = to.owner(slot).map(|owner| owner.key) {
                to.resources[key as usize].events.pending_copy = serial;
            }
            moved(to, slot, left);
            self.retire(ends.into_source_pool(), pin);
        }
        Ok(serial)
    }

    /// With no queue the host has made the copies, and there is nothing to come after.
    pub(super) fn submit_batch(&self, batch: &mut Batch) -> Result<u64> {
        if self.copiers.families.is_empty() { Ok(0) } else { batch.submit_moves() }
    }

    /// Keeps the pin on what has been replaced until its frame is due, if frames count.
    pub(super) fn retire(&self, pool: Locked, pin: PinnedRange) {
        if self.waits_for_frames {
            return self.allocator.0.retirements.add(pool, pin, &After::frames());
        }
        drop(pool);
        self.allocator.0.pools.unpin_all([pin]);
    }
}

impl Drop for LiveMoves<'_> {
    fn drop(&mut self) {
        self.cancel_from(0);
    }
}
