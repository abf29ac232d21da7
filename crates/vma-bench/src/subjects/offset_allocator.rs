//! offset-allocator. It knows no alignment, so each request is padded by `alignment - 1`. Its table
//! of nodes has a fixed size and is made before the timing, where the others grow theirs within it.

use offset_allocator::{Allocation, Allocator};

use super::Subject;
use crate::placement::Place;
use crate::workload::Op;

pub struct Virtual {
    allocator: Allocator,
    size: u32,
}

impl Virtual {
    pub fn new(size: u32, most_live: usize) -> Self {
        // A node for each allocation and each gap, and a few that it never hands out.
        Self { allocator: Allocator::with_max_allocs(size, 2 * most_live as u32 + 8), size }
    }
}

impl Subject for Virtual {
    type Handle = Allocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Allocation, Place)> {
        let padding = op.alignment() - 1;
        let allocation = self.allocator.allocate((op.size + padding).try_into().ok()?)?;
        let offset = (u64::from(allocation.offset) + padding) & !padding;
        Some((allocation, Place { memory: 0, offset }))
    }

    #[inline(always)]
    fn free(&mut self, allocation: Allocation) -> bool {
        self.allocator.free(allocation);
        true
    }

    fn size(&self) -> Option<u64> {
        Some(self.size.into())
    }
}

/// The same, as threads would share it.
pub struct Locked(pub parking_lot::Mutex<Virtual>);

impl Subject for Locked {
    type Handle = Allocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Allocation, Place)> {
        self.0.lock().allocate(op)
    }

    #[inline(always)]
    fn free(&mut self, allocation: Allocation) -> bool {
        self.0.lock().free(allocation)
    }
}
