//! Defragmentation in passes: we say what to move, and the caller copies.

use ash::vk;

use super::options::{DefragmentationResult, Move, MoveOperation, PassOptions};
use super::run::{Copier, Flight, Run};
use crate::allocator::Allocator;
use crate::device::Handle;
use crate::error::{Result, invalid, state};
use crate::handles::PoolId;
use crate::pool::Pin;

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

impl Defragmentation {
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
        let mut moves = Vec::with_capacity(self.run.flights.len());
        self.run.each_flight(|pool, flight| {
            // A source that was freed a moment ago must not come back under a fresh id.
            let mut source = pool.allocation(flight.source.slot);
            source.id = flight.name;
            moves.push(Move { source, destination: pool.allocation(flight.reservation) });
            Ok(())
        })?;
        Ok(moves)
    }

    fn flight(&mut self, index: usize) -> Result<&mut Flight> {
        let count = self.run.flights.len();
        self.run
            .flights
            .get_mut(index)
            .ok_or_else(|| invalid!("the open pass has {count} moves, and none at index {index}"))
    }

    /// Says what ending the pass does with the move at `index`.
    pub fn set_operation(&mut self, index: usize, operation: MoveOperation) -> Result<()> {
        self.flight(index).map(|flight| flight.operation = operation)
    }

    fn replacement(&mut self, index: usize) -> Result<Handle> {
        let Flight { source, reservation, .. } = *self.flight(index)?;
        let (mut pool, slot) = self.run.allocator.0.pools.allocation(source)?;
        if pool.owner(slot).is_none() {
            return Err(state!(
                "{} is not a buffer or an image that this allocator made",
                pool.describe(slot)
            ));
        }
        let key = pool.resource_keys(slot)[0];
        pool.replacement(key, reservation)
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
                self.flight(index).map(|flight| flight.keeps_layout = true).map(|()| image)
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
        if self.run.flights.is_empty() {
            return Err(state!("no pass is open"));
        }
        self.run.allocator.0.in_flight().wait_for_all();
        let ready = self.run.each_flight(|pool, &Flight { source, reservation, operation, .. }| {
            let places = [source.slot, reservation];
            while places.iter().any(|&slot| pool.has_pin(slot, Pin::Transfer)) {
                pool.wait();
                pool.is(source.pool)
                    .then_some(())
                    .ok_or_else(|| state!("the allocator is closed"))?;
            }
            if operation == MoveOperation::Ignore || pool.resolve(source).is_err() {
                return Ok(());
            }
            for slot in places {
                pool.check_no_views(slot)?;
                pool.check_no_batch(slot)?;
                // Holds off new views until the move is done.
                pool.seal(slot, true);
            }
            match operation {
                MoveOperation::Copy => {
                    pool.map_like(source.slot, reservation)?;
                    pool.replace_resources(source.slot, reservation)
                }
                _ => Ok(()),
            }
        });
        if ready.is_ok() {
            self.run.end_pass();
            return Ok(());
        }
        // This fails only if the allocator is closed, and then nothing is sealed.
        let _ = self.run.each_flight(|pool, flight| {
            pool.seal(flight.source.slot, false);
            pool.seal(flight.reservation, false);
            pool.notify();
            Ok(())
        });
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
