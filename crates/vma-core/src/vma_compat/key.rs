//! Ids cut down to the width of a pointer.
//!
//! A key has a pool's index, a slot, and in the bits that are left a stamp, which tells most stale
//! and foreign keys from live ones. With 32 bits there is no stamp.

use std::num::NonZeroUsize;

use crate::handles::{AllocationId, PoolId};
use crate::metadata::Slot;
use crate::pool::Pool;

const POOL_BITS: u32 = if usize::BITS >= 64 { 16 } else { 10 };
const SLOT_BITS: u32 = if usize::BITS >= 64 { 27 } else { 22 };

/// Names an allocation or a pool. Any value is safe to pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Key(NonZeroUsize);

impl Key {
    #[inline(always)]
    fn new(pool: PoolId, slot: Slot, generation: u32) -> Option<Self> {
        let (number, slot) = (u64::from(pool.index) + 1, u64::from(slot));
        let stamp = u64::from(pool.tag.get().rotate_left(11) ^ generation);
        let bits = (stamp << SLOT_BITS | slot) << POOL_BITS | number;
        let fits = (number >> POOL_BITS | slot >> SLOT_BITS) == 0;
        NonZeroUsize::new(bits as usize).filter(|_| fits).map(Self)
    }

    /// `None` if there are more pools, or allocations in a pool, than keys can name.
    #[inline(always)]
    pub fn of(id: AllocationId) -> Option<Self> {
        Self::new(id.pool, id.slot, id.generation)
    }

    /// As `of`.
    #[inline(always)]
    pub fn of_pool(id: PoolId) -> Option<Self> {
        Self::new(id, 0, 0)
    }

    #[inline(always)]
    pub(super) fn pool_index(self) -> u32 {
        (self.0.get() as u32 % (1 << POOL_BITS)).wrapping_sub(1)
    }

    #[inline(always)]
    pub(super) fn slot(self) -> Slot {
        (self.0.get() >> POOL_BITS) as Slot % (1 << SLOT_BITS)
    }

    /// A closed pool has no nodes.
    #[inline(always)]
    pub(super) fn names_allocation_in(self, pool: &Pool) -> bool {
        let slot = self.slot();
        slot < pool.metadata.ranges.slots()
            && pool.node(slot).kind.is_some()
            && Self::of(pool.id_of(slot)) == Some(self)
    }
}
