//! Defragmentation in passes: we say what to move, and the caller copies.

use ash::vk;

use super::limits::Copier;
use super::options::{DefragmentationResult, Move, PassOptions};
use super::run::Run;
use crate::allocator::Allocator;
use crate::device::Handle;
use crate::error::{Result, invalid, state};
use crate::handles::{Allocation, PoolId};
use crate::pool::{Pin, Table, stale};
use crate::relocate::{Ends, MoveOperation, PendingMove};

/// A defragmentation whose copies the caller makes. Dropping it cancels an open pass.
///
/// Other threads may allocate and free meanwhile. A source that is freed keeps its memory and its
/// resources until the pass ends.
#[derive(Debug)]
pub struct Defragmentation {
    run: Run,
    options: PassOptions,
}

impl Allocator {
    /// Starts defragmenting one TLSF pool, or all the default pools.
    pub fn begin_defragmentation(
        &self,
        pool: Option<PoolId>,
        options: &PassOptions,
    ) -> Result<Defragmentation> {
        // A batch that has finished unseen would keep what it used in place.
        self.0.in_flight().wait_for_all();
        options.check()?;
        self.check_open()?;
        let pools = match pool {
            Some(id) => self.0.pools.pool(id)?.metadata.check_movable().map(|()| vec![id])?,
            None => {
                self.0.pools.each().filter(|pool| pool.is_default()).map(|pool| pool.id).collect()
            }
        };
        let copier = Copier::Caller { per_pass: options.quota(), left: options.quota() };
        Ok(Defragmentation {
            run: Run::new(self, pools, options.algorithm, copier),
            options: *options,
        })
    }
}

/// Does all that can fail of ending a move, and holds new views off both ends.
fn seal(pending: &PendingMove, pools: &Table) -> Result<()> {
    let mut ends = pending.lock(pools)?;
    let (pool, places) = (&mut ends.from, [ends.source, ends.destination]);
    while places.iter().any(|&slot| pool.has_pin(slot, Pin::Transfer)) {
        pool.wait();
        pool.is(pending.source.pool)
            .then_some(())
            .ok_or_else(|| state!("the allocator is closed"))?;
    }
    if pending.operation == MoveOperation::Ignore || !pool.has(pending.source) {
        return Ok(());
    }
    for slot in places {
        pool.check_no_views(slot)?;
        pool.check_no_batch(slot)?;
        pool.seal(slot, true);
    }
    if pending.operation == MoveOperation::Copy {
        pool.map_like(ends.source, ends.destination)?;
        ends.make_twins()?;
    }
    Ok(())
}

impl Defragmentation {
    /// For a caller who ignores a move because its source is busy just then. One that would help to
    /// empty a block is then offered a second time. By default none is.
    pub fn offer_ignored_again(&mut self, again: bool) {
        self.run.offer_ignored_again(again);
    }

    /// Reserves the destinations of the next moves. No moves means that it is done.
    ///
    /// No destination overlaps any source, so the copies can be made in any order.
    pub fn begin_pass(&mut self) -> Result<Vec<Move>> {
        self.begin_pass_until(|| false)
    }

    /// As [`begin_pass`](Self::begin_pass), but asks `stop` before each move after the first
    /// whether to end the pass there. No lock is held while it runs.
    pub fn begin_pass_until(&mut self, stop: impl FnMut() -> bool) -> Result<Vec<Move>> {
        self.run.begin_pass(&mut self.options.stopper(stop))?;
        let describe = |pending: &PendingMove| {
            let Ends { from: pool, source, destination, .. } =
                &pending.lock(&self.run.allocator.0.pools)?;
            // A source that was freed a moment ago must not come back under a fresh id.
            let source = Allocation { id: pending.public_id, ..pool.allocation(*source) };
            Ok(Move { source, destination: pool.allocation(*destination) })
        };
        self.run.moves.iter().map(describe).collect()
    }

    fn pending(&mut self, index: usize) -> Result<&mut PendingMove> {
        let count = self.run.moves.len();
        self.run
            .moves
            .get_mut(index)
            .ok_or_else(|| invalid!("the open pass has {count} moves, and none at index {index}"))
    }

    /// Says what ending the pass does with the move at `index`.
    pub fn set_operation(&mut self, index: usize, operation: MoveOperation) -> Result<()> {
        self.pending(index).map(|pending| pending.operation = operation)
    }

    fn replacement(&mut self, index: usize) -> Result<Handle> {
        let pending = *self.pending(index)?;
        let mut ends = pending.lock(&self.run.allocator.0.pools)?;
        ends.from.has(pending.source).then_some(()).ok_or_else(|| stale("allocation"))?;
        let Some(key) = ends.from.owner(ends.source).map(|owner| owner.key) else {
            return Err(state!(
                "{} is not a buffer or an image that this allocator made",
                ends.from.describe(ends.source)
            ));
        };
        ends.twin(key)
    }

    /// Where the source is a buffer that the allocator made: the buffer that will replace it, bound
    /// to the destination and ready to be copied into.
    pub fn replacement_buffer(&mut self, index: usize) -> Result<vk::Buffer> {
        match self.replacement(index)? {
            Handle::Buffer(buffer) => Ok(buffer),
            Handle::Image(_) => Err(state!("this move's source is an image")),
        }
    }

    /// As [`replacement_buffer`](Self::replacement_buffer). The caller must leave the new image in
    /// the layout stated for the old one; an image that is moved without this call loses that.
    pub fn replacement_image(&mut self, index: usize) -> Result<vk::Image> {
        match self.replacement(index)? {
            Handle::Image(image) => {
                self.pending(index).map(|pending| pending.keeps_layout = true).map(|()| image)
            }
            Handle::Buffer(_) => Err(state!("this move's source is a buffer")),
        }
    }

    /// Ends the pass once the copies have finished: repoints the sources, recreates the buffers and
    /// images that the allocator made on them, and releases emptied blocks.
    ///
    /// If it fails, as when a [`Mapping`](crate::Mapping) of a source or a destination lives, the
    /// pass stays open.
    pub fn end_pass(&mut self) -> Result<()> {
        if self.run.moves.is_empty() {
            return Err(state!("no pass is open"));
        }
        self.run.allocator.0.in_flight().wait_for_all();
        let pools = &self.run.allocator.0.pools;
        let ready = self.run.moves.iter().try_for_each(|pending| seal(pending, pools));
        if ready.is_ok() {
            self.run.end_pass();
            return Ok(());
        }
        for mut ends in self.run.moves.iter().filter_map(|pending| pending.lock(pools).ok()) {
            ends.from.seal(ends.source, false);
            ends.from.seal(ends.destination, false);
            ends.from.notify();
        }
        ready
    }

    /// Ends the pass, if one is open, with every move ignored.
    pub fn cancel_pass(&mut self) {
        self.run.cancel_pass();
    }

    /// What has been done so far.
    pub fn result(&self) -> DefragmentationResult {
        self.run.result()
    }
}
