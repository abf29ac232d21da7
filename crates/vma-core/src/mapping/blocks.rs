//! Counted mapping. A block is mapped whole, and stays so after its last hold: it is then *idle*,
//! and is unmapped only when the allocator has too many such bytes, or is told to.
//!
//! Unmapping may lose what the host has not flushed, so a block that the caller could have written
//! to is flushed first.

use std::ops::Range;

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::error::{Result, state};
use crate::metadata::Slot;
use crate::policy::retention::IDLE_MAPPINGS;
use crate::pool::{Access, Blocks, MapReason, Pin, Pool, Use};

impl Blocks {
    #[inline(always)]
    pub(crate) fn needs_flushing(&self) -> bool {
        self.properties & (Property::HOST_VISIBLE | Property::HOST_COHERENT)
            == Property::HOST_VISIBLE
    }

    /// Maps a block that is held, and leaves idle or unmaps one that is not.
    pub(crate) fn sync_mapping(&mut self, key: u32) -> Result<()> {
        let (block, is_suspended) = (&mut self.all[key as usize], self.mappings.is_suspended);
        let is_persistent = block.mapping.persistent > 0 && !is_suspended;
        if block.mapping.temporary > 0 || is_persistent {
            if block.mapping.pointer.is_none() {
                self.map_locked(key)?;
            }
            let block = &mut self.all[key as usize];
            block.mapping.is_exposed |= is_persistent;
            self.mappings.end_idleness(&mut block.mapping, block.size);
        } else if block.mapping.pointer.is_some() {
            self.mappings.begin_idleness(&mut block.mapping, block.size);
            if !self.may_stay_mapped(key) {
                self.unmap(key)?;
            }
        }
        Ok(())
    }

    pub(crate) fn may_stay_mapped(&self, key: u32) -> bool {
        let block = &self[key as usize];
        let is_wanted_back =
            self.mappings.unmaps_dedicated && matches!(block.used_by, Use::Dedicated(_));
        !self.mappings.is_suspended && !is_wanted_back && block.size <= IDLE_MAPPINGS
    }

    /// Unmaps an idle block, or leaves it so if it cannot be flushed. False, with nothing done, while
    /// another thread has `host_sync`: that may be in a debug callback, waiting for this pool.
    fn unmap(&mut self, key: u32) -> Result<bool> {
        let needs_flushing = self.needs_flushing();
        let Some(_alone) = self.host_sync.try_lock(0) else { return Ok(false) };
        let (block, device) = (&mut self.all[key as usize], &self.heaps.device);
        if needs_flushing && (block.mapping.is_exposed || device.has_failed_flush()) {
            device
                .flush(&[vk::MappedMemoryRange::default().memory(block.memory).size(block.size)])?;
        }
        device.unmap(block.memory);
        (block.mapping.pointer, block.mapping.is_exposed) = (None, false);
        self.mappings.end_idleness(&mut block.mapping, block.size);
        Ok(true)
    }

    /// The turn and the key of each block whose mapping is idle.
    pub fn idle_mappings(&self) -> impl Iterator<Item = (u64, u32)> {
        self.iter().filter_map(|(key, block)| Some((block.mapping.idle_since?, key)))
    }

    /// False if it is worth trying again.
    pub fn unmap_if_idle(&mut self, key: u32) -> bool {
        let is_idle =
            self.get(key as usize).is_some_and(|block| block.mapping.idle_since.is_some());
        // What cannot be flushed is safe for as long as it stays mapped.
        !is_idle || self.unmap(key).unwrap_or(true)
    }
}

impl Pool {
    #[inline(always)]
    pub fn is_host_visible(&self) -> bool {
        self.properties().contains(Property::HOST_VISIBLE)
    }

    pub fn needs_flushing(&self) -> bool {
        self.blocks.needs_flushing()
    }

    fn holds(&mut self, key: u32, reason: MapReason) -> &mut u32 {
        self.blocks.all[key as usize].mapping.holds_mut(reason)
    }

    pub fn hold_mapping(&mut self, key: u32, reason: MapReason) -> Result<()> {
        let holds = self.holds(key, reason);
        *holds =
            holds.checked_add(1).ok_or_else(|| state!("the block is mapped 2^32 times over"))?;
        self.blocks.sync_mapping(key).inspect_err(|_| *self.holds(key, reason) -= 1)
    }

    pub fn release_mapping(&mut self, key: u32, reason: MapReason) {
        *self.holds(key, reason) -= 1;
        // Fewer holds never call for mapping, and a block that cannot be unmapped stays idle.
        let _ = self.blocks.sync_mapping(key);
    }

