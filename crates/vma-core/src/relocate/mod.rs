//! The one way to move an allocation: within its pool or to another, copied by the host, by a batch
//! or by the caller. All that can fail comes before the commit, so a failure loses no data.
//!
//! ```text
//!   route     whether it may move, and who copies
//!   reserve   takes the destination, and marks both ends
//!   twins     makes each of its resources again at the destination
//!   copy      carries the contents over
//!   commit    gives it the destination and the twins, and frees or retires what it had
//! ```

mod commit;
mod copy;
mod live;
mod pending;
mod reserve;
mod resize;
mod route;
mod skip_reason;
mod step;
mod twins;

pub(crate) use copy::MoveCopier;
pub(crate) use live::{Blocker, LiveMoves};
pub use pending::MoveOperation;
pub(crate) use pending::{Ends, PendingMove};
pub(crate) use route::{Copiers, Preference, Route, obstacle};
pub use skip_reason::SkipReason;
pub(crate) use step::CompactionStep;
