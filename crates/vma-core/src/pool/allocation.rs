//! Reading and changing what is known of an allocation beyond its place.

use ash::vk::MemoryPropertyFlags;
use smallvec::smallvec;

use super::Pool;
use super::detail::{Detail, Labels, Pin};
use super::packed::{Access, EXTRA_LIMIT, Extra, PackedState};
use super::records::ResourceRecord;
use crate::handles::{AllocationId, Object};
use crate::metadata::Slot;
use crate::options::AllocationOptions;
use crate::policy::residency::default_priority;

/// What an id names: an allocation, or a resource on one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub slot: Slot,
    pub resource: Option<u32>,
}

impl Pool {
    /// What a local id names, if that is still here.
    #[inline]
    pub fn find(&self, id: Object) -> Option<Found> {
        match id {
            Object::Allocation(id) => {
                self.has(id).then_some(Found { slot: id.slot, resource: None })
            }
            Object::Resource(id) => {
                let record = self
                    .resources
                    .find(id)
                    .filter(|record| self.is(id.pool) && !record.is_destroyed)?;
                (!self.is_freed(record.slot))
                    .then_some(Found { slot: record.slot, resource: Some(id.key) })
            }
        }
    }

    /// The key of what was found, if that is a resource which does not own its allocation.
    pub fn alias(&self, found: Found) -> Option<u32> {
        found.resource.filter(|&key| !self.resources[key as usize].owns_allocation)
    }

    /// The id by which callers know an allocation.
    pub fn public_id(&self, slot: Slot) -> AllocationId {
        let public = self.detail(slot).and_then(|detail| detail.public_id.as_ref());
        public.map_or_else(|| self.id_of(slot), |public| public.0)
    }
    #[inline(always)]
    pub(crate) fn packed(&self, slot: Slot) -> PackedState {
        PackedState::unpack(self.node(slot).packed)
    }

    #[inline(always)]
    pub(crate) fn set_packed(&mut self, slot: Slot, packed: PackedState) {
        self.metadata.ranges[slot].packed = packed.pack();
    }

    pub fn access(&self, slot: Slot) -> Access {
        self.packed(slot).access
    }

    pub(crate) fn set_access(&mut self, slot: Slot, access: Access) {
        self.set_packed(slot, PackedState { access, ..self.packed(slot) });
    }

    /// For an allocation that has just been placed and has no record yet.
    #[inline(always)]
    pub(crate) fn set_first_access(&mut self, slot: Slot, options: &AllocationOptions) {
        self.set_packed(slot, PackedState::first(options));
    }

    /// Whether the device should copy `size` bytes of it rather than the host read them: they are
    /// many and uncached, and its owner has not asked to reach them directly. Or the owner counts
    /// on staging, and so has made no barrier to the host.
    pub fn is_slow_to_read(&self, slot: Slot, size: u64) -> bool {
        // At the reported 240 MB/s, reading this much takes about as long as a submission.
        const BULK: u64 = 16 << 10;
        let is_slow = size >= BULK
            && !self.properties().contains(MemoryPropertyFlags::HOST_CACHED)
            && !self.packed(slot).is_direct;
        is_slow || self.owner(slot).is_some_and(|owner| owner.events.is_staged)
    }

    pub fn detail(&self, slot: Slot) -> Option<&Detail> {
        match self.packed(slot).extra {
            Extra::Detail(key) => self.details.get(key as usize),
            _ => None,
        }
    }

