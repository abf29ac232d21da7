//! The allocator as VMA's C interface needs it. For `vma-c`; nothing here is promised.
//!
//! Allocations and pools are named by [`Key`]s, which fit a pointer. Buffers and images are created
//! just as they are described, and are the caller's: freeing an allocation destroys nothing.

use std::ffi::{CStr, c_char};

use ash::vk;

use super::key::Key;
use crate::allocate::place_plain;
use crate::allocator::Allocator;
use crate::error::{Result, state};
use crate::handles::{Allocation, AllocationId, Contents, PoolId};
use crate::metadata::Slot;
use crate::options::{AllocationOptions, Requirements};
use crate::pool::{Locked, Pin, stale};
use crate::stats::Counts;

/// An allocator, with the calls that take keys.
#[derive(Clone, Debug)]
pub struct VmaAllocator(pub Allocator);

/// What is known of an allocation, with nothing copied.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Place {
    pub allocation: Allocation,
    pub memory_size: u64,
    pub is_dedicated: bool,
    /// Null unless it is mapped.
    pub address: *mut u8,
    pub user_data: u64,
    /// Null, or good until it is renamed or freed.
    pub name: *const c_char,
}

impl VmaAllocator {
    #[inline(always)]
    pub(super) fn open(&self, key: Key) -> Result<(Locked<'_>, Slot)> {
        let pool = self.0.0.pools.at(key.pool_index()).ok_or_else(|| stale("allocation"))?;
        if key.names_allocation_in(&pool) && !pool.is_freed(key.slot()) {
            return Ok((pool, key.slot()));
        }
        self.open_forwarded(pool, key)
    }

    #[cold]
    fn open_forwarded(&self, pool: Locked, key: Key) -> Result<(Locked<'_>, Slot)> {
        let is_slot = key.slot() < pool.metadata.ranges.slots();
        let id = is_slot.then(|| pool.detail(key.slot())?.forwarded_id).flatten();
        drop(pool);
        let id = id.filter(|&id| Key::of(id) == Some(key)).ok_or_else(|| stale("allocation"))?;
        self.0.0.pools.allocation(id)
    }

    /// The id for the calls that take one.
    pub fn id(&self, key: Key) -> Result<AllocationId> {
        self.open(key).map(|(pool, slot)| pool.public_id(slot))
    }

    /// As `id`, with no lock.
    #[inline]
    pub fn pool(&self, key: Key) -> Result<PoolId> {
        let id = self.0.0.pools.id_at(key.pool_index());
        id.filter(|&id| Key::of_pool(id) == Some(key)).ok_or_else(|| stale("pool"))
    }

    /// The properties of an allocation's memory type. Unless allocations have left its first pool, it
    /// takes no lock and does not check that it lives.
    #[inline]
    pub fn properties(&self, key: Key) -> Result<vk::MemoryPropertyFlags> {
        let types = &self.0.device().properties().memory_types;
        let index = self.0.0.pools.memory_type_at(key.pool_index());
        match index {
            Some(index) => Ok(types[index as usize].property_flags),
            None => self.open(key).map(|(pool, _)| pool.properties()),
        }
    }

    /// Where an allocation is, and its labels.
    #[inline]
    pub fn place(&self, key: Key) -> Result<Place> {
        let (pool, slot) = self.open(key)?;
        pool.check_not_lost(slot)?;
        let detail = pool.detail(slot);
        let name = detail.and_then(|detail| detail.labels.raw_name.as_deref());
        Ok(Place {
            allocation: Allocation { id: pool.public_id(slot), ..pool.allocation(slot) },
            memory_size: pool.block_of(slot).size,
            is_dedicated: pool.is_dedicated(slot),
            address: pool.lasting_address(slot),
            user_data: detail.map_or(0, |detail| detail.labels.user_data),
            name: name.map_or(std::ptr::null(), CStr::as_ptr),
        })
    }

    /// Names an allocation. Messages and dumps show what is not UTF-8 as U+FFFD.
    pub fn set_name(&self, key: Key, name: Option<&CStr>) -> Result<()> {
        // First, since it may be the old name.
        let names = (name.map(|name| name.to_string_lossy().into()), name.map(Box::from));
        let (mut pool, slot) = self.open(key)?;
        pool.edit(slot, |detail| (detail.labels.name, detail.labels.raw_name) = names);
        Ok(())
    }

    /// Places a request in free space of the first choice of memory type, if its options allow.
    #[inline(always)]
    pub(super) fn place_quickly(
        &self,
        needs: &Requirements,
        options: &AllocationOptions,
        used_by_device: bool,
        usage: Option<u64>,
    ) -> Option<Allocation> {
        let shared = &self.0.0;
        let index = match options.are_plain() {
            true => shared.plain_pool(options, used_by_device),
            false => self.nearly_plain_pool(options, used_by_device)?,
        };
        shared.pools.with_locked(
            index,
            #[inline(always)]
            |pool| {
                if pool.dedicates_for_priority(options, needs.size) {
                    return None;
                }
                let slot = place_plain(pool, needs, options)?;
                if let Some(usage) = usage {
                    pool.note_usage(slot, usage);
                }
                Some(pool.placed(slot))
            },
        )
    }

