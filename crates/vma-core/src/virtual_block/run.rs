//! The state of a virtual block's defragmentation.

use crate::defrag::{DefragmentationResult, PassOptions, Schedule};
use crate::metadata::Slot;
use crate::relocate::MoveOperation;

#[derive(Debug)]
pub(super) struct PendingMove {
    pub source: Slot,
    /// Differs from the node's once the source has been freed.
    pub generation: u32,
    pub reservation: Slot,
    pub operation: MoveOperation,
}

#[derive(Debug)]
pub(super) struct Run<Id> {
    pub options: PassOptions,
    pub schedule: Schedule,
    pub moves: Vec<PendingMove>,
    pub totals: DefragmentationResult<Id>,
    pub limited: bool,
    pub finished: bool,
}
