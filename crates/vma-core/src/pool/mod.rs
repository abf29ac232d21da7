//! The blocks of one memory type and the allocations in them. Everything here runs under the
//! pool's lock.
//!
//! A plain allocation is just a node of the metadata. Names, pins, resources and the like are a
//! separate [`Detail`], so that unused features cost nothing.

mod blocks;
mod counts;
mod detail;
mod eviction;
mod guards;
mod ladder;
mod mapping;
mod moves;
mod note;
mod resources;
mod windows;

use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Property};
use blocks::Block;
use detail::Detail;
use eviction::Candidates;
pub(crate) use ladder::{Claim, Order};
pub(crate) use mapping::Hold;
pub(crate) use note::Access;
use note::{Note, Record};
pub(crate) use resources::Bound;
use slab::Slab;

use crate::budget::Heaps;
use crate::device::Device;
use crate::error::{Error, Result, state};
use crate::handles::{Allocation, AllocationId, AllocationInfo, PoolId};
use crate::metadata::{Metadata, Node, Slot, State};
use crate::options::{AllocatorOptions, PoolOptions};

/// The block of a lost allocation.
const NO_BLOCK: u32 = u32::MAX;

pub(crate) struct Pool {
    pub id: PoolId,
    pub is_open: bool,
    pub is_custom: bool,
    /// Whether allocating and freeing leave the memory itself alone.
    is_quiet: bool,
    /// The least alignment of any allocation.
    alignment: u64,
    /// Larger requests prefer dedicated memory.
    dedicated_above: u64,
    /// Larger requests are worth a closer search; none are until the pool is large.
    thorough_above: u64,
    pub metadata: Metadata,
    pub blocks: Slab<Block>,
    pub options: PoolOptions,
    pub properties: Property,
    /// The size of every block, or what automatic sizes grow to.
    pub block_size: u64,
    keep_empty_blocks: usize,
    frames_in_use: u64,
    detects_corruption: bool,
    fills: bool,
    /// Whether persistent mappings are suspended.
    suspended: bool,
    /// Blocks that are or have lately been empty; checked when one might be released.
    idle_blocks: Vec<u32>,
    shared_blocks: usize,
    shared_bytes: u64,
    /// The most that `block_bytes` has been.
    peak_bytes: u64,
    dedicated_bytes: u64,
    /// Numbers blocks and resources, whose keys are reused.
    serial: u32,
    details: Slab<Detail>,
    pub resources: Slab<Bound>,
    /// Temporary buffers of device copies in flight.
    windows: Vec<vk::Buffer>,
    candidates: Candidates,
    heaps: Arc<Heaps>,
}

impl Pool {
    pub fn new(
        id: PoolId,
        is_custom: bool,
        options: PoolOptions,
        settings: &AllocatorOptions,
        heaps: Arc<Heaps>,
    ) -> Self {
        let device = heaps.device.properties();
        let properties = device.memory_types[options.memory_type as usize].property_flags;
        let host_visible = properties.contains(Property::HOST_VISIBLE);
        let coherent = properties.contains(Property::HOST_VISIBLE | Property::HOST_COHERENT);
        // Allocations that share no atom can be flushed and invalidated without harming each other.
        let atom = if host_visible && !coherent { device.limits.non_coherent_atom_size } else { 1 };
        let granularity =
            if options.ignore_granularity { 1 } else { device.limits.buffer_image_granularity };
        let block_size = options.block_size.unwrap_or_else(|| {
            blocks::preferred_size(&heaps, options.memory_type, settings.preferred_block_size)
        });
        let bounded = options.block_size.is_some() || options.max_blocks.is_some();
        let detects_corruption = settings.detects_corruption() && coherent;
        let fills = settings.debug_fill && host_visible;
        Self {
            id,
            is_open: true,
            is_custom,
            is_quiet: !detects_corruption && !fills,
            alignment: options.min_alignment.max(atom),
            dedicated_above: if bounded { u64::MAX } else { block_size / 2 },
            metadata: Metadata::new(
                options.algorithm,
                granularity,
                settings.debug_margin,
                options.max_blocks == Some(1),
            ),
            blocks: Slab::new(),
            properties,
            block_size,
            keep_empty_blocks: settings.keep_empty_blocks,
            frames_in_use: options.frames_in_use.unwrap_or(settings.frames_in_use),
            options,
            detects_corruption,
            fills,
            suspended: false,
            idle_blocks: Vec::new(),
            shared_blocks: 0,
            shared_bytes: 0,
            peak_bytes: 0,
            thorough_above: u64::MAX,
            dedicated_bytes: 0,
            serial: 0,
            details: Slab::new(),
            resources: Slab::new(),
            windows: Vec::new(),
            candidates: Candidates::default(),
            heaps,
        }
    }

