//! The allocator: its pools, its life cycle and what can be read from it.

mod compaction;
mod pools;
mod retire;
mod summaries;

pub(crate) use compaction::{Balance, BlockId, CompactionState, Emptying, HeapFigures, Stuck};
pub(crate) use summaries::Scope;

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use ash::vk;

use crate::arena::Arenas;
use crate::budget::{Budget, Heaps};
use crate::device::{Device, WindowNeeds};
use crate::error::{Result, require, state};
use crate::handles::{AllocationId, AllocationInfo};
use crate::lock::{InUse, Lock, rank};
use crate::options::{AllocatorOptions, Conventions, PoolOptions};
use crate::policy::memory_type::MemoryTypes;
use crate::pool::{Context, Locked, Pool, Recorder, Role, Table};
use crate::retire::Retirements;
use crate::stats::AllocatorStatistics;
use crate::submission::{InFlight, Submissions};
use summaries::Summaries;

/// Allocates the memory of one [`Device`]. Clones share it, and any thread may use it.
///
/// Memory is freed when asked, or when the last clone is dropped.
#[derive(Clone)]
pub struct Allocator(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub in_use: InUse,
    pub admin: Lock<Admin, { rank::ADMIN }>,
    pub retirements: Retirements,
    pub pools: Table,
    pub arenas: Arenas,
    /// The latest recording's, which may have finished.
    pub recorder: OnceLock<Lock<Arc<Recorder>, { rank::RECORDING }>>,
    pub heaps: Arc<Heaps>,
    pub types: MemoryTypes,
    pub options: AllocatorOptions,
    pub submissions: Submissions,

    /// Whether a pool has ever had memory that resources must declare handle types for.
    pub has_external_pools: AtomicBool,
    pub summaries: Lock<Summaries>,
    pub compaction: Lock<CompactionState, { rank::COMPACTION }>,
    /// What a window needs, and the size of the largest.
    pub window_limits: OnceLock<(WindowNeeds, u64)>,
}

#[derive(Default)]
pub(crate) struct Admin {
    pub suspensions: u64,
    /// Indexes of closed custom pools.
    pub vacant: Vec<u32>,
}

impl Shared {
    /// Whoever has a pool's id has also seen what its creation stored here.
    #[inline(always)]
    pub fn has_external_pools(&self) -> bool {
        self.has_external_pools.load(Relaxed)
    }

    #[inline(always)]
    pub fn in_flight(&self) -> InFlight<'_> {
        InFlight {
            state: &self.submissions,
            retirements: &self.retirements,
            pools: &self.pools,
            should_stop: self.options.should_stop.as_deref(),
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.in_flight().wait_for_all();
        self.submissions.command_sets.close(&self.heaps.device);
        if self.pools.each().any(|pool| !pool.blocks.is_empty()) {
            self.heaps.device.settle();
        }
        self.pools.each().for_each(|mut pool| pool.close());
        self.arenas.close(&mut Vec::new());
    }
}

