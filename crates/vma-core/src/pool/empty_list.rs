//! The list of a pool's empty blocks.

use std::sync::Arc;

use super::clock::Clock;
use crate::metadata::Zone;
use crate::policy::retention::{FREES_PER_TICK, Moment, Retention};

/// An empty block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EmptyBlock {
    pub key: u32,
    pub size: u64,
    pub zone: Zone,
    pub emptied: Moment,
}

pub(crate) struct EmptyBlocks {
    /// By zone: one zone cannot use the other's empty blocks, any more than another pool could.
    pub retention: [Retention; 2],
    pub clock: Arc<Clock>,
    /// Oldest first. Placing a request does not look here, so some may be in use again.
    pub listed: Vec<EmptyBlock>,
    /// Whether the clock has moved on since all the pools last looked at their empty blocks.
    pub has_ticked: bool,
}

impl EmptyBlocks {
    pub fn new(retention: Retention, clock: Arc<Clock>) -> Self {
        Self { retention: [retention; 2], clock, listed: Vec::new(), has_ticked: false }
    }

    pub fn add(&mut self, key: u32, size: u64, zone: Zone) {
        self.remove(key);
        self.listed.push(EmptyBlock { key, size, zone, emptied: self.clock.now() });
    }

    pub fn remove(&mut self, key: u32) {
        if let Some(index) = self.listed.iter().rposition(|empty| empty.key == key) {
            self.listed.remove(index);
        }
    }

    /// Moves the clock on, given how many frees the pool has seen.
    #[inline(always)]
    pub fn count_free(&mut self, frees: u64) {
        if frees.is_multiple_of(FREES_PER_TICK) {
            self.clock.tick();
            self.has_ticked = true;
        }
    }

    #[inline(always)]
    pub fn has_ticked(&self) -> bool {
        self.has_ticked
    }

    pub fn take_tick(&mut self) -> bool {
        std::mem::take(&mut self.has_ticked)
    }

    pub fn note_growth(&mut self, zone: Zone, size: u64) {
        self.retention[zone as usize].note_growth(size, self.clock.now());
    }

    pub fn note_loss(&mut self, empty: &EmptyBlock, was_taken: bool) {
        self.retention[empty.zone as usize].note_loss(empty.size, was_taken, self.clock.now());
    }
}
