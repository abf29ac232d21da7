//! The blocks of one memory type and the allocations in them. Everything here runs under the
//! pool's lock, so nothing here allocates or frees a memory object.
//!
//! A plain allocation is just a node of the metadata. Names, pins and the like are a separate
//! [`Detail`], so that unused features cost nothing.

mod allocation;
mod block_mapping;
mod blocks;
mod candidates;
mod clock;
mod detail;
mod empty_blocks;
mod empty_list;
mod forwarding;
mod guards;
mod packed;
mod recorder;
mod records;
mod table;

pub(crate) use allocation::Found;
pub(crate) use block_mapping::MapReason;
pub(crate) use blocks::{Block, Blocks, Purpose, Use};
pub(crate) use detail::{Detail, LASTING, Pin, Spill};
pub(crate) use empty_list::EmptyBlock;
pub(crate) use forwarding::Alive;
pub(crate) use packed::{Access, Extra, PackedState};
pub(crate) use recorder::{Recorder, Writer};
pub(crate) use records::{Events, Intent, Relation, ResourceRecord};
pub(crate) use table::{Locked, Table};

use std::collections::BTreeSet;
use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Property};
use slab::Slab;

use crate::budget::Heaps;
use crate::device::Device;
use crate::error::{Error, Result, state};
use crate::handles::{Allocation, AllocationId, AllocationInfo, PoolId};
use crate::metadata::{Algorithm, Metadata, Motion, Node, Slot};
use crate::options::{AllocatorOptions, PoolOptions};
use crate::policy::Policy;
use crate::policy::growth::{Growth, Settings};
use crate::policy::retention::Retention;
use crate::policy::trend::Trend;
use block_mapping::{IdleMappings, Mappings};
use blocks::Released;
use candidates::Candidates;
use clock::Clock;
use empty_list::EmptyBlocks;
use forwarding::Forwarding;
use guards::Guards;
use records::Resources;

/// The block of a lost allocation.
pub(crate) const NO_BLOCK: u32 = u32::MAX;

/// What the pools of one allocator share.
#[derive(Clone)]
pub(crate) struct Context {
    pub heaps: Arc<Heaps>,
    pub clock: Arc<Clock>,
    pub idle_mappings: Arc<IdleMappings>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A memory type's own pool.
    Default,
    Custom,
    /// It holds the blocks that transfers stage through, and no caller knows of it.
    Staging,
    Closed,
}

pub(crate) struct Pool {
    pub id: PoolId,
    pub role: Role,
    pub options: PoolOptions,
    pub growth: Growth,
    pub trend: Trend,
    /// The least alignment of any allocation.
    pub alignment: u64,
    pub metadata: Metadata,
    pub blocks: Blocks,
    pub empty_blocks: EmptyBlocks,
    pub details: Slab<Detail>,
    pub resources: Resources,
    pub candidates: Candidates,
    pub forwarding: Forwarding,
    /// The allocations that have a [`Spill`].
    pub spilled: BTreeSet<Slot>,
    pub guards: Guards,
    pub recorder: Option<Arc<Recorder>>,
}

impl Pool {
    pub fn new(
        id: PoolId,
        role: Role,
        mut options: PoolOptions,
        settings: &AllocatorOptions,
        Context { heaps, clock, idle_mappings }: Context,
    ) -> Self {
        let (limits, memory_type) = (heaps.device.properties().limits, options.memory_type);
        let conventions = &settings.conventions;
        options.export |= conventions.export.get(memory_type as usize).copied().unwrap_or_default();
        let saves_calls = conventions.custom_pools_save_calls && role == Role::Custom;
        let growth = Growth::new(&Settings {
            policy: if saves_calls { Policy::FewestCalls } else { settings.policy },
            starts_roomy: conventions.starts_roomy,
            large_heap_block_size: conventions.large_heap_block_size,
            heap_size: heaps.size(heaps.heap_of(memory_type)),
            max_object_size: limits.max_memory_allocation_size,
            max_objects: limits.max_memory_allocation_count,
            preferred_block_size: settings.preferred_block_size,
            block_size: options.block_size,
            has_min_blocks: options.min_blocks > 0,
            has_max_blocks: options.max_blocks.is_some() && !saves_calls,
            dedicates_large: saves_calls,
            powers_of_two: options.algorithm == Algorithm::Buddy,
            fills_holes: options.algorithm == Algorithm::Tlsf,
        });
        let blocks = Blocks::new(
            heaps,
            memory_type,
            Mappings::new(idle_mappings, conventions.unmaps_dedicated),
        );
        // Allocations that share no atom can be flushed and invalidated without harming each other.
        let atom = if blocks.needs_flushing() { limits.non_coherent_atom_size } else { 1 };
        let page = if options.ignore_granularity {
            1
        } else {
            limits.buffer_image_granularity.max(conventions.min_granularity)
        };
        let retention = Retention::new(
            settings.chosen_empty_blocks(),
            options.block_size.is_some() || saves_calls,
        );
        Self {
            id,
            role,
            growth,
            trend: Trend::default(),
            alignment: options.min_alignment.max(atom).max(conventions.min_alignment),
            metadata: match growth.apart_below {
                0 => Metadata::new(
                    options.algorithm,
                    page,
                    settings.debug_margin,
                    options.max_blocks == Some(1),
                ),
                _ => Metadata::zoned(page, settings.debug_margin),
            },
            empty_blocks: EmptyBlocks::new(retention, clock),
            details: Slab::new(),
            resources: Resources::default(),
            candidates: Candidates::new(options.frames_in_use.unwrap_or(settings.frames_in_use)),
            guards: Guards::new(settings, blocks.properties),
            recorder: None,
            forwarding: Forwarding::default(),
            spilled: BTreeSet::new(),

            blocks,
            options,
        }
    }

