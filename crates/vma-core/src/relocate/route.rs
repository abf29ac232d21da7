//! Whether an allocation may move, and who would copy it.

use std::collections::HashSet;

use ash::vk::{self, ImageLayout as Layout, MemoryPropertyFlags as Property};

use crate::defrag::{DefragmentOptions, SkipReason};
use crate::device::{Device, Families, ImageInfo, Shape, WindowNeeds, can_enter};
use crate::error::Result;
use crate::handles::{AllocationId, PoolId};
use crate::metadata::{ResourceKind, Slot, State};
use crate::pool::Pool;

/// The usages of buffers in which the driver keeps data that may depend on its own address, or that
/// transfers may not touch. By bit: acceleration structures, micromaps, execution-graph scratch,
/// tile memory, descriptor heaps, data-graph descriptors and preprocessed commands.
const OPAQUE_USAGES: u64 = 1 << 20 | 1 << 24 | 1 << 25 | 1 << 27 | 1 << 28 | 1 << 29 | 1 << 31;
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Caller,
    Host,
    Device,
}

/// The rules of a defragmentation that copies for the caller.
#[derive(Debug)]
pub(crate) struct Rules {
    pub allocations: HashSet<AllocationId>,
    pub pools: Vec<PoolId>,
    /// Whether nothing was named, so that our own resources may move wherever they are.
    pub everywhere: bool,
    prefers_device: bool,
    /// False if the caller has shared the work out between the host and the device.
    is_free_to_choose: bool,
    /// Who may come to run the device's copies; none without a queue or a command buffer.
    pub families: Families,
    /// Whether device copies go into the caller's command buffer.
    pub is_recorded: bool,
    window: WindowNeeds,
    largest_window: u64,
}

/// What keeps an allocation in place at every level.
pub(crate) fn obstacle(pool: &Pool, slot: Slot) -> Option<SkipReason> {
    match pool.state(slot) {
        State::Dedicated => return Some(SkipReason::Dedicated),
        State::Lost => return Some(SkipReason::Lost),
        State::IDLE => {}
        State::Placed(_) => return Some(SkipReason::Busy),
    }
    hindrance(pool, slot)
}

/// What keeps an allocation that has memory, and is in no move, from any other place.
fn hindrance(pool: &Pool, slot: Slot) -> Option<SkipReason> {
    if pool.is_freed(slot) {
        Some(SkipReason::Busy)
    } else if pool.is_pinned(slot) {
        Some(SkipReason::Pinned)
    } else if !pool.may_move_to(slot, 0)
        || pool.resources_on(slot).any(|record| !record.is_bound || !record.shape.can_recreate())
    {
        Some(SkipReason::NotCopyable)
    } else {
        None
    }
}

/// Whether its memory is dedicated to a resource, so that no window may be bound to it.
pub(crate) fn is_tied(pool: &Pool, slot: Slot) -> bool {
    pool.block_of(slot).dedicated_to.is_some()
}

/// Whether a copy of its bytes would not be the same thing in another place.
fn is_opaque(pool: &Pool, slot: Slot) -> bool {
    pool.node(slot).kind == Some(ResourceKind::ImageOptimal)
        || pool.has_optimal_image(slot)
        || pool.resources_on(slot).any(|record| {
            matches!(&record.shape, Shape::Buffer(info) if info.usage.as_raw() & OPAQUE_USAGES != 0)
        })
}

fn check_image_copy(image: &ImageInfo, layout: Layout) -> Result<(), SkipReason> {
    use vk::{ImageCreateFlags as Flags, ImageUsageFlags as Usage};
    // No copy takes a subsampled image, a corner-sampled one has levels of other sizes, and a
    // transition spoils depth unless it is told of the sample locations.
    let special = Flags::SUBSAMPLED_EXT
        | Flags::CORNER_SAMPLED_NV
        | Flags::SAMPLE_LOCATIONS_COMPATIBLE_DEPTH_EXT;
    if !can_enter(layout)
        || !image.usage.contains(Usage::TRANSFER_SRC | Usage::TRANSFER_DST)
        || image.flags.intersects(special)
        || image.is_ycbcr()
    {
        return Err(SkipReason::NotCopyable);
    }
    image.is_described_by(layout).then_some(()).ok_or(SkipReason::UnknownLayout)
}

