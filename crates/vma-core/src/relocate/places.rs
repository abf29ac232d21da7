//! A pool's part in a move: reserving the destination, recreating resources there, and ending it.

use crate::device::{Chain, Handle};
use crate::error::{Result, state};
use crate::mapping::MapReason;
use crate::metadata::{Copying, Motion, Slot, State};
use crate::pool::{Access, Detail, Pool};

impl Pool {
    /// Tells the simulator that the host reads `size` bytes at `offset` in an allocation.
    pub fn declare_host_read(&self, slot: Slot, offset: u64, size: u64) {
        self.device().declare_host_read(
            self.block_of(slot).memory,
            self.node(slot).offset + offset,
            size,
        );
    }

    pub(crate) fn declare_vacated(&self, slot: Slot) {
        let node = self.node(slot);
        self.device().declare_vacated(self.block_of(slot).memory, node.offset, node.size);
    }

    /// Whether a reservation stands for a place that reaches into its source.
    pub fn overlaps(&self, source: Slot, reservation: Slot) -> bool {
        self.node(reservation).size < self.node(source).size
    }

    /// Reserves a move's destination, mapped and guarded as its source is. `None` if it is
    /// taken, or if moving would hide that the source has overrun its margin.
    pub fn reserve(
        &mut self,
        source: Slot,
        to: (u32, u64),
        hint: Slot,
        may_overlap: bool,
    ) -> Result<Option<Slot>> {
        if !self.may_move_to(source, to.1) || self.inspect_guard(source)?.is_some() {
            return Ok(None);
        }
        let Some(slot) = self.metadata.reserve(source, to, hint, may_overlap) else {
            return Ok(None);
        };
        self.set_access(slot, self.access(source).min(Access::Mappable));
        // An overlapping move stays in its block, and takes its margin along.
        if !self.overlaps(source, slot) {
            let prepared = self.prepare(slot, self.access(source) == Access::Persistent);
            prepared.inspect_err(|_| self.cancel_move(source, slot))?;
        }
        Ok(Some(slot))
    }

    /// Takes the copying of a source that has just been given its destination from the caller.
    pub fn start_copying(&mut self, source: Slot, copying: Copying) {
        if let State::Placed(Motion::Moving(present)) = &mut self.metadata.ranges[source].state {
            *present = copying;
        }
    }

    /// See [`State::seal`].
    pub fn seal(&mut self, slot: Slot, sealed: bool) {
        self.metadata.ranges[slot].state.seal(sealed);
    }

    /// Whether all that is bound to an allocation would still be aligned at this offset.
    pub fn may_move_to(&self, slot: Slot, offset: u64) -> bool {
        offset.is_multiple_of(self.node(slot).alignment)
            && !self.detail(slot).is_some_and(|detail| detail.is_anchored)
    }

    /// The twin of one of a source's resources, bound at the destination; made on first asking.
    pub fn replacement(&mut self, key: u32, reservation: Slot) -> Result<Handle> {
        let record = &self.resources[key as usize];
        if let Some(handle) = record.replacement {
            return Ok(handle);
        }
        if !record.shape.can_recreate() || !record.is_bound {
            return Err(state!("a resource on {} cannot be recreated", self.describe(record.slot)));
        }
        // It may have been bound since the destination was chosen.
        if !self.may_move_to(record.slot, self.node(reservation).offset) {
            return Err(state!(
                "a resource on {} would be misaligned at the destination; ignore this move",
                self.describe(record.slot)
            ));
        }
        let device = self.device();
        let handle = device.create(&record.shape)?;
        // Identical resources have identical needs, but Vulkan wants them asked for.
        device.needs(handle);
        if self.overlaps(record.slot, reservation) {
            self.declare_vacated(record.slot);
        }
        if !record.owns_allocation || self.is_aliased(record.slot) {
            device.declare_alias(handle);
        }
        let (memory, offset) = (self.block_of(reservation).memory, self.node(reservation).offset);
        device
            .bind(handle, memory, offset + record.offset, Chain::default())
            .inspect_err(|_| device.destroy(handle))?;
        self.resources[key as usize].replacement = Some(handle);
        Ok(handle)
    }

    /// Gives each of a source's resources its replacement.
    pub fn replace_resources(&mut self, source: Slot, reservation: Slot) -> Result<()> {
        (0..self.resource_keys(source).len()).try_for_each(|index| {
            self.replacement(self.resource_keys(source)[index], reservation).map(drop)
        })
    }

    /// Repoints the source, whose resources all have replacements. The caller trims afterwards.
    pub fn commit_move(&mut self, source: Slot, reservation: Slot, keep_layouts: bool) {
        let old_block = self.node(source).block;
        if self.access(source) != Access::Persistent {
            self.end_persistence(reservation);
        }
        if !self.overlaps(source, reservation) {
            self.declare_vacated(source);
            self.discard_unflushed(source);
        }
        for index in 0..self.resource_keys(source).len() {
            let key = self.resource_keys(source)[index];
            let record = &mut self.resources[key as usize];
            record.layout = record.layout.filter(|_| keep_layouts);
            if let Some(handle) = record.replacement.take() {
                self.blocks.heaps.device.destroy(std::mem::replace(&mut record.handle, handle));
            }
        }
        // Aliases made on the destination are the source's from now on.
        if self.detail(reservation).is_some() {
            let Detail { resources: keys, has_foreign_image, is_anchored, .. } =
                self.edit(reservation, std::mem::take);
            keys.iter().for_each(|&key| self.list_resource(source, key));
            self.edit(source, |detail| {
                detail.aliased |= !keys.is_empty();
                detail.has_foreign_image |= has_foreign_image;
                detail.is_anchored |= is_anchored;
            });
        }
        if self.access(reservation) == Access::Persistent {
            self.release_mapping(old_block, MapReason::Persistent);
        }
        // The destination may have been filled through a view.
        self.set_access(source, self.access(source).max(self.access(reservation)));
        // The caller's own resources may have raised either end's alignment during the pass.
        let alignment = std::mem::replace(&mut self.metadata.ranges[source].alignment, 1);
        let at_destination = self.node(reservation).alignment;
        if self.metadata.commit(source, reservation) {
            self.note_empty(old_block);
        }
        self.require_alignment(source, at_destination);
        self.require_alignment(source, alignment);
    }

    /// Leaves the source where it is, or frees it if its owner has meanwhile.
    pub fn cancel_move(&mut self, source: Slot, reservation: Slot) {
        for index in 0..self.resource_keys(source).len() {
            let key = self.resource_keys(source)[index];
            if let Some(handle) = self.resources[key as usize].replacement.take() {
                self.device().destroy(handle);
            }
        }
        self.declare_vacated(reservation);
        self.free_when_unpinned(reservation);
        self.metadata.ranges[source].state = State::IDLE;
        self.release_if_unpinned(source);
    }
}
