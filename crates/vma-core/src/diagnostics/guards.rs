//! Debug patterns: in the margin after an allocation, and over its contents.

use crate::error::{Error, Result};
use crate::metadata::{Copying, Motion, Slot};
use crate::pool::{MapReason, Pin, Pool};

const GUARD: [u8; 4] = 0x7F84_E666_u32.to_le_bytes();
/// Only this much of a wider margin gets the pattern.
const MAX_GUARD: u64 = 4096;
const FILL_ALLOCATED: u8 = 0xDC;
const FILL_FREED: u8 = 0xEF;

impl Pool {
    pub fn detects_corruption(&self) -> bool {
        self.guards.detects_corruption
    }

    /// Each address in the margin of an allocation whose block is held, with its expected byte.
    fn margin(&self, slot: Slot) -> impl Iterator<Item = (*mut u8, u8)> {
        let start = self.address(slot).wrapping_add(self.metadata.size_of(slot) as usize);
        (0..self.metadata.margin().min(MAX_GUARD) as usize)
            .map(move |index| (start.wrapping_add(index), GUARD[index % 4]))
    }

    fn is_guarded(&self, slot: Slot) -> bool {
        self.guards.detects_corruption && self.node(slot).is_placed()
    }

    pub(crate) fn write_guard(&mut self, slot: Slot) -> Result<()> {
        if !self.is_guarded(slot) {
            return Ok(());
        }
        self.while_mapped(slot, |pool| {
            // SAFETY: the margin lies in the mapped block, and no allocation covers it.
            pool.margin(slot).for_each(|(address, byte)| unsafe { address.write_volatile(byte) });
            Ok(())
        })
    }

    /// The damage to an allocation's margin, if any.
    pub fn inspect_guard(&mut self, slot: Slot) -> Result<Option<Error>> {
        // A new allocation has this pin, and no pattern yet, while its block is being mapped.
        if !self.is_guarded(slot) || self.has_pin(slot, Pin::Transfer) {
            return Ok(None);
        }
        self.while_mapped(slot, |pool| {
            pool.declare_host_read(
                slot,
                pool.metadata.size_of(slot),
                pool.metadata.margin().min(MAX_GUARD),
            );
            // SAFETY: as in `write_guard`; a copy that carries the margin along excludes this call.
            let changed =
                |(address, byte): (*mut u8, u8)| unsafe { address.read_volatile() } != byte;
            Ok(pool.margin(slot).position(changed).map(|index| {
                let offset = pool.node(slot).offset;
                Error::Corruption(format!(
                    "{} at offset {offset} in {} was overrun: the margin is damaged at offset {}, \
                     {index} byte(s) past its end",
                    pool.describe(slot),
                    pool.title(),
                    offset + pool.metadata.size_of(slot) + index as u64,
                ))
            }))
        })
    }

    /// Reports the first damaged margin.
    pub fn check_corruption(&mut self) -> Result<()> {
        let keys: Vec<_> = self.metadata.ranges.blocks().collect();
        for key in keys {
            let mut slots: Vec<_> = self.metadata.allocations(key).collect();
            slots.retain(|&slot| {
                matches!(self.motion(slot), Motion::Idle | Motion::Source(Copying::ByCaller))
            });
            // One mapping for the block, not one for each allocation.
            self.hold_mapping(key, MapReason::Temporary)?;
            let damage =
                slots.into_iter().find_map(|slot| self.inspect_guard(slot).unwrap_or_else(Some));
            self.release_mapping(key, MapReason::Temporary);
            damage.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn fill(&mut self, slot: Slot, byte: u8) -> Result<()> {
        if !self.guards.fills || self.is_lost(slot) || self.block_of(slot).has_contents {
            return Ok(());
        }
        self.while_mapped(slot, |pool| {
            let size = pool.metadata.size_of(slot);
            // SAFETY: the allocation lies in the mapped block, and has no view or transfer.
            unsafe { pool.address(slot).write_bytes(byte, size as usize) };
            let start = pool.node(slot).offset;
            pool.device().declare_host_write(pool.block_of(slot).memory, start, size);
            pool.device().flush(pool.atoms(slot, 0..size).as_slice())
        })
    }

    pub(crate) fn fill_new(&mut self, slot: Slot) -> Result<()> {
        self.fill(slot, FILL_ALLOCATED)
    }

    /// Before freeing: looks for damage, then overwrites the contents. A driver call that fails
    /// here must not stop the free, since the contents may be half gone by then.
    pub fn scrub(&mut self, slot: Slot) -> Result<()> {
        let damage = self.inspect_guard(slot).unwrap_or(None);
        // Exported memory may outlive this allocation, and dedicated memory is not reused.
        if self.node(slot).is_placed() && self.block_of(slot).exports.is_empty() {
            let _ = self.fill(slot, FILL_FREED);
        }
        damage.map_or(Ok(()), Err)
    }
}
