//! Allocating and freeing bare memory: singly, in batches and without locks.

use std::sync::Arc;

use super::placement::{AllocationRequest, NewAllocation};
use super::shortcut::allocate_plain;
use crate::allocator::{Allocator, Shared};
use crate::device::{Dedication, Handle, Needs};
use crate::error::{Result, invalid, require, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, AllocationId};
use crate::metadata::{Request, ResourceKind};
use crate::options::{AllocationOptions, Requirements, check_alignment};
use crate::pool::Pool;

/// Far more than a sparse resource has pages; it keeps a wrong count from exhausting the host.
const MAX_PAGES: usize = 1 << 24;
/// A batch asks whether to stop after each this many pages.
const PAGES_PER_STEP: usize = 1024;

/// An allocator's calls without its locks: see [`Allocator::exclusive`].
pub struct Exclusive<'a>(&'a mut Shared);

impl Shared {
    pub(crate) fn check_request<'a>(
        &self,
        needs: &Requirements,
        options: &'a AllocationOptions,
    ) -> Result<AllocationRequest<'a>> {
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
        let range =
            Request::new(needs.size, needs.alignment.max(options.min_alignment).max(1), kind);
        Ok(AllocationRequest {
            range: options.flags.apply(range)?,
            memory_type_bits,
            options,
            resource: None,
            dedication: Dedication::Indifferent,
            used_by_device: true,
            frame: self.pools.context.clock.frame(),
        })
    }

    pub(crate) fn request_for<'a>(
        &self,
        resource: Handle,
        kind: ResourceKind,
        options: &'a AllocationOptions,
    ) -> Result<AllocationRequest<'a>> {
        let Needs { memory, dedication } = self.heaps.device.needs(resource);
        let request = self.check_request(&Requirements::from(memory).kind(kind), options)?;
        Ok(AllocationRequest { resource: Some(resource), dedication, ..request })
    }

    #[inline(never)]
    pub(crate) fn allocate(
        &self,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        self.place(&self.check_request(needs, options)?, |pool, new| Ok(pool.allocation(new.slot)))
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
        if options.are_plain()
            && let index = self.0.plain_pool(options, true)
            && let Some(allocation) =
                self.0.pools.with_locked(index, |pool| allocate_plain(pool, needs, options))
        {
            return Ok(allocation);
        }
        self.0.allocate(needs, options)
    }

    /// Frees an allocation, and destroys the buffers and images that this allocator made on it.
    ///
    /// It fails while a [`Mapping`](crate::Mapping) of it lives. [`Error::Corruption`](crate::Error::Corruption) means that it
    /// was freed, but had overrun its margin.
    #[inline]
    pub fn free(&self, id: AllocationId) -> Result<()> {
        if self
            .0
            .pools
            .with_locked(id.pool.index, |pool| pool.free_plain(id).then_some(()))
            .is_some()
        {
            return Ok(());
        }
        self.0.free(id.into())
    }

    /// Makes `count` like allocations, as for sparse binding: all in one memory type, or none.
    pub fn allocate_pages(
        &self,
        count: usize,
        needs: &Requirements,
        options: &AllocationOptions,
    ) -> Result<Vec<Allocation>> {
        self.allocate_pages_until(count, needs, options, || false).map(Option::unwrap_or_default)
    }

    /// As [`allocate_pages`](Self::allocate_pages), but asks `stop` now and then, with no lock held.
    /// `None` means that it stopped, and freed what it had made.
    pub fn allocate_pages_until(
        &self,
        count: usize,
        needs: &Requirements,
        options: &AllocationOptions,
        mut stop: impl FnMut() -> bool,
    ) -> Result<Option<Vec<Allocation>>> {
        require!(count <= MAX_PAGES, "a batch has at most {MAX_PAGES} pages, not {count}");
        if options.flags.contains(Flags::CAN_MAKE_OTHER_LOST) || options.is_import() {
            return Err(invalid!(
                "a batch can neither evict nor import, since it may have to be undone"
            ));
        }
        let request = self.0.check_request(needs, options)?;
        self.0.try_each_type(&request, |memory_type, is_last_resort, choice| {
            let (mut pages, mut outcome) = (Vec::<(Allocation, NewAllocation)>::new(), Ok(None));
            while pages.len() < count {
                if (pages.len() + 1).is_multiple_of(PAGES_PER_STEP) && stop() {
                    break;
                }
                match self.0.allocate_in_type(&request, memory_type, is_last_resort, choice) {
                    Ok((mut pool, new)) => {
                        pool.record_allocation(new.slot, &request);
                        pages.push((pool.allocation(new.slot), new));
                    }
                    Err(error) => {
                        outcome = Err(error);
                        break;
                    }
                }
            }
            if pages.len() == count {
                return Ok(Some(pages.into_iter().map(|(page, _)| page).collect()));
            }
            for (page, new) in pages.into_iter().rev() {
                if let Ok((mut pool, _)) = self.0.pools.allocation(page.id) {
                    pool.undo(new);
                }
            }
            outcome
        })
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

    pub(crate) fn first_type(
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
        let (index, quickly) = (self.0.plain_pool(options, true), |pool: &mut Pool| {
            allocate_plain(pool, needs, options)
        });
        if options.are_plain()
            && let Some(allocation) = self.0.pools.with_unlocked(index, quickly).flatten()
        {
            return Ok(allocation);
        }
        self.0.allocate(needs, options)
    }

    /// As [`Allocator::free`].
    #[inline]
    pub fn free(&mut self, id: AllocationId) -> Result<()> {
        if self.0.pools.with_unlocked(id.pool.index, |pool| pool.free_plain(id)) == Some(true) {
            return Ok(());
        }
        self.0.free(id.into())
    }
}
