//! Custom pools, and settings that reach across all pools.

use std::sync::atomic::Ordering::Relaxed;

use super::summaries::Scope;
use super::{Allocator, Shared};
use crate::arena::Slices;
use crate::error::{Error, Result, require, state};
use crate::handles::PoolId;
use crate::metadata::{Algorithm, Zone};
use crate::options::PoolOptions;
use crate::pool::{Pin, Pool, Purpose, Role};
use crate::stats::Statistics;

impl Shared {
    /// The staging pool of a memory type, made on first asking. The caller holds `Shared::in_use`.
    pub(crate) fn staging_pool(&self, memory_type: u32) -> PoolId {
        let _admin = self.admin.lock();
        let is_wanted =
            |pool: &Pool| pool.role == Role::Staging && pool.memory_type() == memory_type;
        let found = self.pools.each().find(|pool| is_wanted(pool)).map(|pool| pool.id);
        // Defragmentation leaves linear pools alone.
        let options = PoolOptions::new(memory_type).algorithm(Algorithm::Linear);
        found.unwrap_or_else(|| {
            let recorder = self.running_recorder();
            self.pools.add(None, |id| {
                let context = self.pools.context.clone();
                let mut pool = Pool::new(id, Role::Staging, options, &self.options, context);
                recorder.into_iter().for_each(|recorder| pool.record_to(recorder));
                pool
            })
        })
    }
}

impl Allocator {
    /// Creates a pool and allocates its `min_blocks`.
    pub fn create_pool(&self, options: PoolOptions) -> Result<PoolId> {
        let (shared, memory_type) = (&*self.0, options.memory_type);
        let imports_once = !shared.options.conventions.pools_import_each_object;
        let options = options.checked(self.device(), imports_once)?;
        let chain = if imports_once { options.chain } else { Default::default() };
        let count = self.device().properties().memory_types.len();
        require!(
            (memory_type as usize) < count,
            "there is no memory type {memory_type}: the device has {count}"
        );
        require!(
            shared.types.is_usable(memory_type),
            "memory type {memory_type} needs VK_AMD_device_coherent_memory"
        );
        let (count, id) = (options.min_blocks, {
            let mut admin = shared.admin.lock();
            self.check_open()?;
            let id = shared.pools.add(admin.vacant.pop(), |id| {
                Pool::new(id, Role::Custom, options, &shared.options, shared.pools.context.clone())
            });
            let mut pool = shared.pools.pool(id)?;
            shared.has_external_pools.fetch_or(!pool.handle_types().is_empty(), Relaxed);
            pool.set_suspended(admin.suspensions > 0)?;
            if let Some(recorder) = shared.running_recorder() {
                pool.record_to(recorder);
            }
            id
        });
        if count > 0 {
            shared.collect_quietly();
        }
        let preallocated = (0..count).try_for_each(|_| {
            let mut pool = shared.pools.pool(id)?;
            let request = pool.memory_request(pool.growth.full_size());
            let purpose = Purpose {
                shared: Some((Zone::Main, request.size)),
                within_budget: false,
                is_mapped: false,
            };
            let block = shared.allocate_block(&mut pool, &request, purpose)?;
            pool.add_shared(block, Zone::Main);
            Ok(())
        });
        // Closing an empty pool fails only if the allocator has closed it already.
        preallocated
            .map(|()| chain.take_descriptor())
            .map(|()| id)
            .inspect_err(|_| drop(self.close_pool(id)))
            .map_err(|error| match error {
                Error::OutOfDeviceMemory(cause) => {
                    let scope = Scope::Heaps(1 << shared.heaps.heap_of(memory_type));
                    Error::OutOfDeviceMemory(cause + &shared.consumers(scope))
                }
                other => other,
            })
    }