    /// The host address of an allocation whose block is held.
    pub fn address(&self, slot: Slot) -> *mut u8 {
        let pointer = self.block_of(slot).mapping.pointer;
        pointer.map_or(std::ptr::null_mut(), |base| base.at(self.node(slot).offset))
    }

    /// Whether the host's cache may hold writes to an allocation that have not been flushed.
    pub fn may_be_dirty(&self, slot: Slot) -> bool {
        self.access(slot) >= Access::Viewed || self.device().has_failed_flush()
    }

    /// Drops what the host wrote to a place that is being given up and never flushed. The cache
    /// could otherwise write it back at any time, over the contents of the place's next owner.
    pub(crate) fn discard_unflushed(&self, slot: Slot) {
        if self.may_be_dirty(slot)
            && self.node(slot).is_placed()
            && self.block_of(slot).mapping.pointer.is_some()
        {
            // Invalidating may drop such writes, and lets a simulator report them. Only a flush is
            // sure to leave none. Giving up a place cannot fail, so neither is an error.
            let atoms = self.atoms(slot, 0..self.node(slot).size);
            let _ = self.device().invalidate(atoms.as_slice());
            let _ = self.device().flush(atoms.as_slice());
        }
    }

    /// Calls `access` with the allocation's block mapped.
    pub fn while_mapped<R>(
        &mut self,
        slot: Slot,
        access: impl FnOnce(&Self) -> Result<R>,
    ) -> Result<R> {
        let key = self.node(slot).block;
        self.hold_mapping(key, MapReason::Temporary)?;
        let outcome = access(self);
        self.release_mapping(key, MapReason::Temporary);
        outcome
    }

    /// The atoms that cover a range of an allocation; `None` if there is nothing to flush.
    pub fn atoms(&self, slot: Slot, range: Range<u64>) -> Option<vk::MappedMemoryRange<'static>> {
        if !self.needs_flushing() || range.is_empty() {
            return None;
        }
        let (block, base) = (self.block_of(slot), self.node(slot).offset);
        let atom = self.device().properties().limits.non_coherent_atom_size;
        let start = (base + range.start) / atom * atom;
        let end =
            (base + range.end).checked_next_multiple_of(atom).unwrap_or(u64::MAX).min(block.size);
        Some(vk::MappedMemoryRange::default().memory(block.memory).offset(start).size(end - start))
    }

    pub fn check_mappable(&self, slot: Slot) -> Result<()> {
        let what = || self.describe(slot);
        if self.access(slot) == Access::Copied {
            return Err(state!(
                "{} cannot be mapped: with an AUTO usage, allocate it with \
                 HOST_ACCESS_SEQUENTIAL_WRITE or HOST_ACCESS_RANDOM",
                what()
            ));
        }
        if !self.is_host_visible() {
            return Err(state!(
                "{} cannot be mapped: memory type {} is not host-visible; use read and write",
                what(),
                self.memory_type()
            ));
        }
        Ok(())
    }

    /// Pins an allocation for a view or a transfer, and maps it where it can be.
    pub fn pin_mapped(&mut self, slot: Slot, pin: Pin) -> Result<()> {
        if self.is_host_visible() {
            self.hold_mapping(self.node(slot).block, MapReason::Temporary)?;
        }
        if pin == Pin::View {
            self.set_access(slot, self.access(slot).max(Access::Viewed));
            let key = self.node(slot).block as usize;
            self.blocks.all[key].mapping.is_exposed = true;
        }
        self.pin(slot, pin);
        Ok(())
    }

    pub fn unpin_mapped(&mut self, slot: Slot, pin: Pin) {
        if self.is_host_visible() {
            self.release_mapping(self.node(slot).block, MapReason::Temporary);
        }
        self.unpin(slot, pin);
    }

    /// Only device-local memory gains from being unmapped.
    fn can_suspend(&self) -> bool {
        self.properties().contains(Property::DEVICE_LOCAL | Property::HOST_VISIBLE)
    }

    /// Refuses suspension while a view would keep a persistently mapped block mapped.
    pub fn check_suspendable(&self) -> Result<()> {
        let blocking = |&slot: &Slot| {
            self.pins(slot, Pin::View) > 0 && self.block_of(slot).mapping.persistent > 0
        };
        match self.blocks.iter().any(|(_, block)| block.mapping.temporary > 0) && self.can_suspend()
        {
            true => self.slots().find(blocking).map_or(Ok(()), |slot| self.check_no_views(slot)),
            false => Ok(()),
        }
    }

    pub fn set_suspended(&mut self, suspended: bool) -> Result<()> {
        self.blocks.mappings.is_suspended = suspended && self.can_suspend();
        let keys: Vec<_> = self.blocks.iter().map(|(key, _)| key).collect();
        keys.into_iter().try_for_each(|key| self.blocks.sync_mapping(key))
    }
}
