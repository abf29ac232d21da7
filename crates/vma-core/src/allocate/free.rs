//! Freeing an allocation or a resource that the one-lock shortcut cannot.

use ash::vk;

use crate::allocator::Shared;
use crate::error::{Result, state};
use crate::handles::Object;
use crate::metadata::Slot;
use crate::pool::{Found, Pin, Pool};

impl Pool {
    /// Frees an allocation and destroys its resources. Damage to its margin is reported afterwards.
    pub fn free(&mut self, slot: Slot) -> Result<()> {
        let motion = self.motion(slot);
        if motion.is_destination() {
            return Err(state!("a move's destination cannot be freed; ignore the move instead"));
        }
        self.check_no_views(slot)?;
        if self.is_callers_memory(slot) {
            self.check_no_batch(slot)?;
        }
        // The margin of an allocation that is in use is not ours to read.
        let is_in_use = motion.is_being_copied() || motion.is_recorded() || self.is_pinned(slot);
        let damage = if is_in_use { Ok(()) } else { self.scrub(slot) };
        self.free_when_unpinned(slot);
        damage
    }

    /// Whether freeing it cannot be put off, since the caller takes its memory away next.
    fn is_callers_memory(&self, slot: Slot) -> bool {
        use vk::ExternalMemoryHandleTypeFlags as Types;
        let of_host = Types::HOST_ALLOCATION_EXT | Types::HOST_MAPPED_FOREIGN_MEMORY_EXT;
        let block = self.blocks.get(self.node(slot).block as usize);
        block.is_some_and(|block| block.handle_types.intersects(of_host) && block.backing.is_none())
    }
}

impl Shared {
    #[inline(never)]
    pub(crate) fn free(&self, object: Object) -> Result<()> {
        // What is being moved loses its id at once, but a move would recreate an alias.
        let is_busy = |pool: &Pool, found: Found| match pool.alias(found) {
            Some(_) => pool.is_being_copied(found.slot),
            None => pool.has_pin(found.slot, Pin::Transfer),
        };
        let (mut pool, mut found) = self.pools.find(object, is_busy)?;
        if let Some(key) = pool.alias(found) {
            pool.destroy_when_unpinned(key);
            return Ok(());
        }
        if pool.has_pin(found.slot, Pin::Batch) && pool.is_callers_memory(found.slot) {
            drop(pool);
            self.in_flight().wait_for_all();
            (pool, found) = self.pools.find(object, is_busy)?;
        }
        pool.free(found.slot)
    }
}
