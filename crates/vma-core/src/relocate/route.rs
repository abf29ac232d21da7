//! Whether an allocation may move, and who would copy it.

use std::ops::Range;

use ash::vk::{self, ImageLayout as Layout, MemoryPropertyFlags as Property};

use super::skip_reason::SkipReason;
use crate::allocator::Shared;
use crate::device::{Families, ImageInfo, Shape, WindowNeeds, can_enter};
use crate::error::Result;
use crate::metadata::{Motion, ResourceKind, Slot};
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

/// Who may copy for the caller, and what they can reach.
#[derive(Debug)]
pub(crate) struct Copiers {
    /// Who may come to run the device's copies; none without a queue or a command buffer.
    pub families: Families,
    pub preference: Preference,
    window: WindowNeeds,
    largest_window: u64,
}

/// Who copies what both the host and the device could.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Preference {
    Host,
    /// The host, unless it would be slow.
    Faster,
    Device,
}

/// What keeps an allocation in place, whoever copies. Dedicated memory can only leave its pool.
pub(crate) fn obstacle(pool: &Pool, slot: Slot, leaves_pool: bool) -> Option<SkipReason> {
    if pool.is_lost(slot) {
        Some(SkipReason::Lost)
    } else if pool.is_dedicated(slot) && !leaves_pool {
        Some(SkipReason::Dedicated)
    } else if pool.motion(slot) != Motion::Idle || pool.is_freed(slot) {
        Some(SkipReason::Busy)
    } else if pool.stated_movable(slot) == Some(false) {
        Some(SkipReason::NotMovable)
    } else if pool.is_pinned(slot) {
        Some(SkipReason::Pinned)
    } else {
        (!has_twins(pool, slot)).then_some(SkipReason::NotCopyable)
    }
}

/// Whether all that is bound to an allocation could be made again elsewhere.
pub(super) fn has_twins(pool: &Pool, slot: Slot) -> bool {
    pool.may_move_to(slot, 0)
        && pool.resources_on(slot).all(|record| record.is_bound && record.shape.can_recreate())
        && (pool.owner(slot).is_some() || !is_tied(pool, slot))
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
    use vk::ImageCreateFlags as Flags;
    // No copy takes a subsampled image, a corner-sampled one has levels of other sizes, and a
    // transition spoils depth unless it is told of the sample locations.
    let special = Flags::SUBSAMPLED_EXT
        | Flags::CORNER_SAMPLED_NV
        | Flags::SAMPLE_LOCATIONS_COMPATIBLE_DEPTH_EXT;
    if !can_enter(layout)
        || !image.has_transfer_usages()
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

fn is_slow_for_host(pool: &Pool, slot: Slot) -> bool {
    // Small moves add up: even a sixteenth of a full pool is many bytes.
    let bytes = pool.metadata.size_of(slot).max(pool.metadata.bytes() / 16);
    pool.is_slow_to_read(slot, bytes) && pool.owner(slot).is_some()
}

impl Copiers {
    pub fn new(shared: &Shared, families: Families, preference: Preference) -> Result<Self> {
        let device = &shared.heaps.device;
        let (window, largest_window) = match shared.window_limits.get() {
            _ if families.is_empty() => Default::default(),
            Some(&limits) => limits,
            None => {
                let limits = (device.window_needs(Default::default())?, device.largest_window()?);
                *shared.window_limits.get_or_init(|| limits)
            }
        };
        Ok(Self { families, preference, window, largest_window })
    }

    /// Who would copy an allocation into a memory type with these properties.
    pub fn route(&self, pool: &Pool, slot: Slot, to: Property) -> Result<Route, SkipReason> {
        let host_can = (pool.properties() & to).contains(Property::HOST_VISIBLE);
        match (payload(pool, slot)?, self.preference) {
            (Payload::Bytes, Preference::Faster) if host_can && is_slow_for_host(pool, slot) => {
                self.by_device(pool, slot, Payload::Bytes).or(Ok(Route::Host))
            }
            (Payload::Bytes, Preference::Host | Preference::Faster) if host_can => Ok(Route::Host),
            (payload, _) => self.by_device(pool, slot, payload),
        }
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

    /// Whether the device could copy an allocation at an offset in a block of some size.
    pub fn device_reaches(&self, pool: &Pool, slot: Slot, (size, offset): (u64, u64)) -> bool {
        !self.needs_windows(pool, slot)
            || self.window_fits(pool, offset..offset + pool.metadata.size_of(slot), size)
    }

    /// Whether a window may cover the whole of an allocation, and keep off its neighbours' images.
    pub fn has_window(&self, pool: &Pool, slot: Slot) -> bool {
        let start = pool.node(slot).offset;
        let range = start..start + pool.metadata.size_of(slot);
        let has_image = |other| {
            pool.node(other).kind == Some(ResourceKind::ImageOptimal)
                || pool.has_optimal_image(other)
        };
        !is_tied(pool, slot)
            && self.window_fits(pool, range.clone(), pool.block_of(slot).size)
            && !pool.beside_window(slot, range, &self.window).any(has_image)
    }

    /// The driver may round a window's size up beyond the end of the block.
    fn window_fits(&self, pool: &Pool, range: Range<u64>, block_size: u64) -> bool {
        range.end - self.window.extent(range.clone()).start <= self.largest_window
            && self.window.check((block_size, pool.memory_type()), range).is_ok()
    }
}
