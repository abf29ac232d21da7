//! A pool's part in allocating: placing a request, taking in new blocks, and giving an allocation
//! what its options ask for. `allocator::ladder` decides what to try.

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::device::{Dedication, Handle, MemoryRequest};
use crate::error::{Result, invalid, out_of_memory};
use crate::flags::AllocationFlags as Flags;
use crate::metadata::{Request, Slot, Zone};
use crate::options::{AllocationOptions, Requirements};
use crate::policy::growth::{Attempt, Shortage};
use crate::policy::ladder::{Case, Step, steps};
use crate::pool::{Access, Block, MapReason, Pool, Use};

/// A checked request.
#[derive(Clone, Copy)]
pub(crate) struct AllocationRequest<'a> {
    /// Without the pool's margin and alignment.
    pub range: Request,
    pub memory_type_bits: u32,
    pub options: &'a AllocationOptions<'a>,
    /// The resource that the memory is for, and what its driver says of dedicating memory to it.
    pub resource: Option<Handle>,
    pub dedication: Dedication,
    pub used_by_device: bool,
    pub frame: u64,
}

/// An allocation that has its memory and is not yet the caller's.
#[derive(Clone, Copy)]
pub(crate) struct NewAllocation {
    pub slot: Slot,
    /// Whether its block was added for it.
    pub grew: bool,
}

