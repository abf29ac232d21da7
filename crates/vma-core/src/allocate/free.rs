//! Freeing an allocation or a resource that the one-lock shortcut cannot.

use ash::vk;

use crate::allocator::Shared;
use crate::error::{Result, state};
use crate::handles::Object;
use crate::metadata::Slot;
use crate::pool::{Locked, Pin, Pool};

impl Pool {
    /// Frees an allocation and destroys its resources. Damage to its margin is reported afterwards.
    pub fn free(&mut self, slot: Slot) -> Result<()> {
        let state = self.state(slot);
        if state.is_destination() {
            return Err(state!("a move's destination cannot be freed; ignore the move instead"));
        }
        self.check_no_views(slot)?;
        if self.is_callers_memory(slot) {
            self.check_no_batch(slot)?;
        }
        // The margin of an allocation that is in use is not ours to read.
        let is_in_use = state.is_being_copied() || state.is_recorded() || self.is_pinned(slot);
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
    /// An object's allocation, once nothing is copying it, and its key if it is an alias.
    pub(crate) fn find_idle(&self, object: Object) -> Result<(Locked<'_>, Slot, Option<u32>)> {
        loop {
            let (mut pool, slot, alias) = match object {
                Object::Allocation(id) => {
                    self.pools.allocation(id).map(|(pool, slot)| (pool, slot, None))?
                }
                Object::Resource(id) => {
                    let (pool, key) = self.pools.resource(id)?;
                    let record = &pool.resources[key as usize];
                    let (slot, alias) = (record.slot, (!record.owns_allocation).then_some(key));
                    (pool, slot, alias)
                }
            };
            if !pool.is_being_copied(slot) {
                return Ok((pool, slot, alias));
            }
            pool.wait();
        }
    }

    #[inline(never)]
    pub(crate) fn free(&self, object: Object) -> Result<()> {
        let (mut pool, mut slot, alias) = self.find_idle(object)?;
        if let Some(key) = alias {
            pool.destroy_when_unpinned(key);
            return Ok(());
        }
        if pool.has_pin(slot, Pin::Batch) && pool.is_callers_memory(slot) {
            drop(pool);
            self.in_flight().wait_for_all();
            (pool, slot, _) = self.find_idle(object)?;
        }
        pool.free(slot)
    }
}
