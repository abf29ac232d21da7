//! A pool's memory objects and their totals.
//!
//! The driver makes and frees them while the pool is unlocked: a [`Block`] arrives here finished,
//! and one that is removed waits for the lock to be dropped.

use std::any::Any;
use std::ops::Index;
use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Property};
use slab::Slab;

use super::block_mapping::{BlockMapping, Mappings};
use crate::budget::Heaps;
use crate::device::{Handle, MemoryRequest};
use crate::error::Result;
use crate::lock::Lock;
use crate::metadata::{Slot, Zone};

/// Who uses a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Shared(Zone),
    /// One allocation has it to itself.
    Dedicated(Slot),
}

/// What a new block is for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    /// Its zone and the room that it will have for other requests; `None` if it is dedicated.
    pub shared: Option<(Zone, u64)>,
    pub within_budget: bool,
    pub is_mapped: bool,
}

#[derive(Debug)]
pub(crate) struct Block {
    pub memory: vk::DeviceMemory,
    pub size: u64,
    /// Tells it from other blocks that have had its key.
    pub serial: u32,
    pub used_by: Use,
    /// The resource that it was allocated for, which rules out binding any other.
    pub dedicated_to: Option<Handle>,
    pub exports: vk::ExternalMemoryHandleTypeFlags,
    /// What resources must declare to be bound to it.
    pub handle_types: vk::ExternalMemoryHandleTypeFlags,
    pub allocate_flags: vk::MemoryAllocateFlags,
    /// Whether it came with bytes that the caller counts on.
    pub has_contents: bool,
    pub mapping: BlockMapping,
    /// Whatever must outlive the memory object, such as the host memory that it imports.
    pub backing: Option<Box<dyn Any + Send>>,
    /// The buffer over a block of a staging pool.
    pub staging: Option<Handle>,
}

impl Block {
    /// Allocates a memory object, and maps it if asked to. No pool's lock may be held.
    pub fn allocate(
        heaps: &Heaps,
        request: &MemoryRequest,
        within_budget: bool,
        map: bool,
    ) -> Result<Self> {
        let memory = heaps.allocate(request, within_budget)?;
        let pointer = map.then(|| heaps.device.map(memory)).transpose().inspect_err(|_| {
            heaps.expect_free();
            heaps.free(memory, request.memory_type, request.size);
        })?;
        Ok(Self {
            memory,
            size: request.size,
            serial: 0,
            used_by: Use::Shared(Zone::Main),
            dedicated_to: request.sole_resource(),
            exports: request.exports(),
            handle_types: request.handle_types(),
            allocate_flags: request.allocate_flags(),
            has_contents: request.has_contents(),
            mapping: BlockMapping::new(pointer),
            backing: None,
            staging: None,
        })
    }
}

/// Blocks that have left their pool. Dropping this frees them.
pub(crate) struct Released {
    blocks: Vec<Block>,
    heaps: Arc<Heaps>,
    memory_type: u32,
}

impl Drop for Released {
    fn drop(&mut self) {
        for block in &self.blocks {
            block.staging.into_iter().for_each(|buffer| self.heaps.device.destroy(buffer));
            if block.mapping.pointer().is_some() {
                self.heaps.device.unmap(block.memory);
            }
            self.heaps.free(block.memory, self.memory_type, block.size);
        }
    }
}

pub(crate) struct Blocks {
    pub(crate) all: Slab<Block>,
    pub(crate) heaps: Arc<Heaps>,
    pub(crate) mappings: Mappings,
    /// Held for a map, an unmap, and a bind that is made outside the pool's lock.
    pub host_sync: Arc<Lock<()>>,
    pub memory_type: u32,
    pub properties: Property,
    serial: u32,
    shared_count: usize,
    /// By zone.
    shared_bytes: [u64; 2],
    dedicated_bytes: u64,
    /// For each block that the driver is making, the room that it will have for other requests;
    /// `None` for dedicated memory.
    pending: Vec<Option<u64>>,
    released: Vec<Block>,
}

impl Index<usize> for Blocks {
    type Output = Block;

    #[inline(always)]
    fn index(&self, key: usize) -> &Block {
        &self.all[key]
    }
}

impl Blocks {
    pub(crate) fn new(heaps: Arc<Heaps>, memory_type: u32, mappings: Mappings) -> Self {
        Self {
            all: Slab::new(),
            properties: heaps.device.properties().memory_types[memory_type as usize].property_flags,
            heaps,
            mappings,
            host_sync: Arc::default(),
            memory_type,
            serial: 0,
            shared_count: 0,
            shared_bytes: [0; 2],
            dedicated_bytes: 0,
            pending: Vec::new(),
            released: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn get(&self, key: usize) -> Option<&Block> {
        self.all.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Block)> {
        self.all.iter().map(|(key, block)| (key as u32, block))
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn shared_count(&self) -> usize {
        self.shared_count
    }

    pub fn bytes_in(&self, zone: Zone) -> u64 {
        self.shared_bytes[zone as usize]
    }

    #[inline(always)]
    pub fn dedicated_bytes(&self) -> u64 {
        self.dedicated_bytes
    }

    pub fn shared_bytes(&self) -> u64 {
        self.shared_bytes.iter().sum()
    }

    pub fn bytes(&self) -> u64 {
        self.shared_bytes() + self.dedicated_bytes
    }

    /// The total that a block counts towards.
    fn total(&mut self, used_by: Use) -> &mut u64 {
        match used_by {
            Use::Shared(zone) => &mut self.shared_bytes[zone as usize],
            Use::Dedicated(_) => &mut self.dedicated_bytes,
        }
    }

    fn count(&mut self, used_by: Use, change: i8) {
        match used_by {
            Use::Shared(_) => {
                self.shared_count = self.shared_count.wrapping_add_signed(change.into())
            }
            Use::Dedicated(_) => self.heaps.count_dedicated(self.memory_type, change.into()),
        }
    }

    pub(crate) fn insert(&mut self, block: Block, used_by: Use) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.count(used_by, 1);
        *self.total(used_by) += block.size;
        self.all.insert(Block { serial: self.serial, used_by, ..block }) as u32
    }

    pub fn set_backing(&mut self, key: u32, backing: Box<dyn Any + Send>) {
        self.all[key as usize].backing = Some(backing);
    }

    /// Removes a block, to be freed once the pool is unlocked. Returns its size.
    pub(crate) fn release(&mut self, key: u32) -> u64 {
        let mut block = self.all.remove(key as usize);
        let size = block.size;
        self.count(block.used_by, -1);
        *self.total(block.used_by) -= size;
        self.mappings.end_idleness(&mut block.mapping, size);
        self.heaps.expect_free();
        self.released.push(block);
        size
    }

    #[inline(always)]
    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    pub fn take_released(&mut self) -> Released {
        let (blocks, heaps) = (std::mem::take(&mut self.released), self.heaps.clone());
        Released { blocks, heaps, memory_type: self.memory_type }
    }

    /// Notes that a thread is about to ask the driver for a block with `room` for other requests.
    pub fn begin_growth(&mut self, room: Option<u64>) {
        self.pending.push(room);
    }

    pub fn end_growth(&mut self, room: Option<u64>) {
        if let Some(index) = self.pending.iter().position(|&pending| pending == room) {
            self.pending.swap_remove(index);
        }
    }

    pub fn is_growing(&self) -> bool {
        !self.pending.is_empty()
    }

    /// The room in each shared block that is on its way.
    pub fn coming(&self) -> impl Iterator<Item = u64> {
        self.pending.iter().copied().flatten()
    }
}