    #[inline(always)]
    pub fn device(&self) -> &Device {
        &self.blocks.heaps.device
    }

    #[inline(always)]
    pub fn memory_type(&self) -> u32 {
        self.blocks.memory_type
    }

    #[inline(always)]
    pub fn properties(&self) -> Property {
        self.blocks.properties
    }

    pub fn is_default(&self) -> bool {
        self.role == Role::Default
    }

    pub fn is_custom(&self) -> bool {
        self.role == Role::Custom
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.role != Role::Closed
    }

    #[inline(always)]
    pub fn is(&self, id: PoolId) -> bool {
        self.is_open() & (self.id.tag == id.tag)
    }

    /// Whether anything is left to do once the pool is unlocked.
    #[inline(always)]
    pub fn has_work_after_unlock(&self) -> bool {
        self.blocks.has_released()
            | self.empty_blocks.has_ticked()
            | self.blocks.mappings.has_overflowed()
    }

    /// The blocks to free, and whether all the pools should look at what they keep.
    pub fn take_work_after_unlock(&mut self) -> (Released, bool) {
        (
            self.blocks.take_released(),
            self.empty_blocks.take_tick() | self.blocks.mappings.take_overflow(),
        )
    }

    /// Whether a local id names an allocation here.
    #[inline(always)]
    pub fn has(&self, id: AllocationId) -> bool {
        self.metadata.ranges.current(id.slot, id.generation).is_some() && self.is(id.pool)
    }

    #[inline(always)]
    pub fn node(&self, slot: Slot) -> &Node {
        &self.metadata.ranges[slot]
    }

    #[inline(always)]
    pub fn motion(&self, slot: Slot) -> Motion {
        self.node(slot).motion
    }

    #[inline(always)]
    pub fn id_of(&self, slot: Slot) -> AllocationId {
        AllocationId { pool: self.id, slot, generation: self.node(slot).generation }
    }

    pub fn is_lost(&self, slot: Slot) -> bool {
        self.node(slot).block == NO_BLOCK
    }

    pub fn is_dedicated(&self, slot: Slot) -> bool {
        !self.node(slot).is_placed() && !self.is_lost(slot)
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
        match self.detail(slot).and_then(|detail| detail.labels.name.as_deref()) {
            Some(name) => format!("allocation {name:?} ({size} bytes)"),
            None => format!("an unnamed allocation of {size} bytes"),
        }
    }

