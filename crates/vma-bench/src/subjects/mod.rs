//! The allocators under test, behind one trait that the replay loop is compiled for.
//!
//! Where a type has a `HINTS` parameter, `false` ignores the requests' hints, so that its flags are
//! constants, as in a user's call.

pub mod c_program;
pub mod compacting;
pub mod floor;
pub mod gpu_allocator;
pub mod lifelike;
#[cfg(test)]
mod linear_tests;
pub mod offset_allocator;
pub mod pyvma;
pub mod resources;
pub mod vma;

use anyhow::Result;

use crate::placement::Place;
use crate::workload::Op;

pub trait Subject {
    type Handle;

    /// Allocates, and finds the memory and offset as a user must. `None` is a refusal.
    fn allocate(&mut self, op: &Op) -> Option<(Self::Handle, Place)>;

    /// As `allocate`, but without a call that only the check of placements needs.
    #[inline(always)]
    fn allocate_timed(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        self.allocate(op)
    }

    /// Whether it succeeded.
    fn free(&mut self, handle: Self::Handle) -> bool;

    fn start_frame(&mut self, _index: u64) {}

    /// Runs operations in a loop of its own, if it has one, and tells how many failed.
    #[inline(always)]
    fn apply(&mut self, _: &[Op]) -> Option<usize> {
        None
    }

    fn is_lost(&self, _: &Self::Handle) -> bool {
        false
    }

    /// The size of its blocks, where that is fixed.
    fn size(&self) -> Option<u64> {
        None
    }
}

/// A custom pool with blocks of one size.
#[derive(Clone, Copy)]
pub struct PoolShape {
    pub block_size: u64,
    pub single_block: bool,
}

/// What a defragmentation did.
pub struct Passes {
    pub count: u64,
    pub bytes_moved: u64,
}

/// One pool, or all the default pools, that can be defragmented.
pub trait Movable: Subject {
    type Algorithm: Copy;

    /// Accepts every move, until there is none or `stop` says so after a pass.
    fn defragment(&self, algorithm: Self::Algorithm, stop: impl Fn() -> bool) -> Result<Passes>;

    fn place(&self, handle: &Self::Handle) -> Result<Place>;
}
