//! What a resource's owner says about moving it, and learns of its moves.

use crate::allocator::Allocator;
use crate::error::{Result, state};
use crate::handles::ResourceId;
use crate::options::check_priority;
use crate::pool::Found;

impl Allocator {
    /// Whether [`compact`](Self::compact) has leave to move a buffer or an image. Unless it has been
    /// set, it has none for a concurrent resource or a buffer whose address was asked for.
    pub fn is_movable(&self, id: ResourceId) -> Result<bool> {
        self.inspect(id, |pool, record| Ok(pool.is_movable(record.slot)))
    }

    /// False keeps a buffer or an image in place against every kind of move. Aliases share it with
    /// their allocation.
    pub fn set_movable(&self, id: ResourceId, movable: bool) -> Result<()> {
        let (mut pool, Found { slot, .. }) = self.0.pools.find_idle(id.into())?;
        if !movable && pool.motion(slot).is_source() {
            return Err(state!(
                "{} is part of a move; ignore that move, and end the defragmentation's pass first",
                pool.describe(slot)
            ));
        }
        if pool.edit(slot, |detail| detail.labels.movable.replace(movable)) != Some(movable) {
            pool.clock().note_change();
        }
        Ok(())
    }

    /// The claim of a buffer or an image to video memory, from 0 to 1. Unless it has been set it is
    /// 0.75 for attachments and storage images, and 0.5 for the rest.
    pub fn priority(&self, id: ResourceId) -> Result<f32> {
        self.inspect(id, |pool, record| Ok(pool.priority(record.slot)))
    }

    /// Sets the [`priority`](Self::priority). The driver is told of it only with new dedicated memory.
    pub fn set_priority(&self, id: ResourceId, priority: f32) -> Result<()> {
        check_priority(priority)?;
        let (mut pool, Found { slot, .. }) = self.0.pools.find(id.into(), |_, _| false)?;
        if pool.edit(slot, |detail| detail.labels.priority.replace(priority)) != Some(priority) {
            pool.clock().note_change();
        }
        Ok(())
    }

    /// How many handles a buffer or an image has had before its present one. Compare this and not
    /// handles, whose values drivers reuse.
    pub fn generation(&self, id: ResourceId) -> Result<u64> {
        self.inspect(id, |_, record| Ok(record.events.generation.into()))
    }
}
