//! A pool's empty blocks. `policy::retention` says which of them go; this carries it out.

use super::clock::Clock;
use super::empty_list::EmptyBlock;
use super::{Pool, Role};
use crate::budget::Amount;
use crate::metadata::{Algorithm, Zone};
use crate::policy::retention::Pressure;

impl Pool {
    /// Notes that a block is empty, and releases nothing yet.
    pub(crate) fn note_empty(&mut self, key: u32) {
        self.metadata.set_open(key, true);
        self.empty_blocks.add(key, self.blocks[key as usize].size, self.metadata.ranges.zone(key));
    }

    pub fn clock(&self) -> &Clock {
        &self.empty_blocks.clock
    }

    #[inline(never)]
    pub(crate) fn block_emptied(&mut self, key: u32) {
        let was_closed = !self.metadata.is_open(key);
        self.note_empty(key);
        if was_closed && self.beyond_minimum() > 0 {
            self.release_block(key);
        }
        self.release_surplus();
    }

    /// Releases the empty blocks that are too many, or that the budget has no room for.
    pub(crate) fn release_surplus(&mut self) {
        let (retention, heaps) =
            (&self.empty_blocks.retention[Zone::Main as usize], &self.blocks.heaps);
        if heaps.is_over_budget(self.memory_type()) && retention.yields_to(Pressure::Budget) {
            let excess = heaps.excess(self.memory_type(), 0).budget;
            let mut released = 0;
            for empty in self.empty_blocks().to_vec() {
                if released < excess {
                    released += self.release_block(empty.key);
                }
            }
        } else if self.empty_blocks.listed.len() > retention.most() {
            self.trim_to(retention.most());
        }
    }

    /// Called before a free: a linear pool that goes on shrinking has no more use for an empty block.
    #[inline(always)]
    pub fn trim_linear(&mut self) {
        if self.options.algorithm == Algorithm::Linear && !self.empty_blocks.listed.is_empty() {
            self.trim_to(0);
        }
    }

    fn forget_reused(&mut self) {
        self.empty_blocks.listed.retain(|empty| self.metadata.is_block_empty(empty.key));
    }

    /// How many blocks could go before `min_blocks` is reached.
    pub(crate) fn beyond_minimum(&self) -> usize {
        self.blocks.shared_count().saturating_sub(self.options.min_blocks)
    }

    /// The empty blocks that could go, oldest first.
    pub fn empty_blocks(&mut self) -> &[EmptyBlock] {
        self.forget_reused();
        &self.empty_blocks.listed[..self.empty_blocks.listed.len().min(self.beyond_minimum())]
    }

    pub fn yields_to(&self, empty: &EmptyBlock, pressure: Pressure) -> bool {
        // While a program loads, each new block raises the peak and is filled through staging.
        (self.role != Role::Staging || pressure == Pressure::Budget)
            && self.empty_blocks.retention[empty.zone as usize].yields_to(pressure)
    }

    /// Releases a block if it is still an empty block, and returns the bytes released.
    pub fn release_empty(&mut self, key: u32, pressure: Pressure) -> u64 {
        let Some(&empty) = self.empty_blocks().iter().find(|empty| empty.key == key) else {
            return 0;
        };
        if pressure == Pressure::OtherPeak {
            self.empty_blocks.note_loss(&empty, true);
        }
        self.release_block(key)
    }

    /// Releases the empty blocks whose time has come.
    pub fn expire_empty_blocks(&mut self) {
        if self.empty_blocks.listed.is_empty() {
            return;
        }
        self.release_surplus();
        let now = self.empty_blocks.clock.now();
        let retention = self.empty_blocks.retention;
        let has_expired =
            |empty: &&EmptyBlock| retention[empty.zone as usize].has_expired(empty.emptied, now);
        for empty in Vec::from_iter(self.empty_blocks().iter().filter(has_expired).copied()) {
            self.release_block(empty.key);
            self.empty_blocks.note_loss(&empty, false);
        }
    }

    /// Releases the empty blocks that `goes` picks by their size and the frames that they have
    /// been empty, which are endless if none are counted.
    pub fn release_idle_blocks(&mut self, goes: impl Fn(u64, u64) -> bool) {
        let (frame, has_frames) = (self.clock().frame(), self.clock().has_frames());
        let is_automatic = self.empty_blocks.retention[Zone::Main as usize].is_automatic();
        let age = |empty: &EmptyBlock| {
            if has_frames { frame.abs_diff(empty.emptied.frame) } else { u64::MAX }
        };
        let goes = |empty: &&EmptyBlock| is_automatic && goes(empty.size, age(empty));
        for empty in Vec::from_iter(self.empty_blocks().iter().filter(goes).copied()) {
            self.release_block(empty.key);
        }
    }

    /// Releases empty blocks, the smallest first, until `keep` are left.
    pub fn trim_to(&mut self, keep: usize) -> Amount {
        self.forget_reused();
        let mut empty = self.empty_blocks.listed.clone();
        empty.sort_by_key(|empty| empty.size);
        empty.truncate(empty.len().saturating_sub(keep).min(self.beyond_minimum()));
        let bytes = empty.iter().map(|empty| self.release_block(empty.key)).sum();
        Amount { blocks: empty.len() as u32, bytes }
    }
}
