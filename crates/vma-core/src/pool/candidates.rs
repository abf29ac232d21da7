//! A pool's index of what could be evicted.

use std::collections::BTreeSet;

use crate::metadata::{Request, Slot};

/// The allocations that can become lost, indexed so that a request looks at few of them.
#[derive(Debug, Default)]
pub(crate) struct Candidates {
    /// How many frames must have passed since the last touch.
    pub frames_in_use: u64,
    /// `(frame, slot)` of those not yet seen to be old enough.
    pub recent: BTreeSet<(u64, Slot)>,
    /// `(size, frame, slot)` of the rest.
    pub old: BTreeSet<(u64, u64, Slot)>,
    /// A request that failed, with the frame and the count of removals at the time. Until either
    /// changes, so does any larger one.
    pub failure: Option<(Request, u64, u64)>,
}

impl Candidates {
    pub fn new(frames_in_use: u64) -> Self {
        Self { frames_in_use, ..Self::default() }
    }

    pub fn insert(&mut self, slot: Slot, frame: u64) {
        self.recent.insert((frame, slot));
    }

    pub fn remove(&mut self, slot: Slot, size: u64, frame: u64) {
        if !self.recent.remove(&(frame, slot)) {
            self.old.remove(&(size, frame, slot));
        }
    }

    pub fn forget_failure(&mut self) {
        self.failure = None;
    }

    /// The old ones nearest in size first, from above and below in turn; among equals, the oldest
    /// of the larger ones first.
    pub fn around(&self, size: u64) -> impl Iterator<Item = Slot> + '_ {
        let mut larger = self.old.range((size, 0, 0)..);
        let mut smaller = self.old.range(..(size, 0, 0));
        let mut above = false;
        std::iter::from_fn(move || {
            above = !above;
            let next = if above { larger.next() } else { smaller.next_back() };
            next.or_else(|| larger.next()).or_else(|| smaller.next_back()).map(|entry| entry.2)
        })
    }
}
