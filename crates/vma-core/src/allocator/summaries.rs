//! What is remembered of the last summary in an out-of-memory error.

use crate::handles::PoolId;

/// The allocations that a request competed with.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    /// Those of a pool that cannot grow.
    Pool(PoolId),
    /// Those on a mask of heaps.
    Heaps(u32),
}

#[derive(Default)]
pub(crate) struct Summaries {
    pub last: Option<(Scope, String)>,
    pub count: u64,
    pub failures_since: u64,
    /// The visits of the last walk, and those that are not yet paid for.
    pub visits: u64,
    pub debt: u64,
    pub frees: u64,
}
