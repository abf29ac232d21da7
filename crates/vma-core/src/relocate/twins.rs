//! Twins: a source's resources, made again at the destination. They are listed there, with no id,
//! so whatever frees that range destroys them.

use super::pending::Ends;
use crate::device::{Chain, Handle, Shape};
use crate::error::{Result, state};
use crate::pool::{Relation, ResourceRecord};

impl Ends<'_> {
    /// The twin of one of the source's resources, made on first asking.
    pub fn twin(&mut self, key: u32) -> Result<Handle> {
        let (record, what) =
            (&self.from.resources[key as usize], || self.from.describe(self.source));
        if let Some(twin) = record.twin {
            return Ok(self.to().resources[twin as usize].handle);
        }
        if !record.shape.can_recreate() || !record.is_bound {
            return Err(state!("a resource on {} cannot be recreated", what()));
        }
        // It may have been bound since the destination was chosen.
        if !self.from.may_move_to(self.source, self.to().node(self.destination).offset) {
            return Err(state!(
                "a resource on {} would be misaligned at the destination; ignore this move",
                what()
            ));
        }
        let shape = record.shape.clone();
        let handle = self.from.device().create(&shape)?;
        // Identical resources have identical needs, but Vulkan wants them asked for.
        self.from.device().needs(handle);
        self.bind_twin(key, handle, &shape).map(|()| handle)
    }

    /// Makes a new resource the twin of one of the source's, or destroys it.
    pub(super) fn bind_twin(&mut self, key: u32, handle: Handle, shape: &Shape) -> Result<()> {
        let ResourceRecord { offset, owns_allocation, .. } = self.from.resources[key as usize];
        let (destination, to) = (self.destination, self.to_mut());
        let block = to.node(destination).block;
        to.blocks.finish_mapping(block);
        let device = self.from.device();
        if self.overlap() {
            self.from.declare_vacated(self.source);
        }
        if !owns_allocation || self.from.is_aliased(self.source) {
            device.declare_alias(handle);
        }
        let place = self.to().allocation(destination);
        device
            .bind(handle, place.memory, place.offset + offset, Chain::default())
            .inspect_err(|_| device.destroy(handle))?;
        let to = self.to_mut();
        let twin = to.attach(destination, handle, shape.description(), Relation::Alias(offset)).key;
        to.resources[twin as usize].is_destroyed = true;
        self.from.resources[key as usize].twin = Some(twin);
        Ok(())
    }

    /// Gives each of the source's resources its twin.
    pub fn make_twins(&mut self) -> Result<()> {
        if self.from.resource_keys(self.source).is_empty() {
            return Ok(());
        }
        let live = self.from.resources_on(self.source).filter(|record| !record.is_destroyed);
        Vec::from_iter(live.map(|record| record.key))
            .into_iter()
            .try_for_each(|key| self.twin(key).map(drop))
    }
}
