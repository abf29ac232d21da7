//! A pool's part in resources: listing them on their allocations, and binding.

use std::ops::Range;

use ash::vk;

use crate::device::{Chain, Dedication, Description, Families, Handle, Shape};
use crate::error::{Result, require, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, Resource, ResourceId};
use crate::metadata::{ResourceKind, Slot};
use crate::pool::{Events, Extra, Intent, PackedState, Pool, Relation, ResourceRecord};

impl Pool {
    /// Records a resource on an allocation.
    #[inline(always)]
    pub fn attach(
        &mut self,
        slot: Slot,
        handle: Handle,
        info: &(impl Description + ?Sized),
        relation: Relation,
    ) -> ResourceId {
        let (offset, owns_allocation, intent) = match relation {
            Relation::Owner(options) => (0, true, Intent::of(options)),
            Relation::Alias(offset) => (offset, false, Intent::default()),
        };
        let is_bound = !intent.flags.contains(Flags::DONT_BIND);
        let record = self.resources.take_vacant();
        info.store(&mut record.shape);
        (record.handle, record.slot, record.offset) = (handle, slot, offset);
        (record.owns_allocation, record.is_bound) = (owns_allocation, is_bound);
        (record.layout, record.twin, record.public_id) = (None, None, None);
        (record.is_layout_stated, record.is_destroyed) = (false, false);
        (record.pins, record.index) = (0, 0);
        (record.intent, record.events) = (intent, Events::default());
        let ResourceRecord { key, serial, .. } = *record;
        match self.packed(slot) {
            packed @ PackedState { extra: Extra::None, .. } if owns_allocation => {
                self.set_packed(slot, PackedState { extra: Extra::Owner(key), ..packed });
            }
            _ => self.list_resource(slot, key),
        }
        ResourceId { pool: self.id, key, serial }
    }

    #[inline(never)]
    pub fn list_resource(&mut self, slot: Slot, key: u32) {
        let count = self.edit(slot, |detail| {
            detail.resources.push(key);
            detail.resources.len()
        });
        let record = &mut self.resources[key as usize];
        (record.slot, record.index) = (slot, count as u32 - 1);
    }

    /// Destroys a resource whose allocation has nothing else to it, and frees that. False, with
    /// nothing done, for any other.
    #[inline(always)]
    pub fn destroy_plain(&mut self, id: ResourceId) -> bool {
        let Some(&ResourceRecord { handle, slot, .. }) = self.resources.find(id) else {
            return false;
        };
        let node = self.node(slot);
        let plain = self.is_plain(node, Extra::Owner(id.key));
        if !(plain & self.is(id.pool)) {
            return false;
        }
        self.device().destroy(handle);
        self.resources.remove(id.key);
        self.unplace(slot);
        true
    }

    pub fn resource_id(&self, key: u32) -> ResourceId {
        ResourceId { pool: self.id, key, serial: self.resources[key as usize].serial }
    }

    pub fn resource<H: vk::Handle>(&self, key: u32) -> Resource<H> {
        let record = &self.resources[key as usize];
        Resource {
            id: record.public_id.unwrap_or_else(|| self.resource_id(key)),
            handle: record.handle.typed(),
            allocation: Allocation {
                id: self.public_id(record.slot),
                ..self.allocation(record.slot)
            },
            offset: record.offset,
        }
    }

    #[inline(always)]
    pub fn resource_keys(&self, slot: Slot) -> &[u32] {
        match self.packed(slot).extra {
            Extra::None | Extra::Usage(_) => &[],
            Extra::Owner(key) => std::slice::from_ref(&self.resources[key as usize].key),
            Extra::Detail(key) => &self.details[key as usize].resources,
        }
    }

    pub fn resources_on(&self, slot: Slot) -> impl Iterator<Item = &ResourceRecord> {
        self.resource_keys(slot).iter().map(|&key| &self.resources[key as usize])
    }

    /// The resource that an allocation was made for.
    pub fn owner(&self, slot: Slot) -> Option<&ResourceRecord> {
        self.resources_on(slot).next().filter(|record| record.owns_allocation)
    }

    /// The buffer that an allocation was made for, and its size, if `families` can copy with it.
    pub fn copyable_buffer(&self, slot: Slot, families: &Families) -> Option<(vk::Buffer, u64)> {
        let record = self.owner(slot).filter(|record| record.is_bound)?;
        let Shape::Buffer(info) = &record.shape else { return None };
        (self.device().can_stage(info) && families.may_access(&record.shape))
            .then(|| (record.handle.typed(), info.size))
    }

    /// The bytes past the end of a buffer of `size`, in device-only memory that is dedicated to it.
    /// No command can reach them there, so what `write` puts in them is kept here for `read`.
    pub fn padding(&mut self, slot: Slot, size: u64) -> &mut [u8] {
        let length = (self.metadata.size_of(slot) - size) as usize;
        self.edit(slot, |detail| detail.padding.resize(length, 0));
        match self.packed(slot).extra {
            Extra::Detail(key) => &mut self.details[key as usize].padding,
            _ => &mut [],
        }
    }

