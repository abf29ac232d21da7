//! The allocator: its pools, its life cycle and what can be read from it.

mod access;
mod allocate;
mod external;
mod pools;
mod resources;
mod table;
mod transfer;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use access::Mapping;
pub use allocate::Exclusive;
use ash::vk;
use parking_lot::{Mutex, RwLock};
pub(crate) use table::{Locked, Table};

use crate::budget::{Budget, Heaps};
use crate::device::Device;
use crate::error::{Result, require, state};
use crate::handles::{AllocationId, AllocationInfo};
use crate::memory_type::MemoryTypes;
use crate::options::{AllocatorOptions, PoolOptions};
use crate::pool::Pool;
use crate::stats::AllocatorStatistics;

/// Allocates the memory of one [`Device`]. Clones share it, and any thread may use it.
///
/// Memory is freed when asked, or when the last clone is dropped.
#[derive(Clone)]
pub struct Allocator(pub(crate) Arc<Shared>);

/// Locks are taken in the order of the fields here, pools by index, and the heaps' ledger last.
pub(crate) struct Shared {
    /// Read by calls that use memory outside a pool's lock, so that `close` can wait for them.
    pub gate: RwLock<()>,
    admin: Mutex<Admin>,
    pub pools: Table,
    pub heaps: Arc<Heaps>,
    types: MemoryTypes,
    options: AllocatorOptions,
    frame: AtomicU64,
}

#[derive(Default)]
struct Admin {
    suspensions: u64,
    /// Indexes of closed custom pools.
    vacant: Vec<u32>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.pools.each().any(|pool| !pool.blocks.is_empty()) {
            self.heaps.device.settle();
        }
        self.pools.each().for_each(|mut pool| pool.close());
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
        let mut sizes: Vec<_> = properties.heaps.iter().map(|heap| heap.size).collect();
        for (heap, limit) in options.heap_limits(sizes.len()) {
            let count = sizes.len();
            require!(
                (heap as usize) < count,
                "heap_size_limits names heap {heap}, but the device has {count}"
            );
            sizes[heap as usize] = sizes[heap as usize].min(limit);
        }
        let heaps = Arc::new(Heaps::new(device.clone(), &sizes, options.observer.clone()));
        let pools = Table::new();
        for memory_type in 0..properties.memory_types.len() as u32 {
            pools.add(None, |id| {
                Pool::new(id, false, PoolOptions::new(memory_type), &options, heaps.clone())
            });
        }
        let integrated = properties.device_type == vk::PhysicalDeviceType::INTEGRATED_GPU;
        let amd_coherent = device.has("VK_AMD_device_coherent_memory");
        Ok(Self(Arc::new(Shared {
            gate: RwLock::new(()),
            admin: Mutex::default(),
            pools,
            heaps,
            types: MemoryTypes::new(&properties.memory_types, integrated, amd_coherent),
            options,
            frame: AtomicU64::new(0),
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
        self.0.frame.load(Relaxed)
    }

    /// Starts a frame, and fetches the driver's budgets anew.
    pub fn set_frame_index(&self, frame: u64) {
        self.0.frame.store(frame, Relaxed);
        self.0.heaps.refresh();
    }

    /// What is known about an allocation now.
    pub fn allocation_info(&self, id: AllocationId) -> Result<AllocationInfo> {
        let (pool, slot) = self.0.pools.allocation(id)?;
        Ok(pool.info(slot))
    }

    /// Names an allocation.
    pub fn set_name(&self, id: AllocationId, name: Option<&str>) -> Result<()> {
        let (mut pool, slot) = self.0.pools.allocation(id)?;
        pool.edit(slot, |detail| detail.name = name.map(Box::from));
        Ok(())
    }

    /// Stores the caller's own number with an allocation.
    pub fn set_user_data(&self, id: AllocationId, user_data: u64) -> Result<()> {
        let (mut pool, slot) = self.0.pools.allocation(id)?;
        pool.edit(slot, |detail| detail.user_data = user_data);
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
        AllocatorStatistics::collect(self.device().properties(), pools)
    }

    /// Each heap's use and budget.
    pub fn budgets(&self) -> Vec<Budget> {
        let mut budgets = self.0.heaps.budgets();
        for pool in self.0.pools.each() {
            budgets[self.0.heaps.heap_of(pool.memory_type())].allocation_bytes +=
                pool.allocation_bytes();
        }
        budgets
    }

    /// Releases every empty block beyond the pools' `min_blocks`. Returns the bytes released.
    pub fn trim(&self) -> u64 {
        self.0.pools.each().map(|mut pool| pool.trim_to(0).bytes).fold(0, u64::saturating_add)
    }

    /// Checks all the bookkeeping against itself.
    pub fn validate(&self) -> Result<()> {
        self.0.pools.each().try_for_each(|pool| pool.validate())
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
    /// nothing done, while a [`Mapping`] lives. A second call does nothing.
    pub fn close(&self) -> Result<Vec<AllocationInfo>> {
        let (_gate, _admin) = (self.0.gate.write(), self.0.admin.lock());
        let mut pools: Vec<_> = self.0.pools.each().collect();
        let mut leaks = Vec::new();
        for pool in &pools {
            for slot in pool.slots().filter(|&slot| !pool.is_lost(slot)) {
                pool.check_no_views(slot)?;
                if pool.is_owned(slot) {
                    leaks.push(pool.info(slot));
                }
            }
        }
        for pool in &mut pools {
            pool.close();
            pool.notify();
        }
        Ok(leaks)
    }
}

impl fmt::Debug for Allocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Allocator").field(self.device()).finish()
    }
}
