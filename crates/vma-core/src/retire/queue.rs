//! The one queue of what is to be freed. An entry is a pinned range, and the value that a counter
//! must reach first.
//!
//! Each counter's entries are in the order of their values, so collecting reads each counter once
//! and touches only what is due.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use super::after::{After, Counter};
use super::pins::PinnedRange;
use crate::error::{Error, Result};
use crate::lock::{Guard, Lock, rank};
use crate::pool::{Context, Locked, Pin, Table};

/// What waits on one counter, by the value at which it is due. That is wider than a counter, since
/// a frame may be due that no index reaches.
type Entries = BTreeMap<u128, Vec<PinnedRange>>;

#[derive(Default)]
pub(crate) struct Retirements {
    /// Held for the whole of a collection, so that when one returns no other is halfway. It guards
    /// the first damage that was found with no caller to tell.
    collecting: Lock<Option<Error>, { rank::COLLECTING }>,
    /// Held while counters are read, or a fence's old signal could free what joined after its reset.
    entries: Lock<BTreeMap<Counter, Entries>>,
    /// The entries that a collection could free.
    count: AtomicUsize,
    completed: AtomicU64,
}

impl Retirements {
    pub fn are_pending(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    pub fn waits_on(&self, counter: Counter) -> bool {
        self.entries.lock().contains_key(&counter)
    }

    /// Keeps collections out for as long as the guard lives.
    pub fn pause(&self) -> Guard<'_, Option<Error>> {
        self.collecting.lock()
    }

    /// Keeps a pin until a collection finds `after` reached, and unlocks its pool.
    pub fn add(&self, pool: Locked, range: PinnedRange, after: &After) {
        let due = match after.counter {
            Counter::Frames => u128::from(pool.frame()) + u128::from(pool.frames_in_use()) + 1,
            _ => after.value.into(),
        };
        // Under the pool's lock, so that `close` cannot miss it.
        self.count.fetch_add(1, SeqCst);
        drop(pool);
        self.entries.lock().entry(after.counter).or_default().entry(due).or_default().push(range);
    }

    pub fn add_submission(&self, serial: u64, ranges: Vec<PinnedRange>) {
        self.entries.lock().entry(Counter::Submissions).or_default().insert(serial.into(), ranges);
    }

    pub fn complete_submission(&self, pools: &Table, serial: u64) {
        let take = |entries: &mut Entries| entries.remove(&serial.into());
        let ranges = self.entries.lock().get_mut(&Counter::Submissions).and_then(take);
        pools.unpin_all(ranges.unwrap_or_default());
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
        let (all, retired) =
            (due.len(), due.iter().filter(|range| range.pin == Pin::Retired).count());
        *damage = damage.take().or(pools.unpin_all(due));
        self.count.fetch_sub(all, SeqCst);
        outcome.map(|()| retired)
    }
}
