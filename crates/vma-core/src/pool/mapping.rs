//! Counted mapping. A block is mapped whole, for as long as anything holds it.

use std::ops::Range;

use ash::vk::{self, MemoryPropertyFlags as Property};

use super::{Access, Pool};
use crate::error::{Result, state};
use crate::metadata::Slot;

/// Why a block is kept mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    /// An allocation made with `MAPPED`. These do not count while mappings are suspended.
    Persistent,
    /// A view or a copy.
    Temporary,
}

impl Pool {
    pub fn is_host_visible(&self) -> bool {
        self.properties.contains(Property::HOST_VISIBLE)
    }

    pub fn needs_flushing(&self) -> bool {
        self.is_host_visible() && !self.properties.contains(Property::HOST_COHERENT)
    }

    fn holds(&mut self, key: u32, hold: Hold) -> &mut u32 {
        let block = &mut self.blocks[key as usize];
        match hold {
            Hold::Persistent => &mut block.persistent,
            Hold::Temporary => &mut block.temporary,
        }
    }

    /// Maps or unmaps a block, to match its holds. Only mapping can fail.
    fn sync_mapping(&mut self, key: u32) -> Result<()> {
        let (block, device) = (&mut self.blocks[key as usize], &self.heaps.device);
        let wanted = block.temporary > 0 || (block.persistent > 0 && !self.suspended);
        if wanted && block.mapped.is_none() {
            block.mapped = Some(device.map(block.memory)?);
        } else if !wanted && block.mapped.take().is_some() {
            device.unmap(block.memory);
        }
        Ok(())
    }

    pub fn hold(&mut self, key: u32, hold: Hold) -> Result<()> {
        let holds = self.holds(key, hold);
        *holds =
            holds.checked_add(1).ok_or_else(|| state!("the block is mapped 2^32 times over"))?;
        self.sync_mapping(key).inspect_err(|_| *self.holds(key, hold) -= 1)
    }

    pub fn let_go(&mut self, key: u32, hold: Hold) {
        *self.holds(key, hold) -= 1;
        // Fewer holds never call for mapping.
        let _ = self.sync_mapping(key);
    }

    /// The host address of an allocation whose block is held; null otherwise.
    pub fn address(&self, slot: Slot) -> *mut u8 {
        self.block_of(slot)
            .mapped
            .map_or(std::ptr::null_mut(), |base| base.at(self.node(slot).offset))
    }

    /// Calls `access` with the allocation's block mapped.
    pub fn while_mapped<R>(
        &mut self,
        slot: Slot,
        access: impl FnOnce(&Self) -> Result<R>,
    ) -> Result<R> {
        let key = self.node(slot).block;
        self.hold(key, Hold::Temporary)?;
        let outcome = access(self);
        self.let_go(key, Hold::Temporary);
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
    pub fn pin(&mut self, slot: Slot, is_view: bool) -> Result<()> {
        if self.is_host_visible() {
            self.hold(self.node(slot).block, Hold::Temporary)?;
        }
        if is_view {
            self.set_access(slot, self.access(slot).max(Access::Viewed));
        }
        self.edit(
            slot,
            |detail| if is_view { detail.views += 1 } else { detail.in_transfer = true },
        );
        Ok(())
    }

    pub fn unpin(&mut self, slot: Slot, is_view: bool) {
        self.edit(
            slot,
            |detail| if is_view { detail.views -= 1 } else { detail.in_transfer = false },
        );
        if self.is_host_visible() {
            self.let_go(self.node(slot).block, Hold::Temporary);
        }
        self.candidates.forget_failure();
        self.collect(slot);
    }

    /// Only device-local memory gains from being unmapped.
    fn can_suspend(&self) -> bool {
        self.properties.contains(Property::DEVICE_LOCAL | Property::HOST_VISIBLE)
    }

    /// Refuses suspension while a view would keep a persistently mapped block mapped.
    pub fn check_suspendable(&self) -> Result<()> {
        let blocking = |&slot: &Slot| self.views(slot) > 0 && self.block_of(slot).persistent > 0;
        match self.blocks.iter().any(|(_, block)| block.temporary > 0) && self.can_suspend() {
            true => self.slots().find(blocking).map_or(Ok(()), |slot| self.check_no_views(slot)),
            false => Ok(()),
        }
    }

    pub fn set_suspended(&mut self, suspended: bool) -> Result<()> {
        self.suspended = suspended && self.can_suspend();
        let keys: Vec<_> = self.blocks.iter().map(|(key, _)| key as u32).collect();
        keys.into_iter().try_for_each(|key| self.sync_mapping(key))
    }
}
