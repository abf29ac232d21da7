//! The allocation order within one pool: free space, a new block, dedicated memory, eviction.

use super::{Access, Hold, Pool};
use crate::device::{Dedication, Handle};
use crate::error::{Error, Result, invalid, out_of_memory};
use crate::flags::AllocationFlags as Flags;
use crate::handles::Allocation;
use crate::metadata::{Request, Slot, State, Strategy};
use crate::options::{AllocationOptions, Requirements};

/// A checked request.
pub(crate) struct Order<'a> {
    /// Without the pool's margin and alignment.
    pub request: Request,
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
pub(crate) struct Claim {
    pub slot: Slot,
    /// Whether its block was added for it.
    grew: bool,
}

/// Turns running out of memory into a value, so that the next step can be tried.
fn attempt<T>(outcome: Result<T>, cause: &mut Error) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is_out_of_memory() => {
            *cause = error;
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

impl Pool {
    /// The shortcut for plain options: free space in a block, or `None` with nothing done.
    #[inline(always)]
    pub fn allocate_plain(
        &mut self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Option<Allocation> {
        let allowed =
            (needs.memory_type_bits & options.allowed_types()) >> self.memory_type() & 1 == 1;
        // Wrapping also rules out a size of 0.
        let shared = needs.size.wrapping_sub(1) < self.dedicated_above;
        if !(allowed & shared & self.is_quiet & needs.alignment.is_power_of_two()) {
            return None;
        }
        let size = needs.size.checked_add(self.metadata.margin())?;
        let request = Request::new(size, needs.alignment.max(self.alignment), needs.kind);
        let request = options.flags.apply(request).ok()?;
        if request.upper {
            self.check_upper().ok()?;
        }
        let slot = self.metadata.allocate(&self.tuned(request))?;
        self.set_access(slot, Access::of(options));
        Some(self.allocation(slot))
    }

    #[inline(always)]
    fn tuned(&self, request: Request) -> Request {
        let thorough =
            (request.size > self.thorough_above) & (request.strategy == Strategy::Balanced);
        if thorough { request.with_strategy(Strategy::MinMemory) } else { request }
    }

    fn check_upper(&self) -> Result<()> {
        self.metadata.check_upper()?;
        match self.options.max_blocks {
            Some(1) => Ok(()),
            _ => Err(invalid!("UPPER_ADDRESS needs a pool that cannot grow: set max_blocks to 1")),
        }
    }

    /// Finds memory for an order.
    pub fn claim(&mut self, order: &Order) -> Result<Claim> {
        let (flags, size) = (order.options.flags, order.request.size);
        let padded = size.checked_add(self.metadata.margin());
        let request = Request {
            size: padded.ok_or_else(|| out_of_memory!("no block can be that large"))?,
            alignment: order.request.alignment.max(self.alignment),
            ..order.request
        };
        if request.upper {
            self.check_upper()?;
        }
        let may_allocate = !flags.contains(Flags::NEVER_ALLOCATE);
        if order.options.need_own_memory() || order.dedication == Dedication::Required {
            return match may_allocate {
                true => self.claim_dedicated(order, &request),
                false => Err(out_of_memory!(
                    "the driver requires dedicated memory, but NEVER_ALLOCATE is set"
                )),
            };
        }
        let mut cause = Error::OutOfDeviceMemory(String::new());
        let may_dedicate = may_allocate
            && self.dedicated_above != u64::MAX
            && !flags.contains(Flags::CAN_BECOME_LOST);
        let dedicate_first = may_dedicate
            && (order.dedication == Dedication::Preferred || size > self.dedicated_above)
            && !self.heaps.are_objects_scarce();
        if dedicate_first
            && let Some(claim) = attempt(self.claim_dedicated(order, &request), &mut cause)?
        {
            return Ok(claim);
        }
        if let Some(slot) = self.metadata.allocate(&self.tuned(request)) {
            return Ok(Claim { slot, grew: false });
        }
        if may_allocate {
            match self.grow(&request, !may_dedicate, flags.contains(Flags::WITHIN_BUDGET)) {
                Ok(_) => {
                    if let Some(slot) = self.metadata.allocate(&request) {
                        return Ok(Claim { slot, grew: true });
                    }
                }
                Err(error) if !error.is_out_of_memory() => return Err(error),
                // Where dedicated memory has failed already, that is the more telling cause.
                Err(_) if dedicate_first => {}
                Err(error) => cause = error,
            }
        } else {
            cause = out_of_memory!("no block has room, and NEVER_ALLOCATE is set");
        }
        if may_dedicate
            && !dedicate_first
            && let Some(claim) = attempt(self.claim_dedicated(order, &request), &mut cause)?
        {
            return Ok(claim);
        }
        if flags.contains(Flags::CAN_MAKE_OTHER_LOST)
            && let Some(slot) = self.evict_for(&request, order.frame)
        {
            return Ok(Claim { slot, grew: false });
        }
        Err(cause)
    }

    /// The smallest memory object that could serve an order, if the pool may allocate one.
    pub fn next_object(&self, order: &Order) -> Option<u64> {
        let (options, size) = (order.options, order.request.size);
        let fixed = self.options.block_size.unwrap_or(size);
        if options.flags.contains(Flags::NEVER_ALLOCATE) {
            None
        } else if options.need_own_memory() {
            Some(size)
        } else {
            (size <= fixed && self.options.max_blocks.is_none_or(|most| self.shared_blocks < most))
                .then_some(fixed)
        }
    }

    fn claim_dedicated(&mut self, order: &Order, request: &Request) -> Result<Claim> {
        let (options, pool) = (order.options, self.memory_request(order.request.size));
        let memory = pool.dedicated(options, order.resource, order.dedication)?;
        self.make_way_for(memory.size);
        let slot = self.metadata.ranges.create(request.size, request.alignment, Some(request.kind));
        let block = self
            .add_block(&memory, options.flags.contains(Flags::WITHIN_BUDGET), Some(slot))
            .inspect_err(|_| self.metadata.ranges.discard(slot))?;
        let node = &mut self.metadata.ranges[slot];
        (node.block, node.offset, node.state) = (block, 0, State::Dedicated);
        Ok(Claim { slot, grew: false })
    }

    /// Gives a claim all that its options ask for and calls `finish`; or undoes the claim.
    pub fn furnish<R>(
        &mut self,
        claim: Claim,
        order: &Order,
        finish: impl FnOnce(&mut Self, Claim) -> Result<R>,
    ) -> Result<R> {
        let (slot, options, flags) = (claim.slot, order.options, order.options.flags);
        self.set_access(slot, Access::of(options));
        let aliased = flags.intersects(Flags::CAN_ALIAS | Flags::DONT_BIND);
        if options.name.is_some() || options.user_data != 0 || aliased {
            self.edit(slot, |detail| {
                detail.name = options.name.map(Box::from);
                (detail.user_data, detail.aliased) = (options.user_data, aliased);
            });
        }
        if flags.contains(Flags::CAN_BECOME_LOST) {
            self.make_losable(slot, order.frame);
        }
        let persistent = flags.contains(Flags::MAPPED) && self.is_host_visible();
        let outcome = self.prepare(slot, persistent).and_then(|()| self.fill_new(slot));
        outcome.and_then(|()| finish(self, claim)).inspect_err(|_| self.undo(claim))
    }

    /// Takes back a claim and the block that was added for it, with no driver call that can fail.
    pub fn undo(&mut self, Claim { slot, grew }: Claim) {
        let block = self.node(slot).block;
        self.retire(slot);
        if grew && self.blocks.contains(block as usize) && self.metadata.is_block_empty(block) {
            self.release_block(block);
        }
    }

    /// Readies a new place: its persistent mapping and its margin.
    pub(super) fn prepare(&mut self, slot: Slot, persistent: bool) -> Result<()> {
        if persistent {
            self.hold(self.node(slot).block, Hold::Persistent)?;
            self.set_access(slot, Access::Persistent);
        }
        self.write_guard(slot)
    }
}
