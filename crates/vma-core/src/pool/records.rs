//! The records of the buffers and images that the allocator made in one pool.

use std::ops::{Index, IndexMut};

use ash::vk;

use crate::device::{Handle, Shape};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::ResourceId;
use crate::metadata::{NIL, Slot};
use crate::options::AllocationOptions;

/// What a resource's options asked of its memory, for when it needs other memory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Intent {
    pub flags: Flags,
    pub memory_usage: MemoryUsage,
    pub required: vk::MemoryPropertyFlags,
    pub preferred: vk::MemoryPropertyFlags,
    pub memory_type_bits: u32,
}

impl Intent {
    #[inline(always)]
    pub fn of(options: &AllocationOptions) -> Self {
        let AllocationOptions {
            flags, memory_usage, required, preferred, memory_type_bits, ..
        } = *options;
        Self { flags, memory_usage, required, preferred, memory_type_bits }
    }
}

/// What a resource is to its allocation.
#[derive(Clone, Copy)]
pub(crate) enum Relation<'a> {
    /// The allocation was made for it, with these options.
    Owner(&'a AllocationOptions<'a>),
    /// It lies at this offset.
    Alias(u64),
}

/// What has happened to a resource.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Events {
    /// How many handles it has had before this one.
    pub generation: u32,
    /// One more than the frame of its last touch.
    pub touched: u64,
    /// The submission that copies it here, until the host has waited for that.
    pub pending_copy: u64,
    /// Whether its device address has been asked for.
    pub has_address: bool,
    /// Whether reads and writes go through the queue even in host-visible memory, since its owner
    /// may count on their coming after all earlier work.
    pub is_staged: bool,
}

/// In this order, so that destroying a resource reads one cache line of it.
#[derive(Clone, Debug)]
#[repr(C)]
pub(crate) struct ResourceRecord {
    pub handle: Handle,
    pub slot: Slot,
    pub serial: u32,
    pub key: u32,
    /// Whether the allocation was made for it, and ends with it.
    pub owns_allocation: bool,
    /// False until a resource made with `DONT_BIND` is bound through us.
    pub is_bound: bool,
    /// Whether the caller has stated a layout, and so keeps it true.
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
    pub intent: Intent,
    /// An image's layout, as the caller last stated it or a transfer left it.
    pub layout: Option<vk::ImageLayout>,
    /// Within the allocation.
    pub offset: u64,
    pub events: Events,
    pub shape: Shape,
}

impl ResourceRecord {
    pub fn note_new_handle(&mut self) {
        self.events.generation = self.events.generation.wrapping_add(1);
    }

    /// The layout that an image can be relied on to be in at any time. A render pass changes an
    /// attachment's as a matter of course, so there what a transfer left does not count.
    pub fn trusted_layout(&self) -> Option<vk::ImageLayout> {
        use vk::ImageUsageFlags as Usage;
        let plain = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED | Usage::STORAGE;
        let is_plain = matches!(&self.shape, Shape::Image(info) if plain.contains(info.usage));
        self.layout.filter(|_| self.is_layout_stated || is_plain)
    }

    /// Whether the device draws or computes into it.
    pub fn is_target(&self) -> bool {
        use vk::ImageUsageFlags as Usage;
        let targets = Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::STORAGE;
        matches!(&self.shape, Shape::Image(info) if info.usage.intersects(targets))
    }

    pub fn is_concurrent(&self) -> bool {
        match &self.shape {
            Shape::Buffer(info) => !info.queue_families.is_empty(),
            Shape::Image(info) => !info.queue_families.is_empty(),
        }
    }

    /// 0 for an image.
    pub fn buffer_size(&self) -> u64 {
        if let Shape::Buffer(info) = &self.shape { info.size } else { 0 }
    }

    /// Makes a twin the resource that `old` was.
    pub fn take_over(&mut self, old: &Self, public_id: ResourceId) {
        (self.public_id, self.is_destroyed) = (Some(public_id), false);
        (self.owns_allocation, self.layout) = (old.owns_allocation, old.layout);
        (self.is_layout_stated, self.intent, self.events) =
            (old.is_layout_stated, old.intent, old.events);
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
    pub fn last_serial(&self) -> u32 {
        self.serial
    }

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
            intent: Intent::default(),
            events: Events::default(),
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