impl Pool {
    /// The shortcut for plain options: free space in a block, or `None` with nothing done.
    #[inline(always)]
    pub fn place_plain(
        &mut self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Option<Slot> {
        let allowed =
            (needs.memory_type_bits & options.allowed_types()) >> self.memory_type() & 1 == 1;
        // Wrapping also rules out a size of 0.
        let shared = needs.size.wrapping_sub(1) < self.growth.dedicated_above;
        if !(allowed & shared & self.guards.is_quiet() & needs.alignment.is_power_of_two()) {
            return None;
        }
        let range = self.fit(Request::new(needs.size, needs.alignment, needs.kind))?;
        let range = options.flags.apply(range).ok()?;
        if range.upper {
            self.check_upper().ok()?;
        }
        let slot = self.place(&range)?;
        self.set_first_access(slot, options);
        if options.are_labelled() | options.flags.contains(Flags::MAPPED) {
            return self.initialize_plain(slot, options);
        }
        Some(slot)
    }

    /// As `initialize`, where that needs no driver call.
    #[inline(never)]
    fn initialize_plain(&mut self, slot: Slot, options: &AllocationOptions) -> Option<Slot> {
        let persistent = options.flags.contains(Flags::MAPPED) && self.is_host_visible();
        let is_mapped = self.block_of(slot).mapping.pointer().is_some();
        if (persistent && !is_mapped) || self.prepare(slot, persistent).is_err() {
            self.metadata.free(slot);
            return None;
        }
        self.label(slot, options);
        Some(slot)
    }

    fn label(&mut self, slot: Slot, options: &AllocationOptions) {
        let aliased = options.flags.intersects(Flags::CAN_ALIAS | Flags::DONT_BIND);
        if options.are_labelled() || aliased {
            self.edit(slot, |detail| {
                (detail.labels.name, detail.labels.movable) =
                    (options.name.map(Box::from), options.movable);
                (detail.labels.user_data, detail.bindings.aliased) = (options.user_data, aliased);
            });
        }
    }

    /// A request with this pool's margin, alignment and zones.
    #[inline(always)]
    fn fit(&self, range: Request) -> Option<Request> {
        let size = range.size.checked_add(self.metadata.margin())?;
        Some(Request {
            size,
            alignment: range.alignment.max(self.alignment),
            zone: self.zone_for(size),
            ..range
        })
    }

    #[inline(always)]
    pub fn zone_for(&self, size: u64) -> Zone {
        if size < self.growth.apart_below { Zone::Apart } else { Zone::Main }
    }

    fn check_upper(&self) -> Result<()> {
        self.metadata.check_upper()?;
        match self.options.max_blocks {
            Some(1) => Ok(()),
            _ => Err(invalid!("UPPER_ADDRESS needs a pool that cannot grow: set max_blocks to 1")),
        }
    }

    /// What to ask the metadata for.
    pub fn range_for(&self, request: &AllocationRequest) -> Result<Request> {
        if request.range.upper {
            self.check_upper()?;
        }
        self.fit(request.range).ok_or_else(|| out_of_memory!("no block can be that large"))
    }

    /// Only a memory object has a priority, and a large request would fill most of one anyway.
    #[inline(always)]
    pub fn dedicates_for_priority(&self, options: &AllocationOptions, size: u64) -> bool {
        options.priority.is_some()
            && size > self.growth.ceiling / 2
            && self.device().has("VK_EXT_memory_priority")
    }

    /// What the ladder's steps depend on.
    pub fn case(&self, request: &AllocationRequest, is_last_resort: bool) -> Case {
        let (options, size, device) = (request.options, request.range.size, self.device());
        // A lazily allocated object is committed as a whole, so sharing one defeats it.
        let is_lazy = !self.is_custom() && self.properties().contains(Property::LAZILY_ALLOCATED);
        Case {
            needs_dedicated: options.need_own_memory()
                || request.dedication == Dedication::Required
                || is_lazy,
            prefers_dedicated: (request.dedication == Dedication::Preferred
                && !self.trend.is_growing(size))
                || size > self.growth.dedicated_above
                || self.dedicates_for_priority(options, size),
            shuns_dedicated: self.growth.is_bounded()
                || options.flags.contains(Flags::CAN_BECOME_LOST),
            are_objects_scarce: device.are_objects_scarce(),
            is_tiny: self.growth.is_tiny(size) && !is_last_resort,
            may_allocate: !options.flags.contains(Flags::NEVER_ALLOCATE),
            may_evict: options.flags.contains(Flags::CAN_MAKE_OTHER_LOST),
        }
    }

    /// Places a request where the policy would have it.
    #[inline(always)]
    pub fn place(&mut self, range: &Request) -> Option<Slot> {
        self.metadata.allocate(range).or_else(|| self.borrow_space(*range))
    }

    #[inline(never)]
    fn borrow_space(&mut self, range: Request) -> Option<Slot> {
        let may = range.zone == Zone::Main
            && self.growth.may_borrow(range.size, self.blocks.shared_bytes());
        may.then(|| self.metadata.allocate(&Request { zone: Zone::Apart, ..range }))?
    }

    /// Places a request in its own zone, or else in the other, or else in a closed block.
    pub fn place_anywhere(&mut self, range: &Request) -> Option<Slot> {
        let count = if self.metadata.has_zones() { 3 } else { 1 };
        let mut zones = [range.zone, range.zone.other(), Zone::Closed].into_iter().take(count);
        zones.find_map(|zone| self.metadata.allocate(&Request { zone, ..*range }))
    }

    /// Places a request in a block that compaction is emptying, and opens that again: it would only
    /// give one block back for another to be taken.
    pub fn reopen_for(&mut self, range: &Request) -> Option<Slot> {
        let may = self.metadata.has_zones() && self.clock().compacted_total().is_some();
        let slot =
            may.then(|| self.metadata.allocate(&Request { zone: Zone::Closed, ..*range }))??;
        self.metadata.set_open(self.node(slot).block, true);
        Some(slot)
    }

    /// The sizes to try for a new block that must hold a request, best first.
    pub fn block_sizes(
        &self,
        request: &AllocationRequest,
        range: &Request,
        is_last_resort: bool,
    ) -> Vec<Attempt> {
        self.growth.attempts(&Shortage {
            size: range.size,
            alignment: range.alignment,
            held: self.blocks.shared_bytes(),
            held_apart: self.blocks.bytes_in(Zone::Apart),
            is_losable: request.options.flags.contains(Flags::CAN_BECOME_LOST),
            objects_left: self.device().objects_left(),
            is_last_resort,
            compacted_total: self.clock().compacted_total(),
            is_growing: self.trend.is_growing(request.range.size),
        })
    }

    /// The smallest memory object that could serve a request, if the pool may allocate one.
    pub fn smallest_object(
        &self,
        request: &AllocationRequest,
        is_last_resort: bool,
    ) -> Option<u64> {
        let range = self.fit(request.range)?;
        let sizes = steps(self.case(request, is_last_resort)).filter_map(|step| match step {
            Step::Dedicated => Some(request.range.size),
            Step::NewBlock if self.may_grow() => {
                Some(self.block_sizes(request, &range, is_last_resort).last()?.size)
            }
            _ => None,
        });
        sizes.min()
    }

    /// Whether `max_blocks` allows another block, those on their way included.
    pub fn may_grow(&self) -> bool {
        let count = self.blocks.shared_count() + self.blocks.coming().count();
        self.options.max_blocks.is_none_or(|most| count < most)
    }

    /// Whether it may take a smaller block in place of larger ones.
    pub fn may_replace_blocks(&self) -> bool {
        self.options.max_blocks.is_none()
            && !self.growth.is_bounded()
            && !self.memory_request(0).is_import()
    }

    /// What to ask the driver for a shared block.
    pub fn memory_request(&self, size: u64) -> MemoryRequest<'static> {
        let options = &self.options;
        MemoryRequest {
            size,
            memory_type: options.memory_type,
            priority: options.priority,
            export: options.export,
            chain: options.chain,
            ..MemoryRequest::default()
        }
    }

