//! Allocating and freeing: the choice of pool, and falling back from one memory type to the next.

use std::sync::Arc;

use super::{Allocator, Shared};
use crate::device::{Dedication, Handle, Needs};
use crate::error::{Error, Result, invalid, out_of_memory, require, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, AllocationId};
use crate::memory_type::Wish;
use crate::metadata::{Request, ResourceKind};
use crate::options::{AllocationOptions, Requirements, check_alignment};
use crate::pool::{Claim, Order, Pool};

/// Far more than a sparse resource has pages; it keeps a wrong count from exhausting the host.
const MAX_PAGES: usize = 1 << 24;

/// An allocator's calls without its locks: see [`Allocator::exclusive`].
pub struct Exclusive<'a>(&'a mut Shared);

/// The shortcut of `allocate`, given the pool that `plain_pool` named.
#[inline(always)]
fn allocate_plain(
    pool: &mut Pool,
    needs: &Requirements,
    options: &AllocationOptions,
) -> Option<Allocation> {
    let expected = options.pool.map_or(!pool.is_custom, |id| pool.is(id));
    if expected { pool.allocate_plain(needs, options) } else { None }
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

impl Shared {
    /// The pool to try first, if the options allow the shortcut.
    #[inline(always)]
    fn plain_pool(&self, options: &AllocationOptions) -> Option<u32> {
        let favourite = || self.types.favourite(options.memory_usage, options.flags);
        options.are_plain().then(|| options.pool.map_or_else(favourite, |pool| pool.index))
    }

    pub(super) fn order<'a>(
        &self,
        needs: &Requirements,
        options: &'a AllocationOptions,
    ) -> Result<Order<'a>> {
        options.check()?;
        require!(needs.size > 0, "an allocation's size must be at least 1");
        check_alignment("alignment", needs.alignment)?;
        let device = &self.heaps.device;
        let mut memory_type_bits = needs.memory_type_bits & options.allowed_types();
        if options.need_own_memory() {
            memory_type_bits &= device.types_for(&options.memory_request(needs.size))?;
        }
        // Anything may come to be bound to memory that can alias.
        let kind = if options.flags.contains(Flags::CAN_ALIAS) {
            ResourceKind::Unknown
        } else {
            needs.kind
        };
        let request =
            Request::new(needs.size, needs.alignment.max(options.min_alignment).max(1), kind);
        Ok(Order {
            request: options.flags.apply(request)?,
            memory_type_bits,
            options,
            resource: None,
            dedication: Dedication::Indifferent,
            used_by_device: true,
            frame: self.frame.load(super::Relaxed),
        })
    }

    pub(super) fn order_for<'a>(
        &self,
        resource: Handle,
        kind: ResourceKind,
        options: &'a AllocationOptions,
    ) -> Result<Order<'a>> {
        let Needs { memory, dedication } = self.heaps.device.needs(resource);
        let order = self.order(&Requirements::from(memory).kind(kind), options)?;
        Ok(Order { resource: Some(resource), dedication, ..order })
    }

    /// What the options wish for, and the memory types that may serve: at least one.
    fn candidates(
        &self,
        options: &AllocationOptions,
        bits: u32,
        used_by_device: bool,
    ) -> Result<(Wish, u32)> {
        if let Some(id) = options.pool {
            return Ok((Wish::default(), pool_type(&*self.pools.pool(id)?, bits)?));
        }
        let AllocationOptions { memory_usage, flags, required, preferred, .. } = *options;
        let wish = self.types.wish(memory_usage, flags, used_by_device, required, preferred);
        match self.types.candidates(wish, bits) {
            0 => Err(Error::NoMemoryType(format!(
                "no usable memory type among {:#b} has the properties {:?}; require less, or allow more types",
                bits & !(u64::MAX << self.heaps.device.properties().memory_types.len()) as u32,
                wish.required
            ))),
            candidates => Ok((wish, candidates)),
        }
    }

    /// Finds memory for an order, and calls `finish` while nothing else can touch it.
    pub(super) fn place<R>(
        &self,
        order: &Order,
        finish: impl FnOnce(&mut Pool, Claim) -> Result<R>,
    ) -> Result<R> {
        let options = order.options;
        let (wish, mut candidates) =
            self.candidates(options, order.memory_type_bits, order.used_by_device)?;
        let (mut causes, mut trimmed) = (Vec::new(), false);
        while let Some(memory_type) = self.types.best(wish, candidates) {
            let mut pool = match options.pool {
                Some(id) => self.pools.pool(id)?,
                None => self.pools.default_pool(memory_type)?,
            };
            let cause = match pool.claim(order) {
                Ok(claim) => {
                    return pool
                        .furnish(claim, order, finish)
                        .inspect(|_| options.chain.take_descriptor());
                }
                Err(cause) if cause.is_out_of_memory() => cause,
                Err(error) => return Err(error),
            };
            let (title, wanted) = (pool.title(), pool.next_object(order));
            drop(pool);
            let within_budget = options.flags.contains(Flags::WITHIN_BUDGET);
            // Before giving up on a type, take back the empty blocks that may be in the way.
            trimmed = !trimmed
                && wanted.is_some_and(|size| self.trim_for(memory_type, size, within_budget));
            if !trimmed {
                causes.push(format!("{title}: {cause}"));
                candidates &= !(1 << memory_type);
            }
        }
        let Request { size, alignment, .. } = order.request;
        Err(out_of_memory!(
            "no room for {size} bytes aligned to {alignment} ({}); free memory, defragment, or raise the limit",
            causes.join("; ")
        ))
    }

    /// Releases empty blocks if that could make room for a memory object. Says whether it did.
    fn trim_for(&self, memory_type: u32, size: u64, within_budget: bool) -> bool {
        let (heap, scarce) = (self.heaps.heap_of(memory_type), self.heaps.are_objects_scarce());
        let on_heap = |pool: &Pool| self.heaps.heap_of(pool.memory_type()) == heap;
        let rivals = || self.pools.each().filter(|pool| scarce || on_heap(pool));
        let spare = rivals().fold((0, 0), |(blocks, bytes), mut pool| {
            let spare = pool.spare();
            (
                blocks + spare.blocks,
                if on_heap(&pool) { spare.bytes.saturating_add(bytes) } else { bytes },
            )
        });
        spare.0 > 0
            && self.heaps.would_admit(memory_type, size, within_budget, spare)
            && rivals().map(|mut pool| pool.trim_to(0).blocks).sum::<u32>() > 0
    }

    #[inline(never)]
    fn allocate(&self, needs: &Requirements, options: &AllocationOptions) -> Result<Allocation> {
        self.place(&self.order(needs, options)?, |pool, claim| Ok(pool.allocation(claim.slot)))
    }

    #[inline(never)]
    fn free(&self, id: AllocationId) -> Result<()> {
        let mut pool = self.pools.lock(id.pool, "allocation")?;
        let slot = pool.wait_for(|pool| pool.resolve(id), Pool::in_transfer)?;
        pool.free(slot)
    }
}

