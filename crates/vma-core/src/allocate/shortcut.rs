//! The short way for plain requests: the first choice of memory type, free space, and one lock.
//!
//! Whatever does not fit that is left, with nothing done, to the ladder.

use ash::vk;

use super::placement::NewAllocation;
use crate::allocator::Shared;
use crate::device::{Chain, Dedication, Description, Handle, Needs};
use crate::error::Result;
use crate::handles::{Allocation, Resource};
use crate::metadata::Slot;
use crate::options::{AllocationOptions, Requirements};
use crate::pool::{Pool, Relation, Role};

/// Places a request in the pool that `plain_pool` named.
#[inline(always)]
pub(crate) fn place_plain(
    pool: &mut Pool,
    needs: &Requirements,
    options: &AllocationOptions,
) -> Option<Slot> {
    let expected = options.pool.map_or(pool.role == Role::Default, |id| pool.is(id));
    if expected { pool.place_plain(needs, options) } else { None }
}

#[inline(always)]
pub(crate) fn allocate_plain(
    pool: &mut Pool,
    needs: &Requirements,
    options: &AllocationOptions,
) -> Option<Allocation> {
    place_plain(pool, needs, options).map(|slot| pool.placed(slot))
}

impl Shared {
    /// The index of the pool to try for plain options.
    #[inline(always)]
    pub(crate) fn plain_pool(&self, options: &AllocationOptions, used_by_device: bool) -> u32 {
        let first_choice =
            || self.types.first_choice(options.memory_usage, options.flags, used_by_device);
        options.pool.map_or_else(first_choice, |pool| pool.index)
    }

    /// Whether a resource can be created just as it is described, before its pool is known.
    #[inline(always)]
    pub(crate) fn is_plain(&self, info: &impl Description, options: &AllocationOptions) -> bool {
        options.are_plain()
            && info.memory_flags().is_empty()
            && (options.pool.is_none() || !self.has_external_pools())
    }

    /// Gives a new resource its memory, or `None` with nothing done.
    #[inline(always)]
    pub(crate) fn bind_plain<D: Description, H: vk::Handle>(
        &self,
        handle: Handle,
        info: &D,
        options: &AllocationOptions,
    ) -> Option<Result<Resource<H>>> {
        let device = &self.heaps.device;
        let Needs { memory, dedication: Dedication::Indifferent } = device.needs(handle) else {
            return None;
        };
        let needs = Requirements::from(memory).kind(info.kind());
        let mut pool = self.pools.at(self.plain_pool(options, info.is_used_by_device()))?;
        let slot = place_plain(&mut pool, &needs, options)?;
        let allocation = pool.placed(slot);
        if let Err(error) =
            device.bind(handle, allocation.memory, allocation.offset, Chain::default())
        {
            pool.undo(NewAllocation { slot, grew: false });
            return Some(Err(error));
        }
        let id = pool.attach(slot, handle, info, Relation::Owner(options));
        Some(Ok(Resource { id, handle: handle.typed(), allocation, offset: 0 }))
    }
}
