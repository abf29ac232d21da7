//! The records of the buffers and images that the allocator made in one pool.

use std::ops::{Index, IndexMut};

use ash::vk;

use crate::device::{Handle, Shape};
use crate::handles::ResourceId;
use crate::metadata::{NIL, Slot};

#[derive(Debug)]
pub(crate) struct ResourceRecord {
    pub handle: Handle,
    pub shape: Shape,
    pub slot: Slot,
    /// Within the allocation.
    pub offset: u64,
    /// Whether the allocation was made for it, and ends with it.
    pub owns_allocation: bool,
    /// False until a resource made with `DONT_BIND` is bound through us.
    pub is_bound: bool,
    /// An image's layout, as the caller last stated it or a transfer left it.
    pub layout: Option<vk::ImageLayout>,
    /// Whether the caller has stated one, and so keeps it true.
    pub is_layout_stated: bool,
    /// Whether it is no caller's, or no longer, and so has no id.
    pub is_destroyed: bool,
    /// The pins that name it.
    pub pins: u32,
    /// Its place in its allocation's list.
    pub index: u32,
    /// The key of its twin at the destination of a move.
    pub twin: Option<u32>,
    /// Set once it has come from another pool.
    pub public_id: Option<ResourceId>,
    pub key: u32,
    pub serial: u32,
}

impl ResourceRecord {
    /// The layout that an image can be relied on to be in at any time. A render pass changes an
    /// attachment's as a matter of course, so there what a transfer left does not count.
    pub fn trusted_layout(&self) -> Option<vk::ImageLayout> {
        use vk::ImageUsageFlags as Usage;
        let plain = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED | Usage::STORAGE;
        let is_plain = matches!(&self.shape, Shape::Image(info) if plain.contains(info.usage));
        self.layout.filter(|_| self.is_layout_stated || is_plain)
    }

    /// Makes a twin in another pool the resource that `old` was.
    pub fn take_over(&mut self, old: &Self, public_id: ResourceId) {
        (self.public_id, self.is_destroyed) = (Some(public_id), false);
        (self.owns_allocation, self.layout) = (old.owns_allocation, old.layout);
        self.is_layout_stated = old.is_layout_stated;
    }
}

/// A table whose entries are overwritten in place and never moved out: they are too large to copy
/// about, as a slab would.
#[derive(Default)]
pub(crate) struct Resources {
    all: Vec<ResourceRecord>,
    /// The keys of the entries that are left over.
    vacant: Vec<u32>,
    /// Numbers them, since their keys are reused.
    serial: u32,
}

/// The slot of an entry that is left over.
const VACANT: Slot = NIL;

impl Index<usize> for Resources {
    type Output = ResourceRecord;

    fn index(&self, key: usize) -> &ResourceRecord {
        &self.all[key]
    }
}

impl IndexMut<usize> for Resources {
    fn index_mut(&mut self, key: usize) -> &mut ResourceRecord {
        &mut self.all[key]
    }
}

impl Resources {
    pub(crate) fn keys(&self) -> Vec<u32> {
        self.all.iter().filter(|record| record.slot != VACANT).map(|record| record.key).collect()
    }

    #[inline(always)]
    pub fn find(&self, id: ResourceId) -> Option<&ResourceRecord> {
        self.all
            .get(id.key as usize)
            .filter(|record| (record.serial == id.serial) & (record.slot != VACANT))
    }

    #[inline(always)]
    pub fn take_vacant(&mut self) -> &mut ResourceRecord {
        self.serial = self.serial.wrapping_add(1);
        let key = self.vacant.pop().unwrap_or_else(|| self.extend());
        let record = &mut self.all[key as usize];
        (record.key, record.serial) = (key, self.serial);
        record
    }

    /// Adds a vacant entry.
    fn extend(&mut self) -> u32 {
        self.all.push(ResourceRecord {
            handle: Handle::Buffer(vk::Buffer::null()),
            shape: Shape::Buffer(Default::default()),
            slot: VACANT,
            offset: 0,
            owns_allocation: false,
            is_bound: false,
            layout: None,
            is_layout_stated: false,
            is_destroyed: false,
            pins: 0,
            index: 0,
            twin: None,
            public_id: None,
            key: 0,
            serial: 0,
        });
        self.all.len() as u32 - 1
    }

    #[inline(always)]
    pub fn remove(&mut self, key: u32) {
        self.all[key as usize].slot = VACANT;
        self.vacant.push(key);
    }

    pub fn swap_handles(&mut self, one: u32, other: u32) {
        if let Ok([one, other]) = self.all.get_disjoint_mut([one as usize, other as usize]) {
            std::mem::swap(&mut one.handle, &mut other.handle);
            std::mem::swap(&mut one.shape, &mut other.shape);
        }
    }
}