/// What has to go along when an allocation moves.
enum Payload<'a> {
    Bytes,
    /// Only `vkCmdCopyImage` is sure to preserve an image.
    Image(&'a ImageInfo),
    /// An image whose contents may go.
    Nothing,
}

fn payload(pool: &Pool, slot: Slot) -> Result<Payload<'_>, SkipReason> {
    let image = pool.resources_on(slot).find_map(|record| match &record.shape {
        Shape::Image(info) => Some((record, info)),
        Shape::Buffer(_) => None,
    });
    let Some((record, info)) = image else {
        return if is_opaque(pool, slot) { Err(SkipReason::Opaque) } else { Ok(Payload::Bytes) };
    };
    if !record.owns_allocation || pool.is_aliased(slot) {
        return Err(SkipReason::NotCopyable);
    }
    match record.trusted_layout().ok_or(SkipReason::UnknownLayout)? {
        Layout::UNDEFINED => Ok(Payload::Nothing),
        layout => check_image_copy(info, layout).map(|()| Payload::Image(info)),
    }
}

impl Rules {
    pub fn new(options: &DefragmentOptions, device: &Device, is_recorded: bool) -> Result<Self> {
        let families = if is_recorded { device.copying_families() } else { device.own_family() };
        let window = (!families.is_empty()).then(|| device.window_needs(Default::default()));
        let largest_window = window.as_ref().map_or(Ok(0), |_| device.largest_window())?;
        let no_host = options.max_host_bytes == Some(0) || options.max_host_allocations == Some(0);
        Ok(Self {
            allocations: options.allocations.unwrap_or_default().iter().copied().collect(),
            pools: options.pools.unwrap_or_default().to_vec(),
            everywhere: options.allocations.is_none() && options.pools.is_none(),
            prefers_device: options.prefer_device_copies || no_host,
            is_free_to_choose: [
                options.max_host_bytes,
                options.max_host_allocations,
                options.max_device_bytes,
                options.max_device_allocations,
            ]
            .iter()
            .all(|limit| limit.is_none_or(|limit| limit == u64::MAX)),
            families,
            is_recorded,
            window: window.transpose()?.unwrap_or_default(),
            largest_window,
        })
    }

    pub fn is_named(&self, pool: &Pool, slot: Slot) -> bool {
        !self.everywhere
            && (self.pools.contains(&pool.id) || self.allocations.contains(&pool.public_id(slot)))
    }

    pub fn route(&self, pool: &Pool, slot: Slot) -> Result<Route, SkipReason> {
        obstacle(pool, slot).map_or(Ok(()), Err)?;
        self.carrier(pool, slot, pool.properties())
    }

    /// The route into a memory type with other properties, which dedicated memory may take too.
    pub fn route_to(&self, pool: &Pool, slot: Slot, to: Property) -> Result<Route, SkipReason> {
        let is_dedicated = pool.state(slot) == State::Dedicated;
        if is_dedicated { hindrance(pool, slot) } else { obstacle(pool, slot) }
            .map_or(Ok(()), Err)?;
        // We cannot make a twin of the caller's own resource.
        if is_tied(pool, slot) && pool.owner(slot).is_none() {
            return Err(SkipReason::NotCopyable);
        }
        self.carrier(pool, slot, to)
    }

