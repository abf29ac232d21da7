//! Mapping and unmapping a block without keeping other threads from its pool.
//!
//! Vulkan wants nothing bound to a memory object while it is being mapped. Binds from C take
//! `host_sync` for that. The others are made under the pool's lock, and wait for a pending map first.

use std::sync::{Arc, OnceLock};

use crate::device::HostPointer;
use crate::error::Result;
use crate::metadata::Slot;
use crate::pool::{Blocks, Locked, Pin};

type Pending = Arc<OnceLock<Result<HostPointer>>>;

impl Blocks {
    /// Makes the driver's call for a block, unless another thread has. It needs no pool.
    fn mapper(&mut self, key: u32) -> (Pending, impl FnOnce() -> Result<HostPointer> + use<>) {
        let (host_sync, device) = (self.host_sync.clone(), self.heaps.device.clone());
        let block = &mut self.all[key as usize];
        let (memory, pending) =
            (block.memory, block.mapping.pending.get_or_insert_default().clone());
        let map = move || {
            let _alone = host_sync.lock();
            device.map(memory)
        };
        (pending.clone(), move || pending.get_or_init(map).clone())
    }

    /// Takes in a map that is done, unless another thread has. It is idle until it is held.
    fn accept(&mut self, key: u32, done: &Pending) {
        let block = &mut self.all[key as usize];
        if block.mapping.pending.take_if(|pending| Arc::ptr_eq(pending, done)).is_some()
            && let Some(&Ok(pointer)) = done.get()
        {
            block.mapping.pointer = Some(pointer);
            self.mappings.begin_idleness(&mut block.mapping, block.size);
        }
    }

    /// Maps a block for a caller that cannot unlock the pool.
    pub(super) fn map_locked(&mut self, key: u32) -> Result<()> {
        let (pending, map) = self.mapper(key);
        let outcome = map();
        self.accept(key, &pending);
        outcome.map(drop)
    }

    /// Call this before binding to a block under the pool's lock.
    pub(crate) fn finish_mapping(&mut self, key: u32) {
        if self[key as usize].mapping.pending.is_some() {
            // A failure is the mapper's to report.
            let _ = self.map_locked(key);
        }
    }
}

impl Locked<'_> {
    /// Has an allocation's block mapped, if it can be, for the hold that the caller takes next. The
    /// pool may be unlocked meanwhile, but stays open, and the allocation stays as it is.
    pub(crate) fn map_block(&mut self, slot: Slot) -> Result<()> {
        let key = self.node(slot).block;
        while self.is_host_visible() && self.block_of(slot).mapping.pointer.is_none() {
            self.map_unlocked(slot, key)?;
        }
        Ok(())
    }

    /// As `map_block`, for a new allocation. One that is not to be mapped only waits until it can
    /// be bound to.
    pub(crate) fn map_block_if(&mut self, slot: Slot, is_wanted: bool) -> Result<()> {
        while !is_wanted && self.block_of(slot).mapping.pending.is_some() {
            // A failure is the mapper's to report.
            let _ = self.map_unlocked(slot, self.node(slot).block);
        }
        if is_wanted { self.map_block(slot) } else { Ok(()) }
    }

    #[cold]
    fn map_unlocked(&mut self, slot: Slot, key: u32) -> Result<()> {
        let (pending, map) = self.blocks.mapper(key);
        self.pin(slot, Pin::Transfer);
        self.guards.count_mapper(1);
        let outcome = self.while_growing(None, map);
        self.guards.count_mapper(-1);
        self.blocks.accept(key, &pending);
        self.unpin(slot, Pin::Transfer);
        outcome.map(drop)
    }

    /// Unmaps a block if it is idle. If another thread is binding or mapping, it waits unlocked.
    pub(crate) fn unmap_when_free(&mut self, key: u32) {
        while !self.blocks.unmap_if_idle(key) {
            let host_sync = self.blocks.host_sync.clone();
            self.while_growing(None, || drop(host_sync.lock()));
        }
    }
}
