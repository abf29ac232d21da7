//! Defragmentation: what to move to save memory. One pure planner serves every level:
//!
//! ```text
//!   plan       a copy of the layout  ->  moves
//!   schedule   moves  ->  passes in which no destination overlaps a live source
//!   run        passes over an allocator's pools, which `relocate` carries out
//!   passes     the caller copies          job   we copy, on the host or the device
//!   migration  what a job takes into another pool, of a better memory type
//! ```

mod compact;
mod emptying;
mod job;
mod limits;
mod migration;
mod options;
mod passes;
mod plan;
mod run;
mod schedule;
mod totals;

pub use compact::{CompactOptions, Compaction};
pub use job::RecordedDefragmentation;
pub use options::{
    DefragmentOptions, DefragmentationAlgorithm, DefragmentationError, DefragmentationResult, Move,
    PassOptions,
};
pub use passes::Defragmentation;
pub(crate) use plan::{Mobility, PlannedMove, Quota};
pub(crate) use schedule::{Attempt, Schedule, Site};
