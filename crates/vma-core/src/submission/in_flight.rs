//! An allocator's submissions, in the order of the queue.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::chunk::{CHUNK, Chunk};
use super::command_sets::CommandSets;
use super::contents::Submission;
use super::layouts::Layouts;
use super::progress::Progress;
use super::remainders::Remainders;
use crate::error::{Error, Result};
use crate::handles::PoolId;
use crate::lock::{Lock, rank};
use crate::pool::Table;
use crate::retire::{PinnedRange, Retirements};

/// The staging that a batch fills before it submits. As much again may be in flight, and as much is
/// kept for reuse.
pub(crate) const STAGING_BOUND: u64 = 32 << 20;

/// How long a wait goes on before `should_stop` is asked.
const PATIENCE: Duration = Duration::from_millis(50);

/// Who may come to wait for a submission.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Waiters {
    /// Only the call that made it.
    OwnCall,
    /// Its ticket, and those who need what it has pinned.
    Some,
    /// Every direct read and write too, since it has commands that we cannot see.
    All,
}

#[derive(Default)]
struct List {
    /// By number, each submission's batch and the staging that it holds.
    entries: BTreeMap<u64, (Arc<Progress>, u64)>,
    staged: u64,
}

impl List {
    fn insert(&mut self, progress: &Arc<Progress>, serial: u64, staged: u64) {
        if self.entries.insert(serial, (progress.clone(), staged)).is_none() {
            self.staged += staged;
        }
    }
}

/// What an allocator keeps for its transfers.
#[derive(Default)]
pub(crate) struct Submissions {
    pub command_sets: CommandSets,
    pub remainders: Remainders,
    /// By direction. The two may be one.
    pub staging_pools: [OnceLock<PoolId>; 2],
    /// Held from reading images' layouts until the commands that change them are in the queue.
    pub layouts: Lock<Layouts, { rank::LAYOUTS }>,
    /// Those that may outlast the call that made them.
    list: Lock<List>,
    /// The first number in the list or else 0, so that a frame with no transfers takes no lock.
    oldest: AtomicU64,
    /// The last number for which all direct reads and writes wait.
    last_for_all: AtomicU64,
    /// False for those who want no empty block kept, and may count on nothing being left.
    keeps_command_sets: bool,
}

impl Submissions {
    pub fn new(keeps_command_sets: bool) -> Self {
        Self { keeps_command_sets, ..Self::default() }
    }

    fn change_list(&self, change: impl FnOnce(&mut List)) {
        let mut list = self.list.lock();
        change(&mut list);
        self.oldest.store(list.entries.keys().next().copied().unwrap_or(0), SeqCst);
    }

    #[inline(always)]
    pub fn are_any_in_flight(&self) -> bool {
        self.oldest.load(SeqCst) != 0
    }

    /// The last submission in flight that any memory could be in use by.
    #[inline]
    pub fn last_for_all(&self) -> Option<u64> {
        let last = self.last_for_all.load(SeqCst);
        (1..=last).contains(&self.oldest.load(SeqCst)).then_some(last)
    }
}

/// The submissions, with all that completing them takes.
#[derive(Clone, Copy)]
pub(crate) struct InFlight<'a> {
    pub state: &'a Submissions,
    pub retirements: &'a Retirements,
    pub pools: &'a Table,
    pub should_stop: Option<&'a (dyn Fn() -> bool + Send + Sync)>,
}