    pub fn device(&self) -> &Device {
        &self.heaps.device
    }

    #[inline(always)]
    pub fn memory_type(&self) -> u32 {
        self.options.memory_type
    }

    #[inline(always)]
    pub fn is(&self, id: PoolId) -> bool {
        self.is_open & (self.id.tag == id.tag)
    }

    fn next_serial(&mut self) -> u32 {
        self.serial = self.serial.wrapping_add(1);
        self.serial
    }

    /// The slot that an id names.
    #[inline(always)]
    pub fn resolve(&self, id: AllocationId) -> Result<Slot> {
        match self.metadata.ranges.current(id.slot, id.generation) {
            Some(_) if self.is(id.pool) => Ok(id.slot),
            _ => Err(stale("allocation")),
        }
    }

    #[inline(always)]
    pub fn node(&self, slot: Slot) -> &Node {
        &self.metadata.ranges[slot]
    }

    #[inline(always)]
    pub fn state(&self, slot: Slot) -> State {
        self.node(slot).state
    }

    #[inline(always)]
    pub fn id_of(&self, slot: Slot) -> AllocationId {
        AllocationId { pool: self.id, slot, generation: self.node(slot).generation }
    }

    pub fn is_lost(&self, slot: Slot) -> bool {
        self.state(slot) == State::Lost
    }

    /// The block of an allocation that is not lost.
    pub fn block_of(&self, slot: Slot) -> &Block {
        &self.blocks[self.node(slot).block as usize]
    }

