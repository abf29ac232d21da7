//! What gives way when memory is short: spills to worse memory, and lost allocations.

mod destination;
mod eviction;
mod spills;

pub(crate) use destination::Load;
pub(crate) use eviction::Candidates;
pub(crate) use spills::Spill;
