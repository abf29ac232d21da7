//! What an allocation has beyond its node. A record exists only while it holds something.

use smallvec::SmallVec;

use super::Pool;
use crate::metadata::{Marks, Slot};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Detail {
    pub name: Option<Box<str>>,
    pub user_data: u64,
    /// The frame of the last touch, if the allocation can become lost.
    pub touched: Option<u64>,
    /// Live `Mapping`s.
    pub views: u32,
    /// Whether a read or a write is under way.
    pub in_transfer: bool,
    /// Whether resources that we do not know of may be bound to it.
    pub aliased: bool,
    /// The buffers and images that we made on it.
    pub resources: SmallVec<[u32; 4]>,
}

impl Pool {
    pub fn detail(&self, slot: Slot) -> Option<&Detail> {
        self.details.get((self.node(slot).detail as usize).wrapping_sub(1))
    }

    pub fn edit<R>(&mut self, slot: Slot, change: impl FnOnce(&mut Detail) -> R) -> R {
        let index = &mut self.metadata.ranges[slot].detail;
        if *index == 0 {
            *index = self.details.insert(Detail::default()) as u32 + 1;
        }
        let key = *index as usize - 1;
        let result = change(&mut self.details[key]);
        if self.details[key] == Detail::default() {
            self.details.remove(key);
            *index = 0;
        }
        result
    }

    pub fn views(&self, slot: Slot) -> u32 {
        self.detail(slot).map_or(0, |detail| detail.views)
    }

    pub fn in_transfer(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.in_transfer)
    }

    /// Whether a move, a read or a write has the contents to itself for the moment.
    pub fn is_being_copied(&self, slot: Slot) -> bool {
        self.has(slot, Marks::COPYING) || self.in_transfer(slot)
    }

    /// Whether the host is using the memory now.
    pub fn is_pinned(&self, slot: Slot) -> bool {
        self.views(slot) > 0 || self.in_transfer(slot)
    }
}