    /// Every allocation, the lost and the reserved included.
    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        (0..self.metadata.ranges.slots()).filter(|&slot| self.node(slot).kind.is_some())
    }

    /// Names an allocation in a message.
    pub fn describe(&self, slot: Slot) -> String {
        let size = self.metadata.size_of(slot);
        match self.detail(slot).and_then(|detail| detail.name.as_deref()) {
            Some(name) => format!("allocation {name:?} ({size} bytes)"),
            None => format!("an unnamed allocation of {size} bytes"),
        }
    }

    /// Names the pool in a message.
    pub fn title(&self) -> String {
        match &self.options.name {
            Some(name) => format!("pool {name:?}"),
            None if self.is_custom => "the pool".into(),
            None => format!("memory type {}", self.memory_type()),
        }
    }

    pub fn check_not_lost(&self, slot: Slot) -> Result<()> {
        if self.is_lost(slot) {
            return Err(state!("{} is lost; free it and allocate anew", self.describe(slot)));
        }
        Ok(())
    }

    pub fn check_no_views(&self, slot: Slot) -> Result<()> {
        match self.views(slot) {
            0 => Ok(()),
            views => Err(Error::Pinned(format!(
                "{} has {views} live view(s) of its memory; release them first",
                self.describe(slot)
            ))),
        }
    }

    #[inline(always)]
    pub fn allocation(&self, slot: Slot) -> Allocation {
        let node = self.node(slot);
        Allocation {
            id: self.id_of(slot),
            memory: self
                .blocks
                .get(node.block as usize)
                .map_or(vk::DeviceMemory::null(), |block| block.memory),
            offset: node.offset,
            size: self.metadata.size_of(slot),
            memory_type: self.memory_type(),
        }
    }

    pub fn info(&self, slot: Slot) -> AllocationInfo {
        let (node, detail) = (self.node(slot), self.detail(slot));
        let block = self.blocks.get(node.block as usize);
        let persistent = self.access(slot) == Access::Persistent && !self.suspended;
        let mapped = block.and_then(|block| block.mapped).filter(|_| persistent);
        AllocationInfo {
            allocation: self.allocation(slot),
            memory_size: block.map_or(0, |block| block.size),
            alignment: node.alignment,
            kind: node.kind.unwrap_or_default(),
            properties: self.properties,
            pool: self.is_custom.then_some(self.id),
            is_dedicated: node.state == State::Dedicated,
            is_lost: self.is_lost(slot),
            name: detail.and_then(|detail| detail.name.as_deref()).map(str::to_owned),
            user_data: detail.map_or(0, |detail| detail.user_data),
            mapped_address: mapped.map_or(0, |base| base.at(node.offset).expose_provenance()),
        }
    }

    /// Frees an allocation that is nothing but a node. False, with nothing done, for any other.
    #[inline(always)]
    pub fn free_plain(&mut self, id: AllocationId) -> bool {
        let Some(node) = self.metadata.ranges.current(id.slot, id.generation) else {
            return false;
        };
        let plain = Note::is_only(node.note, Record::None) & (node.state == State::IDLE);
        if !(plain & self.is_quiet & self.is(id.pool)) {
            return false;
        }
        let block = node.block;
        if self.metadata.free(id.slot) {
            self.block_emptied(block);
        }
        true
    }

    /// Frees an allocation and destroys its resources. Damage to its margin is reported afterwards.
    pub fn free(&mut self, slot: Slot) -> Result<()> {
        let state = self.state(slot);
        if state.is_destination() {
            return Err(state!("a move's destination cannot be freed; ignore the move instead"));
        }
        self.check_no_views(slot)?;
        // The margin of an allocation that is being copied is not ours to read.
        let damage =
            if state.is_being_copied() || state.is_recorded() { None } else { self.scrub(slot)? };
        self.retire(slot);
        damage.map_or(Ok(()), Err)
    }

    /// Ends an allocation's id now, and frees it as soon as nothing holds it.
    pub fn retire(&mut self, slot: Slot) {
        if self.is_held(slot) {
            self.metadata.retire(slot);
            self.edit(slot, |detail| detail.is_retired = true);
        } else {
            self.release(slot);
        }
    }

    fn is_held(&self, slot: Slot) -> bool {
        self.state(slot).is_source() || self.is_pinned(slot)
    }

    fn collect(&mut self, slot: Slot) {
        if self.is_retired(slot) && !self.is_held(slot) {
            self.release(slot);
        }
    }

    fn release(&mut self, slot: Slot) {
        self.strip(slot);
        let block = self.node(slot).block;
        match self.state(slot) {
            State::Placed(_) => {
                if self.metadata.free(slot) {
                    self.block_emptied(block);
                }
            }
            State::Dedicated => {
                self.metadata.ranges.discard(slot);
                self.release_block(block);
            }
            State::Lost => self.metadata.ranges.discard(slot),
        }
    }

    /// Takes from an allocation all but its node.
    fn strip(&mut self, slot: Slot) {
        let Note { access, record } = self.note(slot);
        match record {
            Record::None => {}
            Record::Owner(key) => self.drop_resource(key),
            Record::Detail(key) => {
                let detail = self.details.remove(key as usize);
                if let Some(frame) = detail.touched {
                    self.candidates.remove(slot, self.node(slot).size, frame);
                }
                detail.resources.into_iter().for_each(|key| self.drop_resource(key));
            }
        }
        if access == Access::Persistent {
            self.let_go(self.node(slot).block, Hold::Persistent);
        }
    }

    /// Destroys every resource and frees every block. The pool's ids are then stale.
    pub fn close(&mut self) {
        let resources: Vec<_> = self.resources.iter().map(|(key, _)| key as u32).collect();
        resources.into_iter().for_each(|key| self.drop_resource(key));
        for window in std::mem::take(&mut self.windows) {
            self.device().destroy(crate::device::Handle::Buffer(window));
        }
        for block in std::mem::take(&mut self.blocks).drain() {
            self.free_memory(&block);
        }
        let (options, settings) =
            (PoolOptions::new(self.memory_type()), AllocatorOptions::default());
        *self = Self {
            is_open: false,
            ..Self::new(self.id, self.is_custom, options, &settings, self.heaps.clone())
        };
    }
}

#[cold]
pub(crate) fn stale(what: &str) -> Error {
    state!("this {what} no longer exists, or belongs to another allocator")
}