impl Allocator {
    /// Allocates memory with nothing bound to it.
    #[inline]
    pub fn allocate(
        &self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        if let Some(cell) = self.0.plain_pool(options).and_then(|index| self.0.pools.cell(index))
            && let Some(allocation) = allocate_plain(&mut cell.pool.lock(), needs, options)
        {
            return Ok(allocation);
        }
        self.0.allocate(needs, options)
    }

    /// Frees an allocation, and destroys the buffers and images that this allocator made on it.
    ///
    /// It fails while a [`Mapping`](crate::Mapping) of it lives. [`Error::Corruption`] means that it
    /// was freed, but had overrun its margin.
    #[inline]
    pub fn free(&self, id: AllocationId) -> Result<()> {
        if self.0.pools.cell(id.pool.index).is_some_and(|cell| cell.pool.lock().free_plain(id)) {
            return Ok(());
        }
        self.0.free(id)
    }

    /// Makes `count` like allocations, as for sparse binding: all of them or none.
    pub fn allocate_pages(
        &self,
        count: usize,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Vec<Allocation>> {
        require!(count <= MAX_PAGES, "a batch has at most {MAX_PAGES} pages, not {count}");
        if options.flags.contains(Flags::CAN_MAKE_OTHER_LOST) || options.is_import() {
            return Err(invalid!(
                "a batch can neither evict nor import, since it may have to be undone"
            ));
        }
        let order = self.0.order(needs, options)?;
        let mut pages = Vec::new();
        for _ in 0..count {
            match self.0.place(&order, |pool, claim| Ok((pool.allocation(claim.slot), claim))) {
                Ok(page) => pages.push(page),
                Err(error) => {
                    for (page, claim) in pages.into_iter().rev() {
                        if let Ok((mut pool, _)) = self.0.pools.allocation(page.id) {
                            pool.undo(claim);
                        }
                    }
                    return Err(error);
                }
            }
        }
        Ok(pages.into_iter().map(|(page, _)| page).collect())
    }

    /// An allocation that is lost from the start: a placeholder in a cache.
    pub fn create_lost_allocation(&self) -> Result<Allocation> {
        let mut pool = self.0.pools.default_pool(0)?;
        let slot = pool.create_lost();
        Ok(pool.allocation(slot))
    }

    /// The memory type that [`allocate`](Self::allocate) would try first.
    pub fn find_memory_type(&self, options: &AllocationOptions) -> Result<u32> {
        self.first_type(options, u32::MAX, true)
    }

    pub(super) fn first_type(
        &self,
        options: &AllocationOptions,
        bits: u32,
        used_by_device: bool,
    ) -> Result<u32> {
        options.check()?;
        let bits = bits & options.allowed_types();
        let (wish, candidates) = self.0.candidates(options, bits, used_by_device)?;
        Ok(self.0.types.best(wish, candidates).unwrap_or_default())
    }

    /// Allocating and freeing without locks, which VMA calls external synchronisation. It fails
    /// while a clone, a [`Mapping`](crate::Mapping) or a defragmentation shares the allocator.
    pub fn exclusive(&mut self) -> Result<Exclusive<'_>> {
        Arc::get_mut(&mut self.0).map(Exclusive).ok_or_else(|| state!("the allocator is shared"))
    }
}

impl Exclusive<'_> {
    /// As [`Allocator::allocate`].
    #[inline]
    pub fn allocate(
        &mut self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        let pool = self.0.plain_pool(options).and_then(|index| self.0.pools.unlocked(index));
        match pool.and_then(|pool| allocate_plain(pool, needs, options)) {
            Some(allocation) => Ok(allocation),
            None => self.0.allocate(needs, options),
        }
    }

    /// As [`Allocator::free`].
    #[inline]
    pub fn free(&mut self, id: AllocationId) -> Result<()> {
        if self.0.pools.unlocked(id.pool.index).is_some_and(|pool| pool.free_plain(id)) {
            return Ok(());
        }
        self.0.free(id)
    }
}
