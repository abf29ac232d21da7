//! What an allocation has beyond its node. A record exists only while it holds something.

use std::ffi::CStr;

use ash::vk::MemoryPropertyFlags;
use smallvec::{SmallVec, smallvec};

use super::Pool;
use super::packed::{Access, EXTRA_LIMIT, Extra, PackedState};
use crate::metadata::Slot;
use crate::options::AllocationOptions;
use crate::relocate::Names;
use crate::residency::Spill;

/// What keeps an allocation in its place, even once it has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pin {
    /// A live `Mapping`.
    View,
    /// A read or a write that is under way, and has the contents to itself.
    Transfer,
    /// A call of a batch that has not finished.
    Batch,
    /// A retirement, of it or of an alias, that is not yet due.
    Retired,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Detail {
    pub name: Option<Box<str>>,
    /// The name's own bytes, where it was not given as UTF-8. They keep their address.
    pub raw_name: Option<Box<CStr>>,
    pub user_data: u64,
    /// See [`Record::Usage`].
    pub usage: u64,
    /// The frame of the last touch, if the allocation can become lost.
    pub touched: Option<u64>,
    /// Whether its owner has freed it, and only a move or a pin keeps it.
    pub is_freed: bool,
    /// By [`Pin`], how many there are.
    pub pins: [u32; 4],
    /// Counted maps, which make it persistent, and whether it would not be so without them.
    pub maps: u32,
    pub is_held_by_maps: bool,

    /// Whether resources that we do not know of may be bound to it.
    pub aliased: bool,
    /// Whether an image of the caller's, which may be optimal, has been put on it.
    pub has_foreign_image: bool,
    /// Whether something bound to it suits its present offset only by chance.
    pub is_anchored: bool,
    /// See [`Pool::padding`].
    pub padding: Vec<u8>,
    /// Set while it is in a worse memory type than it asked for.
    pub spill: Option<Box<Spill>>,
    /// Set once it has migrated from another pool.
    pub names: Option<Box<Names>>,
    /// The buffers and images that we made on it.
    pub resources: SmallVec<[u32; 4]>,
}

impl Pool {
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
    /// many and uncached, and its owner has not asked to reach them directly.
    pub fn is_slow_to_read(&self, slot: Slot, size: u64) -> bool {
        // At the reported 240 MB/s, reading this much takes about as long as a submission.
        const BULK: u64 = 16 << 10;
        size >= BULK
            && !self.properties().contains(MemoryPropertyFlags::HOST_CACHED)
            && !self.packed(slot).is_direct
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
            Extra::Usage(bits) => {
                self.details.insert(Detail { usage: bits.into(), ..Detail::default() })
            }
            Extra::Owner(owner) => {
                self.details.insert(Detail { resources: smallvec![owner], ..Detail::default() })
            }
        };
        let result = change(&mut self.details[key]);
        let mut extra = Extra::Detail(key as u32);
        if self.details[key] == Detail::default() {
            self.details.remove(key);
            extra = Extra::None;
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
        self.edit(slot, |detail| detail.usage = usage);
    }

    /// The usage of the resource that an allocation was made for, or else 0.
    pub fn usage(&self, slot: Slot) -> u64 {
        match (self.owner(slot), self.packed(slot).extra) {
            (Some(owner), _) => owner.shape.usage(),
            (_, Extra::Usage(bits)) => bits.into(),
            _ => self.detail(slot).map_or(0, |detail| detail.usage),
        }
    }

    pub fn is_freed(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.is_freed)
    }

    /// Whether a caller has it to free: it is neither freed already nor a move's destination.
    pub fn is_owned(&self, slot: Slot) -> bool {
        !self.state(slot).is_destination() && !self.is_freed(slot)
    }

    /// Whether a move, a read or a write has the contents to itself for the moment.
    pub fn is_being_copied(&self, slot: Slot) -> bool {
        self.state(slot).is_being_copied() || self.has_pin(slot, Pin::Transfer)
    }

    pub fn pins(&self, slot: Slot, pin: Pin) -> u32 {
        self.detail(slot).map_or(0, |detail| detail.pins[pin as usize])
    }

    pub fn has_pin(&self, slot: Slot, pin: Pin) -> bool {
        self.pins(slot, pin) > 0
    }

    pub fn is_pinned(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.pins != [0; 4])
    }
}
