//! The one queue of what is to be freed. An entry is a pinned range or a call of the caller's, and
//! the value that a counter must reach first.
//!
//! Each counter's entries are in the order of their values, so collecting reads each counter once
//! and touches only what is due.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use super::after::{After, Counter};
use super::pins::PinnedRange;
use crate::error::{Error, Result};
use crate::lock::{Guard, Lock, rank};
use crate::pool::{Context, Locked, Pin, Table};

/// What waits on one counter, by the value at which it is due. That is wider than a counter, since
/// a frame may be due that no index reaches.
type Entries = BTreeMap<u128, Vec<Entry>>;

pub(crate) type Call = Box<dyn FnOnce() + Send>;

enum Entry {
    Range(PinnedRange),
    Call(Call),
}

impl Entry {
    /// A call joins those that are ready.
    fn range(self, ready: &Lock<VecDeque<Call>>) -> Option<PinnedRange> {
        match self {
            Self::Range(range) => return Some(range),
            Self::Call(call) => ready.lock().push_back(call),
        }
        None
    }
}

#[derive(Default)]
pub(crate) struct Retirements {
    /// Held for the whole of a collection, so that when one returns no other is halfway. It guards
    /// the first damage that was found with no caller to tell.
    collecting: Lock<Option<Error>, { rank::COLLECTING }>,
    /// Held while counters are read, or a fence's old signal could free what joined after its reset.
    entries: Lock<BTreeMap<Counter, Entries>>,
    /// The calls that are due, and wait for a caller who has asked to collect.
    ready: Lock<VecDeque<Call>>,
    /// The entries that a collection could free, and the calls that are ready.
    count: AtomicUsize,
    completed: AtomicU64,
    /// Damage found since the last collection. Completing a submission cannot take `collecting`.
    late_damage: Lock<Option<Error>>,
}

impl Retirements {
    pub fn are_pending(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    pub fn completed(&self) -> u64 {
        self.completed.load(SeqCst)
    }

    /// Keeps collections out for as long as the guard lives.
    pub fn pause(&self) -> Guard<'_, Option<Error>> {
        self.collecting.lock()
    }

    /// Keeps a pin until a collection finds `after` reached, and unlocks its pool.
    pub fn add(&self, pool: Locked, range: PinnedRange, after: &After) {
        self.push(pool, Entry::Range(range), after);
    }

    /// As `add`. Any open pool will do.
    pub fn add_call(&self, pool: Locked, call: Call, after: &After) {
        self.push(pool, Entry::Call(call), after);
    }

    fn push(&self, pool: Locked, entry: Entry, after: &After) {
        let due = match after.counter {
            Counter::Frames => {
                u128::from(pool.clock().frame()) + u128::from(pool.frames_in_use()) + 1
            }
            _ => after.value.into(),
        };
        // Under the pool's lock, so that `close` cannot miss it.
        self.count.fetch_add(1, SeqCst);
        drop(pool);
        self.entries.lock().entry(after.counter).or_default().entry(due).or_default().push(entry);
    }

    /// Runs the calls that are ready, and returns how many that was. No lock may be held.
    #[inline(always)]
    pub fn run_ready(&self) -> usize {
        if self.are_pending() { self.run_calls() } else { 0 }
    }

    #[inline(never)]
    fn run_calls(&self) -> usize {
        // Only those that are ready now, since a call may retire another.
        let count = self.ready.lock().len();
        let calls = std::iter::from_fn(|| self.ready.lock().pop_front()).take(count);
        calls.inspect(|_| _ = self.count.fetch_sub(1, SeqCst)).map(|call| call()).count()
    }

    /// Makes every call ready, due or not. Says whether there is any.
    pub fn release_calls(&self) -> bool {
        let is_call = |entry: &mut Entry| matches!(entry, Entry::Call(_));
        let mut entries = self.entries.lock();
        let lists = entries.values_mut().flat_map(Entries::values_mut);
        let calls: Vec<_> = lists.flat_map(|list| list.extract_if(.., is_call)).collect();
        drop(entries);
        calls.into_iter().for_each(|call| _ = call.range(&self.ready));
        !self.ready.lock().is_empty()
    }

    pub fn add_submission(&self, pools: &Table, serial: u64, mut ranges: Vec<PinnedRange>) {
        pools.mark_submitted(&mut ranges);
        let ranges = ranges.into_iter().map(Entry::Range).collect();
        self.entries.lock().entry(Counter::Submissions).or_default().insert(serial.into(), ranges);
    }

    /// Keeps pins until all that has been submitted so far is complete. No pool may be locked.
    pub fn add_to_last_submission(&self, pools: &Table, mut ranges: Vec<PinnedRange>) {
        let mut entries = self.entries.lock();
        let last =
            entries.get_mut(&Counter::Submissions).and_then(|it| it.values_mut().next_back());
        last.into_iter().for_each(|last| last.extend(ranges.drain(..).map(Entry::Range)));
        drop(entries);
        self.unpin(pools, ranges);
    }

    fn unpin(&self, pools: &Table, ranges: Vec<PinnedRange>) {
        if let Some(damage) = pools.unpin_all(ranges) {
            self.late_damage.lock().get_or_insert(damage);
        }
    }

    pub fn complete_submission(&self, pools: &Table, serial: u64) {
        let take = |entries: &mut Entries| entries.remove(&serial.into());
        let ranges = self.entries.lock().get_mut(&Counter::Submissions).and_then(take);
        let ranges = ranges.into_iter().flatten().filter_map(|entry| entry.range(&self.ready));
        self.unpin(pools, ranges.collect());
        self.completed.fetch_max(serial, SeqCst);
    }

    /// The values below the result are due. `everything` reads no fence or semaphore.
    fn read(&self, pools: &Table, counter: Counter, everything: bool) -> Result<u128> {
        let Context { heaps, clock, .. } = &pools.context;
        let reached = match counter {
            Counter::Submissions => return Ok(0),
            _ if everything => return Ok(u128::MAX),
            Counter::Frames => clock.frame(),
            Counter::Fence(fence) => heaps.device.has_signalled(fence)?.into(),
            Counter::Timeline(semaphore) => heaps.device.timeline_value(semaphore)?,
            Counter::Tickets => self.completed.load(SeqCst),
        };
        Ok(u128::from(reached) + 1)
    }

    /// Frees what is due, and returns how many of those things the caller had retired. `damage` is
    /// the guard of `pause`, and no pool may be locked.
    pub fn collect(
        &self,
        pools: &Table,
        damage: &mut Option<Error>,
        everything: bool,
    ) -> Result<usize> {
        // Once the allocator is closed, the caller may destroy its fences.
        drop(pools.default_pool(0)?);
        let (mut due, mut outcome) = (Vec::new(), Ok(()));
        self.entries.lock().retain(|&counter, entries| {
            let end = self.read(pools, counter, everything).unwrap_or_else(|error| {
                // Vulkan counts the work of a lost device as done.
                let end = if error.is_device_lost() { u128::MAX } else { 0 };
                outcome = Err(error);
                end
            });
            while let Some(first) = entries.first_entry().filter(|first| *first.key() < end) {
                due.extend(first.remove());
            }
            !entries.is_empty()
        });
        let due: Vec<_> = due.into_iter().filter_map(|entry| entry.range(&self.ready)).collect();
        let (all, retired) =
            (due.len(), due.iter().filter(|range| range.pin == Pin::Retired).count());
        self.unpin(pools, due);
        *damage = damage.take().or(self.late_damage.lock().take());
        self.count.fetch_sub(all, SeqCst);
        outcome.map(|()| retired)
    }
}
