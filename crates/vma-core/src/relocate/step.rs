//! The moves that one call of `compact` chooses, within its allowance.

use super::live::LiveMoves;
use super::pending::PendingMove;
use crate::policy::compaction::Allowance;

pub(crate) struct CompactionStep<'a> {
    pub live: LiveMoves<'a>,
    pub allowance: Allowance,
    /// The number of the call.
    pub call: u64,
    /// An image that could not move, and is all that keeps memory from being won.
    pub blocking_image: Option<String>,
}

impl CompactionStep<'_> {
    pub fn add(&mut self, pending: PendingMove, size: u64) {
        self.allowance.spend(size);
        self.live.moves.push(pending);
    }
}
