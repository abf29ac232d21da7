//! The conditions under which something retired is freed.

use ash::vk;

use crate::handles::PoolId;

/// Something that only rises. A fence counts to 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Counter {
    Frames,
    Fence(vk::Fence),
    Timeline(vk::Semaphore),
    /// The number of the latest submission that is known to be done. A queue finishes in order.
    Tickets,
    /// The same numbers, for what a submission itself holds. Only its completion gives that back.
    Submissions,
}

/// When something [retired](crate::Allocator::retire) is due to be freed.
#[derive(Clone, Debug)]
pub struct After {
    pub(crate) counter: Counter,
    /// For frames it depends on the pool, and is not known yet.
    pub(crate) value: u64,
    /// The first pool of a ticket's allocator, unless that is gone.
    pub(crate) allocator: Option<PoolId>,
}

impl After {
    /// Once the frame index is more than `frames_in_use` past its present value.
    pub fn frames() -> Self {
        Self { counter: Counter::Frames, value: 0, allocator: None }
    }

    /// Once a fence is seen to be signalled. So it must have been reset since its last use. If it is
    /// reset again before it is seen, its next signal counts.
    ///
    /// # Safety
    ///
    /// `fence` must be a fence of the allocator's device. It must live until a
    /// [`collect`](crate::Allocator::collect) has found it signalled, or until
    /// [`collect_all`](crate::Allocator::collect_all) or `close`. Until then any call that collects reads
    /// it, so none may run while another thread resets or submits it.
    pub unsafe fn fence(fence: vk::Fence) -> Self {
        Self { counter: Counter::Fence(fence), value: 1, allocator: None }
    }

    /// Once a timeline semaphore has reached `value`.
    ///
    /// # Safety
    ///
    /// `semaphore` must be a timeline semaphore of the allocator's device. It must live until a
    /// [`collect`](crate::Allocator::collect) has found the value reached, or until
    /// [`collect_all`](crate::Allocator::collect_all) or `close`.
    pub unsafe fn timeline(semaphore: vk::Semaphore, value: u64) -> Self {
        Self { counter: Counter::Timeline(semaphore), value, allocator: None }
    }
}