    /// Programs written for VMA often state properties, and give every request a priority.
    #[inline(never)]
    fn nearly_plain_pool(&self, options: &AllocationOptions, used_by_device: bool) -> Option<u32> {
        let (shared, none) = (&self.0.0, vk::MemoryPropertyFlags::empty());
        let rest =
            AllocationOptions { required: none, preferred: none, priority: None, ..*options };
        if !rest.are_plain() {
            return None;
        }
        if options.pool.is_some() || (options.required | options.preferred).is_empty() {
            return Some(shared.plain_pool(options, used_by_device));
        }
        let (wish, candidates) = shared.candidates(options, u32::MAX, used_by_device).ok()?;
        shared.types.best(wish, candidates)
    }

    /// As [`Allocator::allocate`].
    #[inline]
    pub fn allocate(
        &self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        match self.place_quickly(needs, options, true, None) {
            Some(allocation) => Ok(allocation),
            None => self.0.0.allocate(needs, options),
        }
    }

    /// As [`Allocator::free`].
    #[inline(always)]
    pub fn free(&self, key: Key) -> Result<()> {
        let freed = self.0.0.pools.with_locked(
            key.pool_index(),
            #[inline(always)]
            |pool| {
                key.names_allocation_in(pool).then(|| pool.trim_linear())?;
                pool.free_bare(key.slot()).then_some(())
            },
        );
        freed.map_or_else(|| self.free_any(key), Ok)
    }

    #[inline(never)]
    fn free_any(&self, key: Key) -> Result<()> {
        let (mut pool, slot) = self.open(key)?;
        if pool.has_pin(slot, Pin::Transfer) {
            return Err(state!("{} is being copied by another thread", pool.describe(slot)));
        }
        pool.free(slot)
    }

    /// As [`Allocator::map_counted`].
    pub fn map(&self, key: Key) -> Result<*mut u8> {
        let (mut pool, slot) = self.open(key)?;
        pool.add_map(slot).map(|address| address.as_ptr())
    }

    /// As [`Allocator::unmap_counted`].
    pub fn unmap(&self, key: Key) -> Result<()> {
        let (mut pool, slot) = self.open(key)?;
        pool.remove_map(slot)
    }

    /// A range for [`Allocator::flush`], cut to its allocation. `None`, with no lock taken, in
    /// memory that needs no flushing.
    #[inline]
    pub fn range_to_flush(
        &self,
        key: Key,
        offset: u64,
        size: u64,
    ) -> Result<Option<(Contents, u64, u64)>> {
        use vk::MemoryPropertyFlags as Property;
        let mapping = self.properties(key)? & (Property::HOST_VISIBLE | Property::HOST_COHERENT);
        if mapping != Property::HOST_VISIBLE {
            return Ok(None);
        }
        let Allocation { id, size: whole, .. } = self.place(key)?.allocation;
        let offset = offset.min(whole);
        Ok(Some((id.into(), offset, size.min(whole - offset))))
    }

    /// Whether a memory type exists, and its feature is enabled.
    pub fn is_usable(&self, memory_type: u32) -> bool {
        self.0.0.types.is_usable(memory_type)
    }

    /// As [`Allocator::budgets`]. Until a frame is started nothing else keeps the driver's figures
    /// fresh, so this fetches them.
    pub fn budgets(&self) -> Vec<crate::Budget> {
        if self.0.frame_index() == 0 {
            self.0.0.heaps.refresh();
        }
        self.0.budgets()
    }

    /// A pool's totals, without a walk.
    pub fn pool_counts(&self, id: PoolId) -> Result<Counts> {
        Ok(self.0.0.pools.pool(id)?.counts())
    }

    /// Checks the margins in some memory types.
    pub fn check_corruption(&self, memory_type_bits: u32) -> Result<()> {
        let is_wanted = |pool: &Locked| {
            memory_type_bits >> pool.memory_type() & 1 == 1 && pool.detects_corruption()
        };
        let mut pools = self.0.0.pools.each().filter(is_wanted).peekable();
        if pools.peek().is_none() {
            return Err(state!("no margins are checked in these memory types"));
        }
        pools.try_for_each(|mut pool| pool.check_corruption())
    }

    /// As [`Allocator::export_win32_handle`], for any of Windows' handle types.
    pub fn export_win32_handle(
        &self,
        id: AllocationId,
        kind: vk::ExternalMemoryHandleTypeFlags,
    ) -> Result<vk::HANDLE> {
        self.0.export(id, kind, |memory| self.0.device().export_win32_handle(memory, kind))
    }
}