    /// Releases a pool whose allocations have all been freed or lost, or retired and are due.
    pub fn close_pool(&self, id: PoolId) -> Result<()> {
        self.0.in_flight().wait_for_all();
        self.0.collect_quietly();
        self.0.arenas.change_each(&self.0.pools, Slices::trim);
        let mut admin = self.0.admin.lock();
        let mut pool = self.0.pools.pool(id)?;
        while pool.blocks.is_growing() {
            pool.wait();
        }
        if let Some(slot) = pool.slots().find(|&slot| !pool.is_lost(slot)) {
            let remedy = match pool.awaits_due(slot) {
                true => {
                    ", which is retired but not yet due; wait for the device and collect everything first"
                }
                false if pool.is_freed(slot) && pool.has_pin(slot, Pin::Batch) => {
                    ", which a batch of transfers still uses; finish or cancel that first"
                }
                false => "; free them first",
            };
            return Err(state!(
                "{} still has {} allocation(s), among them {}{remedy}",
                pool.title(),
                pool.allocation_count(),
                pool.describe(slot)
            ));
        }
        pool.close();
        admin.vacant.push(id.index);
        // Before the pool, whose unlocking calls the driver.
        drop(admin);
        Ok(())
    }

    /// A pool's settings, with its present name.
    pub fn pool_options(&self, id: PoolId) -> Result<PoolOptions> {
        // The chain was promised for this pool's life only.
        Ok(PoolOptions { chain: Default::default(), ..self.0.pools.pool(id)?.options.clone() })
    }

    /// Names a pool.
    pub fn set_pool_name(&self, id: PoolId, name: Option<&str>) -> Result<()> {
        self.0.pools.pool(id)?.options.name = name.map(str::to_owned);
        Ok(())
    }

    /// Walks a pool's allocations.
    pub fn pool_statistics(&self, id: PoolId) -> Result<Statistics> {
        Ok(self.0.pools.pool(id)?.statistics())
    }

    /// Evicts every allocation of a pool that can become lost now. Returns how many that was.
    pub fn make_allocations_lost(&self, id: PoolId) -> Result<u64> {
        Ok(self.0.pools.pool(id)?.evict_all(self.frame_index()))
    }

    /// Checks a pool's margins.
    pub fn check_pool_corruption(&self, id: PoolId) -> Result<()> {
        let mut pool = self.0.pools.pool(id)?;
        if !pool.detects_corruption() {
            return Err(state!(
                "nothing to check: that needs detect_corruption, a debug_margin, and a memory type \
                 that is host-visible and coherent"
            ));
        }
        pool.check_corruption()
    }

    /// Unmaps persistently mapped device-local memory, until as many calls of
    /// [`resume_mappings`](Self::resume_mappings). It fails while a [`Mapping`](crate::Mapping)
    /// into such a block lives.
    pub fn suspend_mappings(&self) -> Result<()> {
        let mut admin = self.0.admin.lock();
        self.check_open()?;
        let mut pools: Vec<_> = self.0.pools.each().collect();
        pools.iter().try_for_each(|pool| pool.check_suspendable())?;
        if let Err(error) = pools.iter_mut().try_for_each(|pool| pool.set_suspended(true)) {
            pools.iter_mut().try_for_each(|pool| pool.set_suspended(admin.suspensions > 0))?;
            return Err(error);
        }
        admin.suspensions += 1;
        Ok(())
    }

    /// Undoes one [`suspend_mappings`](Self::suspend_mappings). Addresses may have changed.
    pub fn resume_mappings(&self) -> Result<()> {
        let mut admin = self.0.admin.lock();
        match admin.suspensions {
            0 => return Err(state!("mappings are not suspended")),
            1 => {
                let mut pools: Vec<_> = self.0.pools.each().collect();
                if let Err(error) = pools.iter_mut().try_for_each(|pool| pool.set_suspended(false))
                {
                    pools.iter_mut().try_for_each(|pool| pool.set_suspended(true))?;
                    return Err(error);
                }
            }
            _ => {}
        }
        admin.suspensions -= 1;
        Ok(())
    }
}
