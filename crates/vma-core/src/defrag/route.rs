//! Whether an allocation may move, and who would copy it.

use std::collections::HashSet;

use ash::vk;

use super::{DefragmentOptions, SkipReason};
use crate::device::Shape;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{Marks, Slot};
use crate::pool::Pool;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Caller,
    Host,
    Device,
}

/// The rules of a defragmentation that copies for the caller.
#[derive(Debug)]
pub(super) struct Rules {
    pub allocations: HashSet<AllocationId>,
    pub pools: Vec<PoolId>,
    /// Whether nothing was named, so that our own resources may move wherever they are.
    pub everywhere: bool,
    prefers_device: bool,
    /// Whether there is a queue or a command buffer.
    pub has_device: bool,
    /// Whether device copies go into the caller's command buffer.
    pub is_recorded: bool,
}

/// What keeps an allocation in place at every level.
pub(super) fn obstacle(pool: &Pool, slot: Slot) -> Option<SkipReason> {
    if pool.has(slot, Marks::DEDICATED) {
        Some(SkipReason::Dedicated)
    } else if pool.has(slot, Marks::MOVING | Marks::RESERVED | Marks::RETIRED) {
        Some(SkipReason::Busy)
    } else if pool.node(slot).detail == 0 {
        None
    } else if pool.is_lost(slot) {
        Some(SkipReason::Lost)
    } else if pool.is_pinned(slot) {
        Some(SkipReason::Pinned)
    } else if pool.resources_on(slot).any(|bound| !bound.is_bound || !bound.shape.can_recreate()) {
        Some(SkipReason::NotCopyable)
    } else {
        None
    }
}

/// Whether the allocation holds an image, which only `vkCmdCopyImage` is sure to preserve.
fn needs_image_copy(pool: &Pool, slot: Slot) -> Result<bool, SkipReason> {
    let image = pool.resources_on(slot).find_map(|bound| match &bound.shape {
        Shape::Image(info) => Some((bound, info)),
        Shape::Buffer(_) => None,
    });
    let Some((bound, info)) = image else { return Ok(false) };
    if !bound.owns_allocation || pool.is_aliased(slot) {
        return Err(SkipReason::NotCopyable);
    }
    let transfer = vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
    match bound.layout {
        None => Err(SkipReason::UnknownLayout),
        Some(vk::ImageLayout::UNDEFINED) => Ok(true),
        Some(vk::ImageLayout::PREINITIALIZED) => Err(SkipReason::NotCopyable),
        Some(_) if info.usage.contains(transfer) && !info.is_ycbcr() => Ok(true),
        Some(_) => Err(SkipReason::NotCopyable),
    }
}

impl Rules {
    pub fn new(options: &DefragmentOptions, has_queue: bool, is_recorded: bool) -> Self {
        let no_host = options.max_host_bytes == Some(0) || options.max_host_allocations == Some(0);
        Self {
            allocations: options.allocations.unwrap_or_default().iter().copied().collect(),
            pools: options.pools.unwrap_or_default().to_vec(),
            everywhere: options.allocations.is_none() && options.pools.is_none(),
            prefers_device: options.prefer_device_copies || no_host,
            has_device: has_queue || is_recorded,
            is_recorded,
        }
    }

    pub fn is_named(&self, pool: &Pool, slot: Slot) -> bool {
        !self.everywhere
            && (self.pools.contains(&pool.id) || self.allocations.contains(&pool.id_of(slot)))
    }

    pub fn route(&self, pool: &Pool, slot: Slot) -> Result<Route, SkipReason> {
        obstacle(pool, slot).map_or(Ok(()), Err)?;
        if !self.is_named(pool, slot) {
            if !self.everywhere || pool.owner(slot).is_none() || pool.is_aliased(slot) {
                return Err(SkipReason::NotNamed);
            }
            if !pool.block_of(slot).exports.is_empty() {
                return Err(SkipReason::External);
            }
        }
        match needs_image_copy(pool, slot)? || !pool.is_host_visible() || self.prefers_device {
            false => Ok(Route::Host),
            true if self.has_device => Ok(Route::Device),
            true => Err(SkipReason::NoQueue),
        }
    }
}
