//! Defragmentation. One pure planner serves every level:
//!
//! ```text
//!   plan       a copy of the layout  ->  moves
//!   schedule   moves  ->  passes in which no destination overlaps a live source
//!   run        passes over an allocator's pools; reserves, commits, cancels
//!   passes     the caller copies          copy   we copy, on the host or the device
//!   migration  what we copy into another pool, of a better memory type
//! ```

mod copy;
mod migration;
mod options;
mod passes;
mod plan;
mod run;
mod schedule;
mod totals;

pub use copy::RecordedDefragmentation;
pub use options::{
    DefragmentOptions, DefragmentationAlgorithm, DefragmentationError, DefragmentationResult, Move,
    MoveOperation, PassOptions, SkipReason,
};
pub use passes::Defragmentation;
pub(crate) use plan::{Mobility, PlannedMove, Quota};
pub(crate) use schedule::{Attempt, Schedule, Site};