impl Allocator {
    /// An allocator that holds no memory yet.
    pub fn new(device: &Device, options: AllocatorOptions) -> Result<Self> {
        let properties = device.properties();
        require!(
            options.preferred_block_size != Some(0),
            "preferred_block_size must be at least 1"
        );
        require!(
            options.debug_margin > 0 || !options.detects_corruption(),
            "detect_corruption needs a debug_margin to write its pattern into"
        );
        let Conventions { overcommits_heaps, stages_sparingly, .. } = options.conventions;
        let mut sizes: Vec<_> =
            properties.heaps.iter().map(|heap| (heap.size, overcommits_heaps)).collect();
        for (heap, limit) in options.heap_limits(sizes.len()) {
            let count = sizes.len();
            require!(
                (heap as usize) < count,
                "heap_size_limits names heap {heap}, but the device has {count}"
            );
            let (size, may_overcommit) = &mut sizes[heap as usize];
            (*size, *may_overcommit) =
                (limit.min(*size), *may_overcommit && limit == vk::WHOLE_SIZE);
        }
        let heaps = Arc::new(Heaps::new(device.clone(), &sizes, options.observer.clone()));
        let (clock, idle_mappings) = Default::default();
        let context = Context { heaps: heaps.clone(), clock, idle_mappings };
        let pools = Table::new(context.clone());
        for memory_type in 0..properties.memory_types.len() as u32 {
            pools.add(None, |id| {
                Pool::new(
                    id,
                    Role::Default,
                    PoolOptions::new(memory_type),
                    &options,
                    context.clone(),
                )
            });
        }
        let integrated = properties.device_type == vk::PhysicalDeviceType::INTEGRATED_GPU;
        let amd_coherent = device.has("VK_AMD_device_coherent_memory");
        Ok(Self(Arc::new(Shared {
            in_use: InUse::default(),
            admin: Lock::default(),
            retirements: Retirements::default(),
            summaries: Default::default(),
            compaction: Default::default(),
            arenas: Arenas::default(),
            window_limits: OnceLock::new(),
            submissions: Submissions::new(options.chosen_empty_blocks() != Some(0)),
            pools,
            recorder: OnceLock::new(),
            heaps,
            types: MemoryTypes::new(
                &properties.memory_types,
                &properties.heaps,
                integrated,
                amd_coherent,
                stages_sparingly,
            ),
            options,

            has_external_pools: AtomicBool::new(false),
        })))
    }

    /// Its device.
    pub fn device(&self) -> &Device {
        &self.0.heaps.device
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.0.pools.default_pool(0).map(drop)
    }

    /// The current frame, by which allocations age.
    pub fn frame_index(&self) -> u64 {
        self.0.pools.context.clock.frame()
    }

    /// Starts a frame: [collects](Self::collect), fetches the driver's budgets anew, and releases the
    /// empty blocks that have gone unused or that the budget has no room for.
    pub fn set_frame_index(&self, frame: u64) {
        if frame != self.frame_index()
            && let Some(recorder) = self.0.running_recorder()
        {
            recorder.end_frame();
        }
        let has_ticked = self.0.pools.context.clock.set_frame(frame);
        self.0.collect_quietly();
        self.0.arenas.change_each(&self.0.pools, |slices| slices.begin_frame(frame));
        self.0.heaps.refresh();
        if has_ticked || self.0.heaps.is_any_over_budget() {
            self.0.pools.sweep();
        }
        self.0.retirements.run_ready();
    }

    /// What is known about an allocation now.
    pub fn allocation_info(&self, id: AllocationId) -> Result<AllocationInfo> {
        let (pool, slot) = self.0.pools.allocation(id)?;
        Ok(pool.info(slot))
    }

    /// Names an allocation.
    pub fn set_name(&self, id: AllocationId, name: Option<&str>) -> Result<()> {
        let (mut pool, slot) = self.0.pools.allocation(id)?;
        pool.edit(slot, |detail| detail.labels.name = name.map(Box::from));
        Ok(())
    }

    /// Stores the caller's own number with an allocation.
    pub fn set_user_data(&self, id: AllocationId, user_data: u64) -> Result<()> {
        let (mut pool, slot) = self.0.pools.allocation(id)?;
        pool.edit(slot, |detail| detail.labels.user_data = user_data);
        Ok(())
    }

    /// Marks an allocation as used in this frame; nothing else does. False if it is lost.
    pub fn touch(&self, id: AllocationId) -> Result<bool> {
        let (mut pool, slot) = self.0.pools.allocation(id)?;
        Ok(pool.touch(slot, self.frame_index()))
    }

    /// Walks every allocation. For each frame, [`budgets`](Self::budgets) is the cheap one.
    pub fn statistics(&self) -> AllocatorStatistics {
        let pools = self.0.pools.each().map(|pool| (pool.memory_type(), pool.statistics()));
        let all = AllocatorStatistics::collect(self.device().properties(), pools);
        AllocatorStatistics { arenas: self.0.arenas.statistics(), ..all }
    }

