//! What `compact` remembers from one call to the next.

use std::collections::{HashMap, VecDeque};

use crate::handles::{AllocationId, PoolId};
use crate::policy::residency::Standing;

/// A block's key and serial.
pub(crate) type BlockId = (u32, u32);

/// Why a block could not be emptied. It is not tried again while that holds.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stuck {
    Blocker(AllocationId),
    /// With this many bytes in it, and this many free in its pool or left of the budget.
    NoRoom {
        used: u64,
        free: u64,
    },
}

/// The emptying of some blocks of one pool.
#[derive(Debug, Default)]
pub(crate) struct Emptying {
    /// What has yet to move, last first; and what has found no hole.
    pub queue: Vec<AllocationId>,
    pub left_over: Vec<AllocationId>,
    /// The blocks that it has closed, each with the number of the last call that moved any of it.
    pub closed: Vec<(BlockId, u64)>,
    /// For how many calls running the pool has been sparse, and the number of the last.
    pub waited: u64,
    pub last_call: u64,
    /// The serial of the pool's newest resource, at the last two times that it was noted.
    pub serials: [u32; 2],
    pub stuck: HashMap<BlockId, Stuck>,
}

/// What a decision on a heap has depended on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HeapFigures {
    /// The budget, less what others use of it.
    pub room: u64,
    pub reserved: u64,
    pub live: u64,
}

/// The moves into and out of one heap of video memory.
#[derive(Debug, Default)]
pub(crate) struct Balance {
    /// What has yet to move, and whether that is in.
    pub queue: VecDeque<AllocationId>,
    pub is_restoring: bool,
    /// The figures and the count of changes at the last decision, unless another is due.
    pub decided: Option<(HeapFigures, u64)>,
    /// The number of the call in which to decide again, since something was in use.
    pub retry_at: Option<u64>,
    pub standings: HashMap<AllocationId, Standing>,
    /// The last range that a move has left on the heap, until it is freed.
    pub last_vacated: Option<AllocationId>,
}

#[derive(Debug, Default)]
pub(crate) struct CompactionState {
    pub calls: u64,
    pub debt: u64,
    /// The numbers of its submissions that were unfinished when last seen.
    pub submissions: VecDeque<u64>,
    /// The first image that has kept memory from being won, and whether the caller has been told.
    pub blocking_image: Option<String>,
    pub has_advised: bool,
    pub pools: HashMap<PoolId, Emptying>,
    /// By heap.
    pub heaps: Vec<Balance>,
}