    pub fn edit<R>(&mut self, slot: Slot, change: impl FnOnce(&mut Detail) -> R) -> R {
        let packed = self.packed(slot);
        let key = match packed.extra {
            Extra::Detail(key) => key as usize,
            Extra::None => self.details.insert(Detail::default()),
            Extra::Usage(bits) => self.details.insert(Detail {
                labels: Labels { usage: bits.into(), ..Labels::default() },
                ..Detail::default()
            }),
            Extra::Owner(owner) => {
                self.details.insert(Detail { resources: smallvec![owner], ..Detail::default() })
            }
        };
        let result = change(&mut self.details[key]);
        let detail = &self.details[key];
        let extra = match detail.resources[..] {
            _ if detail.is_needed() => Extra::Detail(key as u32),
            [] => Extra::None,
            [owner] if self.resources[owner as usize].owns_allocation => Extra::Owner(owner),
            _ => Extra::Detail(key as u32),
        };
        if !matches!(extra, Extra::Detail(_)) {
            self.details.remove(key);
        }
        self.set_packed(slot, PackedState { extra, ..packed });
        result
    }

    /// Notes the usage of the caller's resource, which the allocation has just been made for.
    #[inline(always)]
    pub fn note_usage(&mut self, slot: Slot, usage: u64) {
        match self.packed(slot) {
            packed @ PackedState { extra: Extra::None, .. } if usage < EXTRA_LIMIT => {
                self.set_packed(slot, PackedState { extra: Extra::Usage(usage as u32), ..packed });
            }
            _ => self.detail_usage(slot, usage),
        }
    }

    #[inline(never)]
    fn detail_usage(&mut self, slot: Slot, usage: u64) {
        self.edit(slot, |detail| detail.labels.usage = usage);
    }

    /// The usage of the resource that an allocation was made for, or else 0.
    pub fn usage(&self, slot: Slot) -> u64 {
        match (self.owner(slot), self.packed(slot).extra) {
            (Some(owner), _) => owner.shape.usage(),
            (_, Extra::Usage(bits)) => bits.into(),
            _ => self.detail(slot).map_or(0, |detail| detail.labels.usage),
        }
    }

    pub fn is_freed(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.is_freed)
    }

    /// Whether a caller has it to free: it is neither freed already nor a move's destination.
    pub fn is_owned(&self, slot: Slot) -> bool {
        !self.motion(slot).is_destination() && !self.is_freed(slot)
    }

    /// Whether a move, a read or a write has the contents to itself for the moment.
    pub fn is_being_copied(&self, slot: Slot) -> bool {
        self.motion(slot).is_being_copied() || self.has_pin(slot, Pin::Transfer)
    }

    pub fn pins(&self, slot: Slot, pin: Pin) -> u32 {
        self.detail(slot).map_or(0, |detail| detail.pins[pin as usize])
    }

    pub fn has_pin(&self, slot: Slot, pin: Pin) -> bool {
        self.pins(slot, pin) > 0
    }

    pub fn is_pinned(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.pins != [0; 6])
    }

    pub fn is_in_open_batch(&self, slot: Slot) -> bool {
        self.pins(slot, Pin::Batch) > self.pins(slot, Pin::Submitted)
    }

    /// Whether it has been freed, and waits in the retirement queue for more than a batch.
    pub fn awaits_due(&self, slot: Slot) -> bool {
        self.is_freed(slot)
            && (self.has_pin(slot, Pin::Retired) || self.has_pin(slot, Pin::Replaced))
    }

    /// What the caller has said of moving it.
    pub fn stated_movable(&self, slot: Slot) -> Option<bool> {
        self.detail(slot).and_then(|detail| detail.labels.movable)
    }

    /// Whether the caller has allowed moves, or has done nothing that we must assume to forbid them.
    pub fn is_movable(&self, slot: Slot) -> bool {
        let is_relied_on =
            |record: &ResourceRecord| record.events.has_address || record.is_concurrent();
        self.stated_movable(slot).unwrap_or_else(|| !self.owner(slot).is_some_and(is_relied_on))
    }

    pub fn priority(&self, slot: Slot) -> f32 {
        let stated = self.detail(slot).and_then(|detail| detail.labels.priority);
        stated.unwrap_or_else(|| {
            default_priority(self.owner(slot).is_some_and(ResourceRecord::is_target))
        })
    }
}
