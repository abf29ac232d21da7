//! Defragmentation passes over a virtual block. The run lives in the block, so it cannot be lost.

use super::run::{PendingMove, Run};
use super::{VirtualAllocation, VirtualBlock, VirtualId};
use crate::defrag::{
    Attempt, DefragmentationResult, Mobility, Move, PassOptions, PlannedMove, Quota, Schedule, Site,
};
use crate::error::{Result, invalid, state};
use crate::metadata::{Metadata, Motion, Slot};
use crate::relocate::MoveOperation;

struct Pass<'a, F> {
    metadata: &'a mut Metadata,
    moves: &'a mut Vec<PendingMove>,
    limited: &'a mut bool,
    per_pass: Quota,
    left: Quota,
    stop: F,
}

impl<F: FnMut() -> bool> Site for Pass<'_, F> {
    fn inspect<R>(
        &mut self,
        look: impl FnOnce(&Metadata, &mut dyn FnMut(Slot) -> Mobility) -> R,
    ) -> Result<R> {
        Ok(look(self.metadata, &mut |slot| {
            let too_large = !self.per_pass.allows(self.metadata.size_of(slot));
            *self.limited |= too_large;
            if too_large { Mobility::Fixed } else { Mobility::Movable }
        }))
    }

    fn attempt(&mut self, planned: &PlannedMove) -> Result<Attempt> {
        let source = planned.slot;
        if self.metadata.ranges.current(source, planned.generation).is_none() {
            return Ok(Attempt::Dropped);
        }
        let size = self.metadata.size_of(source);
        if !self.left.allows(size) || (!self.moves.is_empty() && (self.stop)()) {
            return Ok(Attempt::PassFull);
        }
        let Some(reservation) = self.metadata.reserve(source, planned.to, planned.hint, false)
        else {
            return Ok(Attempt::Blocked);
        };
        self.left.spend(size);
        let (generation, operation) = (planned.generation, MoveOperation::Copy);
        self.moves.push(PendingMove { source, generation, reservation, operation });
        Ok(Attempt::Reserved)
    }
}

fn no_run() -> crate::Error {
    state!("no defragmentation of this block is under way")
}

/// These mirror [`Defragmentation`](crate::Defragmentation).
impl VirtualBlock {
    /// Starts defragmenting a TLSF block. One run at a time.
    pub fn begin_defragmentation(&mut self, options: &PassOptions) -> Result<()> {
        options.check()?;
        self.metadata.check_movable()?;
        if self.run.is_some() {
            return Err(state!("this block is being defragmented already; end that first"));
        }
        self.run = Some(Box::new(Run {
            options: *options,
            schedule: Schedule::new(options.algorithm, false),
            moves: Vec::new(),
            totals: DefragmentationResult::new(),
            limited: false,
            finished: false,
        }));
        Ok(())
    }

    /// Reserves the destinations of the next moves. No moves means that it is done.
    pub fn begin_pass(&mut self) -> Result<Vec<Move<VirtualAllocation>>> {
        self.begin_pass_until(|| false)
    }

    /// As [`begin_pass`](Self::begin_pass), but asks `stop` before each move after the first
    /// whether to end the pass there.
    pub fn begin_pass_until(
        &mut self,
        stop: impl FnMut() -> bool,
    ) -> Result<Vec<Move<VirtualAllocation>>> {
        let Run { options, schedule, moves, limited, finished, .. } =
            self.run.as_deref_mut().ok_or_else(no_run)?;
        if !moves.is_empty() {
            return Err(state!("a pass is still open; end or cancel it first"));
        }
        let (per_pass, stop) = (options.quota(), options.stopper(stop));
        schedule.fill(&mut Pass {
            metadata: &mut self.metadata,
            moves,
            limited,
            per_pass,
            left: per_pass,
            stop,
        })?;
        *finished = moves.is_empty();
        let moves = self.run.iter().flat_map(|run| &run.moves);
        Ok(moves
            .map(|flight| Move {
                source: self.snapshot(flight.source),
                destination: self.snapshot(flight.reservation),
            })
            .collect())
    }

    /// Says what ending the pass does with the move at `index`.
    pub fn set_operation(&mut self, index: usize, operation: MoveOperation) -> Result<()> {
        let moves = &mut self.run.as_mut().ok_or_else(no_run)?.moves;
        let count = moves.len();
        let flight = moves.get_mut(index).ok_or_else(|| {
            invalid!("the open pass has {count} moves, and none at index {index}")
        })?;
        flight.operation = operation;
        Ok(())
    }

    /// Ends the pass: each source that was copied takes its new place.
    pub fn end_pass(&mut self) -> Result<()> {
        if self.run.as_ref().ok_or_else(no_run)?.moves.is_empty() {
            return Err(state!("no pass is open"));
        }
        self.conclude_pass(None);
        Ok(())
    }

    /// Ends the pass, if one is open, with every move ignored.
    pub fn cancel_pass(&mut self) {
        self.conclude_pass(Some(MoveOperation::Ignore));
    }

    fn conclude_pass(&mut self, forced: Option<MoveOperation>) {
        let Some(mut run) = self.run.take() else { return };
        for PendingMove { source, generation, reservation, operation } in
            std::mem::take(&mut run.moves)
        {
            let VirtualAllocation { id, size, .. } = self.snapshot(source);
            let freed = id.generation != generation;
            match if freed { MoveOperation::Destroy } else { forced.unwrap_or(operation) } {
                MoveOperation::Copy => {
                    self.unlabel(reservation);
                    self.metadata.commit(source, reservation);
                    run.totals.record(id, size);
                    run.schedule.accept(source, generation);
                    continue;
                }
                MoveOperation::Destroy => self.release(source),
                MoveOperation::Ignore => {
                    self.metadata.ranges[source].motion = Motion::Idle;
                    run.schedule.refuse(&mut self.metadata, source, id.generation, true);
                }
            }
            self.release(reservation);
        }
        self.run = Some(run);
    }

    /// What the run has done so far.
    pub fn defragmentation_result(&self) -> Result<DefragmentationResult<VirtualId>> {
        let run = self.run.as_ref().ok_or_else(no_run)?;
        Ok(run.totals.report(run.options.algorithm, run.finished && !run.limited))
    }

    /// Ends the run, cancelling an open pass.
    pub fn end_defragmentation(&mut self) -> Result<DefragmentationResult<VirtualId>> {
        self.cancel_pass();
        self.defragmentation_result().inspect(|_| self.run = None)
    }
}