    pub fn is_aliased(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.bindings.aliased)
    }

    /// Destroys a resource that its allocation no longer lists.
    pub fn drop_resource(&mut self, key: u32) {
        self.resources.remove(key);
        self.device().destroy(self.resources[key as usize].handle);
    }

    /// Destroys a resource that does not own its allocation, whose owner therefore stays first.
    pub fn detach(&mut self, key: u32) {
        let ResourceRecord { slot, index, .. } = self.resources[key as usize];
        let successor = self.edit(slot, |detail| {
            detail.resources.swap_remove(index as usize);
            detail.resources.get(index as usize).copied()
        });
        if let Some(successor) = successor {
            self.resources[successor as usize].index = index;
        }
        self.drop_resource(key);
    }

    /// Neighbours were placed for the allocation's kind, so a resource of another kind must keep to
    /// pages that the allocation has to itself. Returns the steps in which it could move and still.
    fn check_pages(
        &self,
        slot: Slot,
        handle: Handle,
        kind: Option<ResourceKind>,
        range: Range<u64>,
    ) -> Result<u64> {
        let (node, mask) = (self.node(slot), self.metadata.ranges.page_mask());
        let own = node.kind.unwrap_or_default();
        let kind = kind.unwrap_or(match handle {
            Handle::Buffer(_) => ResourceKind::Buffer,
            Handle::Image(_) if own == ResourceKind::ImageLinear => own,
            Handle::Image(_) => ResourceKind::ImageOptimal,
        });
        let exposed =
            node.is_placed() && own != ResourceKind::Unknown && own.conflicts_with(Some(kind));
        require!(
            !exposed || (range.start & !mask >= node.offset && (range.end - 1) | mask < node.end()),
            "this resource could share a bufferImageGranularity page with a neighbour of {}, whose \
             kind is {own:?}; allocate that with CAN_ALIAS or with an unknown kind",
            self.describe(slot)
        );
        Ok(if exposed { mask + 1 } else { 1 })
    }

    /// Notes that something bound to an allocation can move only by multiples of `step`.
    pub(crate) fn require_alignment(&mut self, slot: Slot, step: u64) {
        let node = &mut self.metadata.ranges[slot];
        if node.offset.is_multiple_of(step) {
            node.alignment = node.alignment.max(step);
        } else {
            self.edit(slot, |detail| detail.bindings.is_anchored = true);
        }
    }

    /// Binds a resource inside an allocation, having checked all that the driver would assume.
    /// `alias` is the kind of a resource of ours that may overlap others.
    pub fn bind(
        &mut self,
        slot: Slot,
        handle: Handle,
        offset: u64,
        chain: Chain,
        alias: Option<ResourceKind>,
    ) -> Result<()> {
        self.blocks.finish_mapping(self.node(slot).block);
        // A new alias is not listed yet, and there may be thousands that are.
        let listed = if alias.is_some() { &[] } else { self.resource_keys(slot) };
        let own = listed
            .iter()
            .map(|&key| key as usize)
            .find(|&key| self.resources[key].handle == handle);
        if own.is_some_and(|key| self.resources[key].is_bound) {
            return Err(state!("this resource is already bound to {}", self.describe(slot)));
        }
        let (block, size) = (self.block_of(slot), self.metadata.size_of(slot));
        let start = self.node(slot).offset.saturating_add(offset);
        let what = || self.describe(slot);
        let (mut step, mut allowed_types) = (1, u32::MAX);
        // A chain may name one plane, whose needs are not the whole image's.
        if chain.find::<vk::BindImagePlaneMemoryInfo>().is_none() {
            let needs = self.device().needs(handle);
            let vk::MemoryRequirements { size: wanted, alignment, memory_type_bits } = needs.memory;
            require!(
                offset <= size && wanted <= size - offset,
                "the resource needs {wanted} bytes at offset {offset}, which {} does not have",
                what()
            );
            require!(
                start.is_multiple_of(alignment),
                "the resource needs alignment {alignment}, but would start at offset {start}"
            );
            require!(
                memory_type_bits >> self.memory_type() & 1 == 1,
                "the resource allows memory types {memory_type_bits:#b}, but {} is of type {}",
                what(),
                self.memory_type()
            );
            allowed_types = memory_type_bits;
            step = self.check_pages(slot, handle, alias, start..start + wanted)?.max(alignment);
            require!(
                needs.dedication != Dedication::Required || block.dedicated_to.is_some(),
                "the driver requires this resource to have dedicated memory; allocate for it"
            );
        }
        require!(offset < size, "offset {offset} is beyond {}", what());
        require!(
            block.dedicated_to.is_none_or(|resource| resource == handle),
            "{} is dedicated to another resource; allocate it with CAN_ALIAS to share it",
            what()
        );
        // What is bound to a destination may meet the replacement that we bind there.
        // And a bare allocation is the caller's to share out.
        if alias.is_some()
            || self.owner(slot).is_none()
            || self.is_aliased(slot)
            || self.motion(slot).is_destination()
        {
            self.device().declare_alias(handle);
        }
        self.device().bind(handle, block.memory, start, chain)?;
        self.require_alignment(slot, step);
        if self.detail(slot).is_some_and(|detail| detail.spill.is_some()) {
            self.edit(slot, |detail| {
                detail.spill.iter_mut().for_each(|spill| spill.choice.better &= allowed_types)
            });
        }
        if let (Handle::Image(_), None, None) = (handle, own, alias) {
            self.note_foreign_image(slot);
        }
        match own {
            Some(key) => self.resources[key].is_bound = true,
            None if self.owner(slot).is_some() => {
                self.edit(slot, |detail| detail.bindings.aliased = true)
            }
            None => {}
        }
        Ok(())
    }
}
