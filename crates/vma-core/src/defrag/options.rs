//! What callers tell a defragmentation, and what it tells them.

use std::collections::HashSet;
use std::hash::Hash;
use std::time::{Duration, Instant};

use super::plan::Quota;
use crate::error::{Error, Result, require};
use crate::handles::{Allocation, AllocationId, PoolId};
use crate::relocate::SkipReason;
use crate::setters::setters;

/// How hard to try. Each includes the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DefragmentationAlgorithm {
    /// Empties the blocks whose contents fit the holes of the others. Where one block is left, or a
    /// quarter is still free, it also moves the last allocations into earlier holes.
    Fast,
    /// Also shifts small allocations to make room for large ones. Like `Fast`, it moves no
    /// allocation twice.
    #[default]
    Balanced,
    /// Also moves every allocation to the lowest hole that fits, in rounds, until none can move.
    Full,
    /// Also gathers buffers below images in each block, where granularity keeps the two apart.
    Extensive,
}

/// The options of a defragmentation in passes.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PassOptions {
    /// How hard to try.
    pub algorithm: DefragmentationAlgorithm,
    /// The most bytes in a pass. Larger allocations stay put.
    pub max_bytes_per_pass: Option<u64>,
    /// The most moves in a pass.
    pub max_allocations_per_pass: Option<u64>,
    /// Stops adding moves to a pass after this long. A pass always has at least one move, and
    /// working out a pool's new layout is not interrupted.
    pub time_budget: Option<Duration>,
}

impl PassOptions {
    setters! {
        algorithm: DefragmentationAlgorithm,
        max_bytes_per_pass: u64 => Some,
        max_allocations_per_pass: u64 => Some,
        time_budget: Duration => Some,
    }

    pub(crate) fn check(&self) -> Result<()> {
        require!(
            self.max_bytes_per_pass != Some(0) && self.max_allocations_per_pass != Some(0),
            "a limit for each pass must be at least 1; leave it out for no limit"
        );
        Ok(())
    }

    pub(crate) fn quota(&self) -> Quota {
        Quota::new(self.max_bytes_per_pass, self.max_allocations_per_pass)
    }

    /// The caller's test for ending a pass, joined with the time budget counted from now.
    pub(crate) fn stopper<F: FnMut() -> bool>(&self, mut stop: F) -> impl FnMut() -> bool + use<F> {
        let deadline = self.time_budget.and_then(|budget| Instant::now().checked_add(budget));
        move || deadline.is_some_and(|deadline| Instant::now() >= deadline) || stop()
    }
}

/// The options of a defragmentation that copies for the caller.
///
/// With neither `allocations` nor `pools`, the buffers and images that the allocator made may move,
/// in every TLSF pool. A bare or aliased allocation moves only when it or its pool is named.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DefragmentOptions<'a> {
    /// How hard to try.
    pub algorithm: DefragmentationAlgorithm,
    /// Allocations that may move.
    pub allocations: Option<&'a [AllocationId]>,
    /// Pools in which every allocation may move.
    pub pools: Option<&'a [PoolId]>,
    /// The most bytes to move in all.
    pub max_bytes: Option<u64>,
    /// The most moves in all.
    pub max_allocations: Option<u64>,
    /// The most bytes for the host to copy.
    pub max_host_bytes: Option<u64>,
    /// The most moves for the host to copy.
    pub max_host_allocations: Option<u64>,
    /// The most bytes for the device to copy.
    pub max_device_bytes: Option<u64>,
    /// The most moves for the device to copy.
    pub max_device_allocations: Option<u64>,
    /// Has the device copy host-visible memory too. A host limit of 0 implies it.
    pub prefer_device_copies: bool,
    /// Also brings back what fell to a worse memory type than its options asked for, where a better
    /// one has room within its budget. Ids stay the same. A recorded defragmentation cannot do this.
    pub migrate: bool,
}

impl<'a> DefragmentOptions<'a> {
    setters! {
        algorithm: DefragmentationAlgorithm,
        allocations: &'a [AllocationId] => Some,
        pools: &'a [PoolId] => Some,
        max_bytes: u64 => Some,
        max_allocations: u64 => Some,
        max_host_bytes: u64 => Some,
        max_host_allocations: u64 => Some,
        max_device_bytes: u64 => Some,
        max_device_allocations: u64 => Some,
        prefer_device_copies: bool,
        migrate: bool,
    }
}

/// One move of a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move<A = Allocation> {
    /// The allocation to move. Its id names the new place once the pass has ended.
    pub source: A,
    /// The reserved new place. Its id lasts for the pass.
    pub destination: A,
}

/// What a defragmentation has done.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DefragmentationResult<Id = AllocationId> {
    /// Each allocation that has moved, once.
    pub moved: Vec<Id>,
    /// What could not be moved, for the levels that copy for the caller.
    pub skipped: Vec<(Id, SkipReason)>,
    /// False if a limit, an error or the caller stopped it early, or if ignored moves have left it
    /// with more memory than it began with.
    pub complete: bool,
    /// Bytes copied; an allocation that moved twice counts twice.
    pub bytes_moved: u64,
    /// Bytes given back to the driver, less those taken from it; at least 0.
    pub bytes_freed: u64,
    /// Blocks given back to the driver, less those taken from it; at least 0.
    pub blocks_freed: u64,
}

impl<Id: Copy + Eq + Hash> DefragmentationResult<Id> {
    pub(crate) fn new() -> Self {
        Self {
            moved: Vec::new(),
            skipped: Vec::new(),
            complete: false,
            bytes_moved: 0,
            bytes_freed: 0,
            blocks_freed: 0,
        }
    }

    pub(crate) fn record(&mut self, id: Id, size: u64) {
        self.moved.push(id);
        self.bytes_moved = self.bytes_moved.saturating_add(size);
    }

    /// The running totals as the caller gets them.
    pub(crate) fn report(&self, algorithm: DefragmentationAlgorithm, complete: bool) -> Self {
        let mut report = Self { complete, ..self.clone() };
        if !algorithm.moves_once() {
            let mut seen = HashSet::new();
            report.moved.retain(|&id| seen.insert(id));
        }
        report
    }
}

/// A defragmentation failed. No data is lost, but some allocations may have moved before that.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
#[non_exhaustive]
pub struct DefragmentationError {
    /// What went wrong.
    pub error: Error,
    /// What had been done by then.
    pub partial: Box<DefragmentationResult>,
}

impl From<Error> for DefragmentationError {
    fn from(error: Error) -> Self {
        Self { error, partial: Box::new(DefragmentationResult::new()) }
    }
}

impl From<DefragmentationError> for Error {
    fn from(failure: DefragmentationError) -> Self {
        failure.error
    }
}
