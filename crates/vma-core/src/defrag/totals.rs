//! What a run has moved, and its balance of blocks taken and given back.

use super::options::{DefragmentationAlgorithm, DefragmentationResult};
use crate::budget::Amount;
use crate::handles::PoolId;
use crate::policy::retention::Pressure;
use crate::pool::{Locked, Table};

#[derive(Debug)]
pub(super) struct Totals {
    /// Its figures of what was freed do not yet allow for what was taken.
    pub result: DefragmentationResult,
    /// The blocks and the bytes taken from the driver.
    taken: (u64, u64),
    /// The pool, key and size of each block that was taken to replace larger ones.
    replacements: Vec<(PoolId, u32, u64)>,
    /// Whether a move has been ignored.
    pub has_refusals: bool,
}

/// The blocks of some pools.
pub(super) fn held<'a>(pools: impl Iterator<Item = &'a Locked<'a>>) -> Amount {
    pools.fold(Amount::default(), |sum, pool| Amount {
        blocks: sum.blocks + pool.blocks.len() as u32,
        bytes: sum.bytes + pool.block_bytes(),
    })
}

impl Totals {
    pub fn new() -> Self {
        Self {
            result: DefragmentationResult::new(),
            taken: (0, 0),
            replacements: Vec::new(),
            has_refusals: false,
        }
    }

    pub fn note_taken(&mut self, size: u64) {
        self.taken = (self.taken.0 + 1, self.taken.1 + size);
    }

    pub fn note_replacement(&mut self, pool: PoolId, key: u32, size: u64) {
        self.note_taken(size);
        self.replacements.push((pool, key, size));
    }

    /// Counts the blocks that a change has released, given what was [`held`] before and after.
    pub fn note_freed(&mut self, before: Amount, after: Amount) {
        self.result.blocks_freed += u64::from(before.blocks - after.blocks);
        self.result.bytes_freed += before.bytes - after.bytes;
    }

    pub fn release_empty(&mut self, table: &Table, pools: &[PoolId]) {
        for mut pool in pools.iter().filter_map(|&id| table.pool(id).ok()) {
            self.note_freed(pool.trim_to(0), Amount::default());
        }
    }

    /// Gives back the replacements that nothing has moved into.
    pub fn release_unused(&mut self, table: &Table) {
        for (id, key, _) in self.replacements.clone() {
            if let Ok(mut pool) = table.pool(id) {
                let bytes = pool.release_empty(key, Pressure::Budget);
                self.note_freed(Amount { blocks: u32::from(bytes > 0), bytes }, Amount::default());
            }
        }
    }

    pub fn report(
        &self,
        algorithm: DefragmentationAlgorithm,
        ended: bool,
    ) -> DefragmentationResult {
        // A refused move may have kept a block whose replacement is in use.
        let owed: u64 = self.replacements.iter().map(|replacement| replacement.2).sum();
        let has_grown = self.has_refusals && self.result.bytes_freed < owed;
        let mut report = self.result.report(algorithm, ended && !has_grown);
        report.blocks_freed = report.blocks_freed.saturating_sub(self.taken.0);
        report.bytes_freed = report.bytes_freed.saturating_sub(self.taken.1);
        report
    }
}
