//! Finding memory for a request: the one-lock shortcut, and the ladder for all else.

mod bare;
mod free;
mod growth;
mod ladder;
mod placement;
mod shortcut;

pub use bare::Exclusive;
pub(crate) use placement::{AllocationRequest, NewAllocation};
pub(crate) use shortcut::place_plain;