    /// Each heap's use and budget. It waits for no other thread's call.
    pub fn budgets(&self) -> Vec<Budget> {
        let mut budgets = self.0.heaps.budgets();
        for (memory_type, bytes, count) in self.0.pools.usage() {
            let budget = &mut budgets[self.0.heaps.heap_of(memory_type)];
            budget.allocation_count += count;
            // Other threads may have gone on since the blocks were counted.
            budget.allocation_bytes =
                budget.allocation_bytes.saturating_add(bytes).min(budget.block_bytes);
        }
        budgets
    }

    /// Releases arenas' empty buffers and every empty block beyond the pools' `min_blocks`, and unmaps
    /// the blocks that nothing keeps mapped. It waits for submitted batches, and gives back the staging memory and command
    /// buffers that transfers keep. Returns the bytes released.
    pub fn trim(&self) -> u64 {
        self.0.in_flight().wait_for_all();
        self.0.submissions.command_sets.trim(self.device());
        self.0.collect_quietly();
        let with_arenas = self.0.arenas.trim(&self.0.pools);
        let trim = |mut pool: Locked| {
            let released = pool.trim_to(0).bytes;
            let idle: Vec<_> = pool.blocks.idle_mappings().collect();
            idle.into_iter().for_each(|(_, key)| pool.unmap_when_free(key));
            released
        };
        self.0.pools.each().map(trim).fold(with_arenas, u64::saturating_add)
    }

    /// Checks all the bookkeeping against itself.
    pub fn validate(&self) -> Result<()> {
        self.0.pools.each().try_for_each(|pool| pool.validate())?;
        self.0.arenas.validate()
    }

    /// Whether it holds command buffers, which dropping it would destroy. For finalizers.
    #[doc(hidden)]
    pub fn has_command_buffers(&self) -> bool {
        !self.0.submissions.command_sets.is_empty()
    }

    /// Checks the margins in all coherent host-visible memory.
    pub fn check_corruption(&self) -> Result<()> {
        if !self.0.options.detects_corruption() {
            return Err(state!(
                "nothing to check: set a debug_margin, and leave detect_corruption on"
            ));
        }
        let mut guarded = self.0.pools.each().filter(|pool| pool.detects_corruption());
        guarded.try_for_each(|mut pool| pool.check_corruption())
    }

    /// Frees everything, for all clones, and returns the allocations that were left. It fails, with
    /// nothing done, while a [`Mapping`](crate::Mapping) lives. A second call does nothing.
    ///
    /// If anything retired is not yet freed, it first waits for the device's queue, which no other
    /// thread may use meanwhile. It reads no fence or semaphore.
    pub fn close(&self) -> Result<Vec<AllocationInfo>> {
        self.run_last_calls()?;
        let (_gate, _admin) = (self.0.in_use.write(), self.0.admin.lock());
        self.0.in_flight().wait_for_all();
        let _paused = self.0.retirements.pause();
        if self.0.retirements.are_pending() && self.check_open().is_ok() {
            self.device().drain_queue();
        }
        let mut pools = loop {
            let mut pools: Vec<_> = self.0.pools.each().collect();
            let Some(index) = pools.iter().position(|pool| pool.blocks.is_growing()) else {
                break pools;
            };
            let mut growing = pools.swap_remove(index);
            drop(pools);
            growing.wait();
        };
        let mut leaks = Vec::new();
        for pool in &pools {
            for slot in pool.slots().filter(|&slot| !pool.is_lost(slot)) {
                pool.check_no_views(slot)?;
                if pool.is_owned(slot) {
                    leaks.push(pool.info(slot));
                }
            }
        }
        let mut released = Vec::new();
        for pool in &mut pools {
            pool.close();
            pool.notify();
            released.push(pool.blocks.take_released());
        }
        // In this order, so that no pool is locked while the driver and the observer are called.
        drop(pools);
        drop(released);
        self.0.arenas.close(&mut leaks);
        self.0.submissions.command_sets.close(self.device());
        // The caller may destroy the device next.
        self.0.heaps.wait_for_frees();
        Ok(leaks)
    }
}

impl fmt::Debug for Allocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Allocator").field(self.device()).finish()
    }
}