impl InFlight<'_> {
    /// Takes over what has just been submitted.
    pub fn add(
        self,
        progress: &Arc<Progress>,
        submission: Submission,
        pins: Vec<PinnedRange>,
        waiters: Waiters,
        is_last: bool,
    ) {
        let (serial, staged) = (submission.serial, submission.staged());
        self.retirements.add_submission(self.pools, serial, pins);
        progress.staged.fetch_add(staged, SeqCst);
        progress.last_serial.store(serial, SeqCst);
        let mut pending = progress.pending.lock();
        pending.push_back(submission);
        if is_last {
            progress.seal();
        }
        if waiters != Waiters::OwnCall {
            self.state.change_list(|list| list.insert(progress, serial, staged));
        }
        if waiters == Waiters::All {
            self.state.last_for_all.fetch_max(serial, SeqCst);
        }
    }

    /// Lets any thread complete what a call has so far kept to itself.
    pub fn publish(self, progress: &Arc<Progress>) {
        for submission in &*progress.pending.lock() {
            self.state
                .change_list(|list| list.insert(progress, submission.serial, submission.staged()));
        }
    }

    /// Gives back a chunk that was never submitted. Where others hold the rest of its block, it can
    /// serve the next batch.
    pub fn release_unused(self, mut chunk: Chunk) {
        chunk.clear();
        self.state.remainders.offer(&mut chunk, self.pools.device());
        chunk.give_back(self.pools);
    }

    /// Gives back what the device has finished with, or has never had.
    pub fn release(self, submission: Submission, has_run: bool) {
        for command_set in submission.command_sets {
            self.state.command_sets.take_back(self.pools.device(), command_set, has_run);
        }
        submission.chunks.into_iter().for_each(|chunk| chunk.give_back(self.pools));
    }

    /// Completes a batch's submissions, oldest first, for as long as `is_wanted` says. False if the
    /// time ran out first.
    pub fn complete(
        self,
        progress: &Progress,
        timeout: Option<Duration>,
        is_wanted: impl Fn(&Submission) -> bool,
    ) -> bool {
        if progress.is_over() {
            return true;
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let pending = progress.pending.lock_until(deadline);
        let (Some(mut pending), device) = (pending, self.pools.device()) else { return false };
        while let Some(first) = pending.front().filter(|first| is_wanted(first)) {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let waited = first.command_sets.last().map_or(Ok(true), |&one| device.wait(one, left));
            let first = (waited != Ok(false)).then(|| pending.pop_front()).flatten();
            let Some(first) = first else { return false };
            let (serial, staged, has_run) = (first.serial, first.staged(), waited.is_ok());
            waited.and_then(|_| first.deliver(device)).unwrap_or_else(|error| progress.fail(error));
            self.release(first, has_run);
            self.retirements.complete_submission(self.pools, serial);
            progress.staged.fetch_sub(staged, SeqCst);
            self.state.change_list(|list| {
                list.staged -= list.entries.remove(&serial).map_or(0, |(_, staged)| staged);
            });
        }
        if pending.is_empty() && progress.is_sealed() && !progress.is_over() {
            self.trim();
            progress.is_over.store(true, SeqCst);
        }
        true
    }

    /// Completes the oldest submissions for as long as `is_wanted` says so of their number and the
    /// staging in flight. False if the time ran out first.
    fn complete_oldest(
        self,
        timeout: Option<Duration>,
        is_wanted: impl Fn(u64, u64) -> bool,
    ) -> bool {
        let start = Instant::now();
        loop {
            let list = self.state.list.lock();
            let oldest = list.entries.first_key_value();
            let oldest = oldest.filter(|(serial, _)| is_wanted(**serial, list.staged));
            let Some((&serial, (progress, _))) = oldest else { return true };
            let progress = progress.clone();
            drop(list);
            let left = timeout.map(|timeout| timeout.saturating_sub(start.elapsed()));
            if !self.complete(&progress, left, |next| next.serial <= serial) {
                return false;
            }
        }
    }

    /// A number, or the newest in flight if that is lower: other threads may go on submitting for ever.
    #[inline]
    pub fn newest_through(self, last: u64) -> Option<u64> {
        if !self.state.are_any_in_flight() {
            return None;
        }
        Some(
            self.state.list.lock().entries.keys().next_back().map_or(0, |&newest| newest.min(last)),
        )
    }

    /// Completes the submissions up to a number. False if the time ran out first.
    pub fn reach(self, last: u64, timeout: Option<Duration>) -> bool {
        self.complete_oldest(timeout, |serial, _| serial <= last)
    }

    /// Completes the submissions up to a number, within `timeout`. Says whether any were in flight.
    #[inline]
    pub fn complete_through(self, last: u64, timeout: Option<Duration>) -> bool {
        self.newest_through(last).map(|last| self.reach(last, timeout)).is_some()
    }

    /// How long to wait before asking whether to stop.
    pub fn patience(self) -> Option<Duration> {
        self.should_stop.map(|_| PATIENCE)
    }

    /// Repeats a wait that gives up after a time, and asks in between whether to stop. The caller
    /// holds no lock and no mark.
    pub fn wait(self, is_over: impl Fn(Option<Duration>) -> bool) -> Result<()> {
        while !is_over(self.patience()) {
            if self.should_stop.is_some_and(|stop| stop()) {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }

    /// As `complete_through`, in the manner of `wait`.
    pub fn wait_through(self, last: u64) -> Result<bool> {
        let Some(last) = self.newest_through(last) else { return Ok(false) };
        self.wait(|timeout| self.reach(last, timeout)).map(|()| true)
    }

    /// Gives back what finished transfers still hold, for the tickets that nobody looks at.
    #[inline(always)]
    pub fn poll(self) {
        if self.state.are_any_in_flight() {
            self.complete_through(u64::MAX, Some(Duration::ZERO));
        }
    }

    pub fn wait_for_all(self) {
        self.complete_through(u64::MAX, None);
    }

    /// Waits for the oldest submissions until the staging of the rest is within the bound.
    pub fn throttle(self, timeout: Option<Duration>) -> bool {
        self.complete_oldest(timeout, |_, staged| staged > STAGING_BOUND)
    }

    /// Lets go of what is not worth keeping, once a batch is over.
    fn trim(self) {
        for &id in self.state.staging_pools.iter().filter_map(|id| id.get()) {
            if let Ok(mut pool) = self.pools.pool(id) {
                pool.keep_empty_blocks((STAGING_BOUND / CHUNK) as usize);
            }
        }
        if !self.state.keeps_command_sets {
            self.state.command_sets.trim(self.pools.device());
        }
    }
}
