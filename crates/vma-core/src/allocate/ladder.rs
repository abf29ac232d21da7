//! Finding memory for a request: the steps of `policy::ladder` in each memory type in turn.
//!
//! A pool is unlocked while the driver makes a block for it, so anything in it may change across a
//! step, except that it stays open.

use std::time::Duration;

use ash::vk;

use super::placement::{AllocationRequest, NewAllocation};
use crate::allocator::{Scope, Shared};
use crate::error::{Error, Result, out_of_memory};
use crate::flags::AllocationFlags as Flags;
use crate::metadata::{Request, Slot};
use crate::options::AllocationOptions;
use crate::policy::ladder::{Step, steps};
use crate::policy::memory_type::{Choice, Wish};
use crate::pool::{Locked, Pool, Purpose};

/// What a step gives: a new allocation, or else why not, if that is worth telling.
type Outcome = Result<NewAllocation, Option<Error>>;

fn in_place(slot: Option<Slot>) -> Outcome {
    slot.map(|slot| NewAllocation { slot, grew: false }).ok_or(None)
}

/// A pool's memory type as a mask, if `bits` allows it.
fn pool_type(pool: &Pool, bits: u32) -> Result<u32> {
    match bits & 1 << pool.memory_type() {
        0 => Err(Error::NoMemoryType(format!(
            "{} has memory type {}, which memoryTypeBits {bits:#b} exclude; use a pool of another type",
            pool.title(),
            pool.memory_type()
        ))),
        mask => Ok(mask),
    }
}

impl AllocationRequest<'_> {
    /// Whether another size, step or memory type might succeed after this error.
    pub(crate) fn goes_on_after(&self, error: &Error) -> bool {
        use vk::Result as Code;
        match *error {
            Error::OutOfDeviceMemory(_) => true,
            // These are about the device or the request, not about the memory.
            Error::Vulkan { result, .. } => !matches!(
                result,
                Code::ERROR_DEVICE_LOST
                    | Code::ERROR_INVALID_EXTERNAL_HANDLE
                    | Code::ERROR_INVALID_OPAQUE_CAPTURE_ADDRESS
            ),
            _ => false,
        }
    }

    pub(crate) fn within_budget(&self) -> bool {
        self.options.flags.contains(Flags::WITHIN_BUDGET)
    }
}

/// Keeps the more telling of two causes: the later one, unless only the earlier is the driver's own.
fn more_telling(earlier: Option<Error>, later: Option<Error>) -> Option<Error> {
    match earlier {
        Some(Error::Vulkan { .. }) => earlier,
        _ => later.or(earlier),
    }
}

impl Shared {
    /// What the options wish for, and the memory types that may serve: at least one.
    pub(crate) fn candidates(
        &self,
        options: &AllocationOptions,
        bits: u32,
        used_by_device: bool,
    ) -> Result<(Wish, u32)> {
        if let Some(id) = options.pool {
            return Ok((Wish::default(), pool_type(&*self.pools.pool(id)?, bits)?));
        }
        let AllocationOptions { memory_usage, flags, required, preferred, .. } = *options;
        let mut wish = self.types.wish(memory_usage, flags, used_by_device, required, preferred);
        wish.is_filled = options.is_filled;
        match self.types.candidates(wish, bits) {
            0 => Err(Error::NoMemoryType(format!(
                "no usable memory type among {:#b} has the properties {:?}; require less, or allow more types",
                bits & !(u64::MAX << self.heaps.device.properties().memory_types.len()) as u32,
                wish.required
            ))),
            candidates => Ok((wish, candidates)),
        }
    }

    /// Finds memory for a request, and calls `finish` while nothing else can touch it.
    pub(crate) fn place<R>(
        &self,
        request: &AllocationRequest,
        finish: impl FnOnce(&mut Pool, NewAllocation) -> Result<R>,
    ) -> Result<R> {
        let attempt = || {
            self.try_each_type(request, |memory_type, is_last_resort, choice| {
                self.allocate_in_type(request, memory_type, is_last_resort, choice)
            })
        };
        let (mut pool, new) = attempt().or_else(|error| {
            // Transfers in flight hold staging memory, and what has been freed under them.
            let never_waits = Flags::NEVER_ALLOCATE | Flags::WITHIN_BUDGET;
            let only_polls =
                request.options.flags.intersects(never_waits) || request.options.never_waits;
            let is_worth_repeating = error.is_out_of_memory()
                && match only_polls {
                    true => self.in_flight().complete_through(u64::MAX, Some(Duration::ZERO)),
                    false => self.in_flight().wait_through(u64::MAX)?,
                };
            if is_worth_repeating { attempt() } else { Err(error) }
        })?;
        let outcome = finish(&mut pool, new).inspect_err(|_| pool.undo(new));
        outcome.inspect(|_| {
            pool.record_allocation(new.slot, request);
            request.options.chain.take_descriptor();
        })
    }