    /// The handle types that resources in this pool must declare.
    pub fn handle_types(&self) -> vk::ExternalMemoryHandleTypeFlags {
        self.memory_request(0).handle_types()
    }

    /// Takes in a block for allocations to share.
    pub fn add_shared(&mut self, block: Block, zone: Zone) -> u32 {
        let size = block.size;
        let key = self.blocks.insert(block, Use::Shared(zone));
        self.metadata.add_block(key, size, zone);
        self.note_empty(key);
        key
    }

    /// Takes in a block that was made for a request, and places that.
    pub fn add_for(&mut self, block: Block, range: &Request) -> Option<Slot> {
        self.empty_blocks.note_growth(range.zone, range.size);
        let key = self.add_shared(block, range.zone);
        let slot = self.metadata.allocate_in_new(key, range);
        if slot.is_none_or(|slot| self.node(slot).block != key) {
            // It may have come mapped, and now nothing will hold it.
            let _ = self.blocks.sync_mapping(key);
        }
        slot
    }

    /// Takes in a block as one allocation.
    pub fn add_dedicated(&mut self, block: Block, range: &Request) -> Slot {
        let slot = self.metadata.ranges.create(range.size, range.alignment, Some(range.kind));
        let key = self.blocks.insert(block, Use::Dedicated(slot));
        let node = &mut self.metadata.ranges[slot];
        (node.block, node.offset) = (key, 0);
        slot
    }

    /// Removes a block that no allocation is in, and returns its size.
    pub(crate) fn release_block(&mut self, key: u32) -> u64 {
        if let Use::Shared(_) = self.blocks[key as usize].used_by {
            self.metadata.remove_block(key);
            self.empty_blocks.remove(key);
        }
        self.blocks.release(key)
    }

    /// Whether a request's memory is to be mapped from the start.
    pub fn maps(&self, request: &AllocationRequest) -> bool {
        request.options.flags.contains(Flags::MAPPED)
            && self.is_host_visible()
            && !self.blocks.mappings.is_suspended()
    }

    /// Gives a new allocation all that its options ask for, or undoes it.
    pub fn initialize(&mut self, new: NewAllocation, request: &AllocationRequest) -> Result<()> {
        let (slot, options, flags) = (new.slot, request.options, request.options.flags);
        self.set_first_access(slot, options);
        self.label(slot, options);
        if flags.contains(Flags::CAN_BECOME_LOST) {
            self.make_losable(slot, request.frame);
        }
        let persistent = flags.contains(Flags::MAPPED) && self.is_host_visible();
        let outcome = self.prepare(slot, persistent).and_then(|()| self.fill_new(slot));
        outcome.inspect_err(|_| self.undo(new))
    }

    /// Takes back a new allocation and the block that was added for it, with no driver call that can fail.
    pub fn undo(&mut self, NewAllocation { slot, grew }: NewAllocation) {
        let block = self.node(slot).block;
        self.free_when_unpinned(slot);
        if grew && self.empty_blocks().iter().any(|empty| empty.key == block) {
            self.release_block(block);
        }
    }

    /// Readies a new place: its persistent mapping and its margin.
    pub(crate) fn prepare(&mut self, slot: Slot, persistent: bool) -> Result<()> {
        if persistent {
            self.hold_mapping(self.node(slot).block, MapReason::Persistent)?;
            self.set_access(slot, Access::Persistent);
        }
        self.write_guard(slot)
    }
}