    /// Names the pool in a message.
    pub fn title(&self) -> String {
        match &self.options.name {
            Some(name) => format!("pool {name:?}"),
            None if self.is_custom() => "the pool".into(),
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
        match self.pins(slot, Pin::View) {
            0 => Ok(()),
            views => Err(Error::Pinned(format!(
                "{} has {views} live view(s) of its memory; release them first",
                self.describe(slot)
            ))),
        }
    }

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

    /// As `allocation`, for one that has just been placed.
    #[inline(always)]
    pub fn placed(&self, slot: Slot) -> Allocation {
        let &Node { block, offset, size, generation, .. } = self.node(slot);
        Allocation {
            id: AllocationId { pool: self.id, slot, generation },
            memory: self.blocks[block as usize].memory,
            offset,
            size: size - self.metadata.margin(),
            memory_type: self.memory_type(),
        }
    }

    pub fn info(&self, slot: Slot) -> AllocationInfo {
        let (node, detail) = (self.node(slot), self.detail(slot));
        let block = self.blocks.get(node.block as usize);
        AllocationInfo {
            allocation: Allocation { id: self.public_id(slot), ..self.allocation(slot) },
            memory_size: block.map_or(0, |block| block.size),
            alignment: node.alignment,
            kind: node.kind.unwrap_or_default(),
            properties: self.properties(),
            pool: self.is_custom().then_some(self.id),
            is_dedicated: self.is_dedicated(slot),
            is_lost: self.is_lost(slot),
            name: detail.and_then(|detail| detail.labels.name.as_deref()).map(str::to_owned),
            user_data: detail.map_or(0, |detail| detail.labels.user_data),
            mapped_address: self.lasting_address(slot).expose_provenance(),
        }
    }

    /// Frees an allocation that is nothing but a node. False, with nothing done, for any other.
    #[inline(always)]
    pub fn free_plain(&mut self, id: AllocationId) -> bool {
        let Some(node) = self.metadata.ranges.current(id.slot, id.generation) else {
            return false;
        };
        let plain = self.is_plain(node, Extra::None);
        if !(plain & self.is(id.pool)) {
            return false;
        }
        self.unplace(id.slot);
        true
    }

    /// As `free_plain`, for a live allocation that may have a usage.
    #[inline(always)]
    pub fn free_bare(&mut self, slot: Slot) -> bool {
        let extra = match self.packed(slot).extra {
            usage @ Extra::Usage(_) => usage,
            _ => Extra::None,
        };
        let plain = self.is_plain(self.node(slot), extra);
        if plain {
            self.unplace(slot);
        }
        plain
    }

    /// Whether freeing an allocation takes no more than ending its record and its node.
    #[inline(always)]
    pub fn is_plain(&self, node: &Node, extra: Extra) -> bool {
        PackedState::is_only(node.packed, extra)
            & (node.motion == Motion::Idle)
            & node.is_placed()
            & self.guards.is_quiet()
            && !(self.blocks.needs_flushing() && self.device().has_failed_flush())
    }

    /// Frees the node of a placed allocation.
    #[inline(always)]
    pub fn unplace(&mut self, slot: Slot) {
        let block = self.node(slot).block;
        if self.metadata.free(slot) {
            self.block_emptied(block);
        }
        self.empty_blocks.count_free(self.metadata.removals());
    }

    /// Frees an allocation that nothing keeps, with its resources.
    pub fn release(&mut self, slot: Slot) {
        let forwarded_id = self.detail(slot).and_then(|detail| detail.forwarded_id);
        self.record_release(slot);
        self.strip(slot);
        let block = self.node(slot).block;
        if self.node(slot).is_placed() {
            if self.metadata.unplace(slot) {
                self.block_emptied(block);
            }
            self.empty_blocks.count_free(self.metadata.removals());
        } else if !self.is_lost(slot) {
            self.release_block(block);
        }
        if forwarded_id.is_none() {
            return self.metadata.ranges.discard(slot);
        }
        let node = &mut self.metadata.ranges[slot];
        (node.block, node.packed) = (NO_BLOCK, 0);
        self.edit(slot, |detail| (detail.is_freed, detail.forwarded_id) = (true, forwarded_id));
    }

    /// Takes from an allocation all but its node.
    pub fn strip(&mut self, slot: Slot) {
        self.discard_unflushed(slot);
        let PackedState { access, extra, .. } = self.packed(slot);
        match extra {
            Extra::None | Extra::Usage(_) => {}
            Extra::Owner(key) => self.drop_resource(key),
            Extra::Detail(key) => {
                let detail = self.details.remove(key as usize);
                if detail.spill.is_some() {
                    self.spilled.remove(&slot);
                }
                if let Some(frame) = detail.touched {
                    self.candidates.remove(slot, self.node(slot).size, frame);
                }
                detail.resources.into_iter().for_each(|key| self.drop_resource(key));
            }
        }
        if access == Access::Persistent {
            self.release_mapping(self.node(slot).block, MapReason::Persistent);
        }
    }

    /// Destroys every resource and releases every block. The pool's ids are then stale.
    pub fn close(&mut self) {
        self.resources.keys().into_iter().for_each(|key| self.drop_resource(key));

        let keys: Vec<_> = self.blocks.iter().map(|(key, _)| key).collect();
        for key in keys {
            self.empty_blocks.remove(key);
            self.blocks.release(key);
        }
        // What a closed pool still holds on the host is small.
        self.role = Role::Closed;
        self.metadata = Metadata::new(Algorithm::Linear, 1, 0, false);
        (self.details, self.resources, self.forwarding, self.spilled) = Default::default();
        (self.candidates, self.options) =
            (Candidates::new(0), PoolOptions::new(self.memory_type()));
    }
}

#[cold]
pub(crate) fn stale(what: &str) -> Error {
    state!("this {what} no longer exists, or belongs to another allocator")
}