    /// Finds memory for a request and waits for nothing. Each memory type is asked for room `ahead`
    /// first, unless that would take it beyond its budget.
    pub(crate) fn allocate_ahead(
        &self,
        ahead: &AllocationRequest,
        request: &AllocationRequest,
    ) -> Result<(Locked<'_>, NewAllocation)> {
        let options = request.options.flags(request.options.flags | Flags::WITHIN_BUDGET);
        let ahead = AllocationRequest { options: &options, ..*ahead };
        self.try_each_type(request, |memory_type, is_last_resort, choice| {
            match self.allocate_in_type(&ahead, memory_type, is_last_resort, choice) {
                Err(error) if error.is_out_of_memory() => {
                    self.allocate_in_type(request, memory_type, is_last_resort, choice)
                }
                outcome => outcome,
            }
        })
    }

    /// Calls `attempt` with each memory type until one does not refuse. If all do, it goes round
    /// again as a last resort, in which even a tiny request may have a memory object.
    pub(crate) fn try_each_type<R>(
        &self,
        request: &AllocationRequest,
        mut attempt: impl FnMut(u32, bool, Choice) -> Result<R>,
    ) -> Result<R> {
        let (wish, all) =
            self.candidates(request.options, request.memory_type_bits, request.used_by_device)?;
        let (mut causes, mut drivers_own, mut tiny_in) = (Vec::new(), None, 0);
        for is_last_resort in [false, true] {
            let mut candidates = if is_last_resort { tiny_in } else { all };
            while let Some(memory_type) = self.types.best(wish, candidates) {
                candidates &= !(1 << memory_type);
                let choice = self.types.choice(wish, memory_type, all & !candidates);
                let cause = match attempt(memory_type, is_last_resort, choice) {
                    Err(cause) if request.goes_on_after(&cause) => cause,
                    outcome => return outcome,
                };
                let pool = self.lock_for(request, memory_type)?;
                let is_tiny = pool.case(request, is_last_resort).has_last_resort();
                tiny_in |= u32::from(is_tiny) << memory_type;
                causes.extend((!is_tiny).then(|| format!("{}: {cause}", pool.title())));
                drivers_own = drivers_own.or((!cause.is_out_of_memory()).then_some(cause));
            }
        }
        let Request { size, alignment, .. } = request.range;
        Err(drivers_own.unwrap_or_else(|| {
            let mut types = (0..u32::BITS).filter(|index| all >> index & 1 == 1);
            let remedy = match types.all(|index| size > self.heaps.size(self.heaps.heap_of(index)))
            {
                true => "no heap that it may use is that large, so split it",
                false => "free memory, defragment, or raise the limit",
            };
            out_of_memory!(
                "no room for {size} bytes aligned to {alignment} ({}); {remedy}{}",
                causes.join("; "),
                self.consumers(self.scope(request, all))
            )
        }))
    }

    fn scope(&self, request: &AllocationRequest, memory_types: u32) -> Scope {
        let is_full = |&id: &_| self.pools.pool(id).is_ok_and(|pool| pool.growth.is_bounded());
        let types = (0..u32::BITS).filter(|index| memory_types >> index & 1 == 1);
        let heaps = types.fold(0, |mask, index| mask | 1 << self.heaps.heap_of(index));
        request.options.pool.filter(is_full).map_or(Scope::Heaps(heaps), Scope::Pool)
    }