    fn carrier(&self, pool: &Pool, slot: Slot, to: Property) -> Result<Route, SkipReason> {
        let host_can = (pool.properties() & to).contains(Property::HOST_VISIBLE);
        if !self.is_named(pool, slot) {
            if !self.everywhere || pool.owner(slot).is_none() || pool.is_aliased(slot) {
                return Err(SkipReason::NotNamed);
            }
            if !pool.block_of(slot).exports.is_empty() {
                return Err(SkipReason::External);
            }
        }
        match payload(pool, slot)? {
            Payload::Bytes if host_can && !self.prefers_device => {
                match self.spares_host(pool, slot) {
                    true => self.by_device(pool, slot, Payload::Bytes).or(Ok(Route::Host)),
                    false => Ok(Route::Host),
                }
            }
            payload => self.by_device(pool, slot, payload),
        }
    }

    /// Whether the device should copy a buffer that the host could, but slowly.
    fn spares_host(&self, pool: &Pool, slot: Slot) -> bool {
        // Small moves add up: even a sixteenth of a full pool is many bytes.
        let bytes = pool.metadata.size_of(slot).max(pool.metadata.bytes() / 16);
        self.is_free_to_choose && pool.is_slow_to_read(slot, bytes) && pool.owner(slot).is_some()
    }

    fn by_device(&self, pool: &Pool, slot: Slot, payload: Payload) -> Result<Route, SkipReason> {
        let families = &self.families;
        match payload {
            _ if families.is_empty() => Err(SkipReason::NoQueue),
            Payload::Nothing => Ok(Route::Device),
            _ if pool.properties().contains(Property::PROTECTED) => Err(SkipReason::Protected),
            _ if pool.resources_on(slot).any(|record| !families.may_access(&record.shape)) => {
                Err(SkipReason::QueueFamily)
            }
            Payload::Image(info) if !families.can_copy(info) => Err(SkipReason::QueueFamily),
            Payload::Bytes if self.needs_windows(pool, slot) && !self.has_window(pool, slot) => {
                Err(SkipReason::NotCopyable)
            }
            _ => Ok(Route::Device),
        }
    }

    /// False where the resource that the allocation was made for holds all that is to be copied.
    pub fn needs_windows(&self, pool: &Pool, slot: Slot) -> bool {
        let buffer = pool.copyable_buffer(slot, &self.families);
        buffer.is_none_or(|(_, size)| size < pool.metadata.size_of(slot) && !is_tied(pool, slot))
            && !pool.owner(slot).is_some_and(|record| matches!(record.shape, Shape::Image(_)))
    }

    /// Whether the device could copy an allocation at an offset in a block of some size. The driver
    /// may round a window's size up beyond the end of the block.
    pub fn device_reaches(&self, pool: &Pool, slot: Slot, (size, offset): (u64, u64)) -> bool {
        let range = offset..offset + pool.metadata.size_of(slot);
        !self.needs_windows(pool, slot)
            || range.end - self.window.extent(range.clone()).start <= self.largest_window
                && self.window.check((size, pool.memory_type()), range).is_ok()
    }

    /// Whether a window may cover the whole of an allocation.
    pub fn has_window(&self, pool: &Pool, slot: Slot) -> bool {
        let (start, block) = (pool.node(slot).offset, pool.block_of(slot));
        let range = start..start + pool.metadata.size_of(slot);
        !is_tied(pool, slot)
            && range.end - self.window.extent(range.clone()).start <= self.largest_window
            && self.window.check((block.size, pool.memory_type()), range).is_ok()
            && self.is_clear_of_images(pool, slot)
    }

    /// Whether a window over a source or a reservation keeps off its neighbours' images.
    pub fn is_clear_of_images(&self, pool: &Pool, slot: Slot) -> bool {
        let start = pool.node(slot).offset;
        let range = start..start + pool.metadata.size_of(slot);
        !pool.beside_window(slot, range, &self.window).any(|other| {
            pool.node(other).kind == Some(ResourceKind::ImageOptimal)
                || pool.has_optimal_image(other)
        })
    }
}
