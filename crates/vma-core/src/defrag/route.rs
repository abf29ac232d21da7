//! Whether an allocation may move, and who would copy it.

use std::collections::HashSet;

use ash::vk;

use super::{DefragmentOptions, SkipReason};
use crate::device::{Device, Shape};
use crate::error::Result;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{Slot, State};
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
    /// What a temporary buffer of one byte needs, which bounds the memory that the device can copy.
    window: vk::MemoryRequirements,
}

/// What keeps an allocation in place at every level.
pub(super) fn obstacle(pool: &Pool, slot: Slot) -> Option<SkipReason> {
    match pool.state(slot) {
        State::Dedicated => return Some(SkipReason::Dedicated),
        State::Lost => return Some(SkipReason::Lost),
        State::IDLE => {}
        State::Placed(_) => return Some(SkipReason::Busy),
    }
    if pool.is_retired(slot) {
        Some(SkipReason::Busy)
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
    pub fn new(options: &DefragmentOptions, device: &Device, is_recorded: bool) -> Result<Self> {
        let has_device = device.queue().is_some() || is_recorded;
        let window = has_device.then(|| device.needs_of(&Shape::window(1, Default::default())));
        let no_host = options.max_host_bytes == Some(0) || options.max_host_allocations == Some(0);
        Ok(Self {
            allocations: options.allocations.unwrap_or_default().iter().copied().collect(),
            pools: options.pools.unwrap_or_default().to_vec(),
            everywhere: options.allocations.is_none() && options.pools.is_none(),
            prefers_device: options.prefer_device_copies || no_host,
            has_device,
            is_recorded,
            window: window.transpose()?.unwrap_or_default(),
        })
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
        let node = pool.node(slot);
        match needs_image_copy(pool, slot)? || !pool.is_host_visible() || self.prefers_device {
            false => Ok(Route::Host),
            true if !self.has_device => Err(SkipReason::NoQueue),
            true if self.device_reaches(pool, slot, (node.block, node.offset)) => Ok(Route::Device),
            true => Err(SkipReason::NotCopyable),
        }
    }

    /// Whether the device could copy an allocation at this place. Without an image that takes a
    /// buffer, whose size the driver may round up beyond the end of the block.
    pub fn device_reaches(&self, pool: &Pool, slot: Slot, (block, offset): (u32, u64)) -> bool {
        let size = pool.blocks.get(block as usize).map_or(0, |block| block.size);
        let covered = size - size % self.window.size.max(1);
        needs_image_copy(pool, slot) == Ok(true)
            || (self.window.memory_type_bits >> pool.memory_type() & 1 == 1
                && offset + pool.metadata.size_of(slot) <= covered)
    }
}