    fn lock_for(&self, request: &AllocationRequest, memory_type: u32) -> Result<Locked<'_>> {
        match request.options.pool {
            Some(id) => self.pools.pool(id),
            None => self.pools.default_pool(memory_type),
        }
    }

    /// Finds memory for a request in one memory type, with all that its options ask for.
    pub(crate) fn allocate_in_type(
        &self,
        request: &AllocationRequest,
        memory_type: u32,
        is_last_resort: bool,
        choice: Choice,
    ) -> Result<(Locked<'_>, NewAllocation)> {
        // What is retired and due comes before anything but free space.
        let (mut has_trimmed, mut may_collect) = (false, self.may_collect());
        loop {
            let mut pool = self.lock_for(request, memory_type)?;
            let cause = match self.try_steps(&mut pool, request, is_last_resort, may_collect) {
                Ok(new) => {
                    if choice.better != 0 {
                        pool.note_spill(new.slot, request, choice);
                    }
                    return Ok((pool, new));
                }
                Err(cause) if request.goes_on_after(&cause) => cause,
                Err(error) => return Err(error),
            };
            let smallest = pool.smallest_object(request, is_last_resort);
            drop(pool);
            if std::mem::take(&mut may_collect) {
                self.collect_quietly();
                continue;
            }
            // Before giving up on a type, take back the empty blocks that may be in the way.
            let is_worth_repeating = !std::mem::replace(&mut has_trimmed, true)
                && smallest.is_some_and(|size| {
                    self.trim_for(memory_type, size, request.within_budget())
                        | self.heaps.wait_for_frees()
                });
            if !is_worth_repeating {
                return Err(cause);
            }
        }
    }

    fn try_steps(
        &self,
        pool: &mut Locked,
        request: &AllocationRequest,
        is_last_resort: bool,
        only_free_space: bool,
    ) -> Result<NewAllocation> {
        let allocations = pool.allocation_count();
        pool.trend.note(request.range.size, allocations);
        let (range, case) = (pool.range_for(request)?, pool.case(request, is_last_resort));
        let mut cause = None;
        for step in steps(case).take_while(|&step| !only_free_space || step == Step::FreeSpace) {
            let outcome = match step {
                Step::FreeSpace => in_place(pool.place(&range).or_else(|| pool.reopen_for(&range))),
                Step::NewBlock => self.in_new_block(pool, request, &range, is_last_resort),
                Step::AnySpace => in_place(pool.place_anywhere(&range)),
                Step::Dedicated => self.in_own_memory(pool, request, &range),
                Step::Eviction => in_place(pool.evict_for(&range, request.frame)),
            };
            let mut initialize = |new: NewAllocation| {
                let has_patterns = pool.guards.writes_patterns() && !pool.is_dedicated(new.slot);
                let is_mapped = pool.maps(request) || has_patterns;
                pool.map_block_if(new.slot, is_mapped).inspect_err(|_| pool.undo(new))?;
                pool.initialize(new, request).map(|()| new)
            };
            match outcome.and_then(|new| initialize(new).map_err(Some)) {
                Ok(new) => return Ok(new),
                Err(Some(error)) if !request.goes_on_after(&error) => return Err(error),
                Err(error) => cause = more_telling(cause, error),
            }
        }
        Err(cause.unwrap_or_else(|| match case.needs_dedicated {
            true => out_of_memory!("it requires dedicated memory, but NEVER_ALLOCATE is set"),
            false => out_of_memory!("no block has room, and NEVER_ALLOCATE is set"),
        }))
    }

    fn in_new_block(
        &self,
        pool: &mut Locked,
        request: &AllocationRequest,
        range: &Request,
        is_last_resort: bool,
    ) -> Outcome {
        loop {
            let outcome = self.grow_for(pool, request, range, is_last_resort);
            // What was in the way may be another thread's new block, which has room for this too.
            let is_refused = outcome.as_ref().is_err_and(|error| request.goes_on_after(error));
            if !is_refused || !pool.blocks.coming().any(|room| room >= range.size) {
                return outcome.map_err(Some);
            }
            pool.wait_for_growth();
            if let Ok(new) = in_place(pool.place_anywhere(range)) {
                return Ok(new);
            }
        }
    }

    fn grow_for(
        &self,
        pool: &mut Locked,
        request: &AllocationRequest,
        range: &Request,
        is_last_resort: bool,
    ) -> Result<NewAllocation> {
        let attempts = pool.block_sizes(request, range, is_last_resort);
        let mut cause = None;
        for attempt in attempts {
            // Empty blocks have just proved too small, so they do not count against `max_blocks`.
            if !pool.may_grow() && !pool.empty_blocks().is_empty() {
                pool.trim_to(0);
            }
            if !pool.may_grow() {
                return Err(out_of_memory!(
                    "all its {} block(s) are too full",
                    pool.blocks.shared_count()
                ));
            }
            let purpose = Purpose {
                shared: Some((range.zone, attempt.size - range.size)),
                within_budget: request.within_budget() || attempt.is_optional,
                is_mapped: pool.maps(request),
            };
            match self.allocate_block(pool, &pool.memory_request(attempt.size), purpose) {
                Ok(block) => {
                    let slot = pool.add_for(block, range);
                    let slot =
                        slot.ok_or_else(|| out_of_memory!("a new block has no room for it"))?;
                    return Ok(NewAllocation { slot, grew: true });
                }
                Err(error) if request.goes_on_after(&error) => {
                    cause = more_telling(cause, Some(error))
                }
                Err(error) => return Err(error),
            }
        }
        Err(cause.unwrap_or_else(|| {
            out_of_memory!("its blocks, of {} bytes, are too small", pool.growth.ceiling)
        }))
    }

    fn in_own_memory(
        &self,
        pool: &mut Locked,
        request: &AllocationRequest,
        range: &Request,
    ) -> Outcome {
        let shared = pool.memory_request(request.range.size);
        let memory = request.options.dedicated_request(
            shared,
            request.resource,
            request.dedication,
            &self.options.conventions,
        )?;
        let purpose = Purpose {
            shared: None,
            within_budget: request.within_budget(),
            is_mapped: pool.maps(request),
        };
        let block = self.allocate_block(pool, &memory, purpose)?;
        in_place(Some(pool.add_dedicated(block, range)))
    }
}
