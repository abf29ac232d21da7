//! Getting a new block from the driver, and giving up empty ones to make way for it.

use crate::allocator::Shared;
use crate::budget::{Amount, Excess};
use crate::device::{Chain, MemoryRequest};
use crate::error::Result;
use crate::handles::PoolId;
use crate::policy::retention::Pressure;
use crate::pool::{Block, EmptyBlock, Locked, Pool, Purpose};

/// An empty block of any pool.
struct Found {
    empty: EmptyBlock,
    pool: PoolId,
    is_on_heap: bool,
    /// The pressure that it would go under.
    pressure: Pressure,
}

/// The objects of all these, and the bytes of those on the heap.
fn sum(found: &[Found]) -> Amount {
    let bytes = found.iter().filter(|found| found.is_on_heap).map(|found| found.empty.size);
    Amount { blocks: found.len() as u32, bytes: bytes.sum() }
}

impl Shared {
    /// Allocates a block for a pool, which is unlocked meanwhile.
    pub(crate) fn allocate_block(
        &self,
        pool: &mut Locked,
        request: &MemoryRequest,
        purpose: Purpose,
    ) -> Result<Block> {
        let id = pool.id;
        let is_default_block = pool.is_default() && purpose.shared.is_some();
        let imports = self.options.conventions.pools_import_each_object;
        let imported = if imports { pool.options.chain } else { Chain::default() };
        pool.while_growing(purpose.shared.map(|(_, room)| room), || {
            self.heaps.refresh();
            self.release_empty_for(id, request, purpose, is_default_block);
            Block::allocate(&self.heaps, request, purpose.within_budget, purpose.is_mapped)
                .inspect(|_| imported.take_descriptor())
        })
    }

    /// Releases empty blocks rather than let a new block go over the budget or raise the peak.
    fn release_empty_for(
        &self,
        id: PoolId,
        request: &MemoryRequest,
        purpose: Purpose,
        is_default_block: bool,
    ) {
        let MemoryRequest { memory_type, size, .. } = *request;
        let excess = || self.heaps.excess(memory_type, size);
        let Excess { budget, heap_peak, peak } = excess();
        if budget | heap_peak | peak == 0 {
            return;
        }
        let is_admitted =
            |empty| self.heaps.would_admit(memory_type, size, purpose.within_budget, empty);
        if budget > 0 || !is_admitted(Amount::default()) {
            let mut for_budget = self.empty_blocks(memory_type, |pool, empty| {
                pool.yields_to(empty, Pressure::Budget).then_some(Pressure::Budget)
            });
            for_budget.retain(|found| found.is_on_heap);
            // Nothing is given up for a block that would be refused all the same.
            if !is_admitted(sum(&for_budget)) {
                return;
            }
            self.release_empty(budget, for_budget.iter());
        }
        let mut for_peak = self.empty_blocks(memory_type, |pool, empty| {
            let is_own =
                pool.id == id && purpose.shared.is_some_and(|(zone, _)| zone == empty.zone);
            let pressure = if is_own { Pressure::OwnPeak } else { Pressure::OtherPeak };
            pool.yields_to(empty, pressure).then_some(pressure)
        });
        if self.options.conventions.only_default_pools_trim_others && !is_default_block {
            for_peak.retain(|found| found.pressure == Pressure::OwnPeak);
        }
        if for_peak.is_empty() {
            return;
        }
        self.release_empty(excess().heap_peak, for_peak.iter().filter(|found| found.is_on_heap));
        self.release_empty(excess().peak, for_peak.iter());
    }

    /// The empty blocks that `yields` picks, oldest first, as seen from one memory type.
    fn empty_blocks(
        &self,
        memory_type: u32,
        yields: impl Fn(&Pool, &EmptyBlock) -> Option<Pressure>,
    ) -> Vec<Found> {
        let mut all = Vec::new();
        for mut pool in self.pools.each() {
            let is_on_heap =
                self.heaps.heap_of(pool.memory_type()) == self.heaps.heap_of(memory_type);
            all.extend(pool.empty_blocks().to_vec().into_iter().filter_map(|empty| {
                Some(Found { empty, pool: pool.id, is_on_heap, pressure: yields(&pool, &empty)? })
            }));
        }
        all.sort_by_key(|found| found.empty.emptied);
        all
    }

    /// Releases empty blocks in turn until `bytes` are gone, and returns the bytes that went.
    fn release_empty<'a>(&self, bytes: u64, empty_blocks: impl Iterator<Item = &'a Found>) -> u64 {
        let mut released = 0u64;
        for found in empty_blocks {
            if released < bytes
                && let Ok(mut pool) = self.pools.pool(found.pool)
            {
                released =
                    released.saturating_add(pool.release_empty(found.empty.key, found.pressure));
            }
        }
        released
    }

    /// Releases every empty block that is in the way of a memory object, whatever its pool would rather,
    /// if that could make room for it. Says whether it did.
    pub(crate) fn trim_for(&self, memory_type: u32, size: u64, within_budget: bool) -> bool {
        let mut blocks = self.empty_blocks(memory_type, |_, _| Some(Pressure::Budget));
        let are_objects_scarce = self.heaps.device.are_objects_scarce();
        blocks.retain(|found| found.is_on_heap || are_objects_scarce);
        self.heaps.would_admit(memory_type, size, within_budget, sum(&blocks))
            && self.release_empty(u64::MAX, blocks.iter()) > 0
    }
}
