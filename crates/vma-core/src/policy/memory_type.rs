//! Which memory type suits a request: a pure function of the device's table.

use ash::vk::{self, MemoryPropertyFlags as Property};

use super::MIB;
use crate::flags::{AllocationFlags as Flags, MemoryUsage};

/// Types that serve one purpose, and so are a last resort unless asked for.
const SPECIAL: Property = Property::from_raw(
    Property::LAZILY_ALLOCATED.as_raw()
        | Property::PROTECTED.as_raw()
        | Property::RDMA_CAPABLE_NV.as_raw(),
);
const AMD_COHERENT: Property = Property::from_raw(
    Property::DEVICE_COHERENT_AMD.as_raw() | Property::DEVICE_UNCACHED_AMD.as_raw(),
);

/// A window into video memory that the host can map is a small BAR up to this size.
const SMALL_BAR: u64 = 1024 * MIB;

/// The properties that a request wants.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Wish {
    pub required: Property,
    pub preferred: Property,
    avoided: Property,
    /// The types that come after all others.
    last: u32,
    /// Whether the host is about to fill the memory, so that a stand-in comes before its type.
    pub is_filled: bool,
}

/// How the memory type that is being tried came to be chosen.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Choice {
    pub wish: Wish,
    /// The types that would suit the wish strictly better.
    pub better: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct MemoryTypes {
    properties: Vec<Property>,
    /// The types whose features are enabled.
    usable: u32,
    /// The types in a small BAR.
    small_bar: u32,
    /// For each type that the host cannot map, those that it can and that serve the device as well.
    stand_ins: Vec<u32>,
    integrated: bool,
    /// Whether memory that may be staged is mappable wherever staging would gain nothing.
    stages_sparingly: bool,
    /// The answer of `best` when nothing else is asked: by usage, host-access flags, and whether the
    /// device uses the memory.
    first_choices: [[[u8; 2]; 8]; 16],
}

#[inline(always)]
fn host_access_index(flags: Flags) -> usize {
    (flags.bits() / Flags::HOST_ACCESS_SEQUENTIAL_WRITE.bits()) as usize % 8
}

/// The types whose heap is wholly mappable video memory, beside more that is not.
fn small_bar(types: &[vk::MemoryType], heaps: &[vk::MemoryHeap]) -> u32 {
    let size = |entry: &vk::MemoryType| heaps[entry.heap_index as usize].size;
    let window = Property::DEVICE_LOCAL | Property::HOST_VISIBLE;
    let hidden =
        types.iter().filter(|entry| entry.property_flags & window == Property::DEVICE_LOCAL);
    let video_memory = hidden.map(size).max().unwrap_or(0);
    let is_small_bar = |entry: &vk::MemoryType| {
        let mut siblings = types.iter().filter(|other| other.heap_index == entry.heap_index);
        size(entry) <= SMALL_BAR
            && size(entry) < video_memory
            && siblings.all(|other| other.property_flags.contains(window))
    };
    types.iter().enumerate().map(|(index, entry)| u32::from(is_small_bar(entry)) << index).sum()
}

/// The mappable types that are the same video memory as one that is not. A small BAR is another heap.
fn stand_ins(types: &[vk::MemoryType], hidden: &vk::MemoryType, integrated: bool) -> u32 {
    let window = Property::DEVICE_LOCAL | Property::HOST_VISIBLE;
    if hidden.property_flags & window != Property::DEVICE_LOCAL {
        return 0;
    }
    let with = |access: Property| {
        let flags = hidden.property_flags | Property::HOST_VISIBLE | access;
        let is_same = |entry: &vk::MemoryType| {
            entry.heap_index == hidden.heap_index && entry.property_flags == flags
        };
        types.iter().enumerate().map(|(index, entry)| u32::from(is_same(entry)) << index).sum()
    };
    let (coherent, cached) = (Property::HOST_COHERENT, Property::HOST_CACHED);
    // A device may be slower in what the host caches. Where it has no other, as Apple's, it is not;
    // but across a bus such a type is a copy in the host's memory.
    let kinds = if integrated { &[coherent, coherent | cached, cached][..] } else { &[coherent] };
    kinds.iter().map(|&access| with(access)).find(|&mask| mask != 0).unwrap_or(0)
}

impl MemoryTypes {
    pub fn new(
        types: &[vk::MemoryType],
        heaps: &[vk::MemoryHeap],
        integrated: bool,
        amd_coherent: bool,
        stages_sparingly: bool,
    ) -> Self {
        let properties = types.iter().map(|memory_type| memory_type.property_flags).collect();
        let mut this = Self {
            properties,
            usable: 0,
            small_bar: small_bar(types, heaps),
            stand_ins: types.iter().map(|entry| stand_ins(types, entry, integrated)).collect(),
            integrated,
            stages_sparingly,
            first_choices: [[[u8::MAX; 2]; 8]; 16],
        };
        this.usable = this.matching(|flags| amd_coherent || !flags.intersects(AMD_COHERENT));
        for usage in MemoryUsage::ALL {
            for index in 0..8 {
                let flags =
                    Flags::from_bits_retain(index * Flags::HOST_ACCESS_SEQUENTIAL_WRITE.bits());
                this.first_choices[usage as usize][index as usize] =
                    [false, true].map(|used_by_device| {
                        let none = Property::empty();
                        let wish = this.wish(usage, flags, used_by_device, none, none);
                        this.best(wish, this.candidates(wish, u32::MAX))
                            .map_or(u8::MAX, |best| best as u8)
                    });
            }
        }
        this
    }

    pub fn is_usable(&self, memory_type: u32) -> bool {
        self.usable.checked_shr(memory_type).is_some_and(|bits| bits & 1 == 1)
    }

    pub fn has_stand_ins(&self) -> bool {
        self.stand_ins.iter().any(|&mask| mask != 0)
    }

    /// Whether a type is a mappable form of one that is `hidden` from the host.
    pub fn stands_in(&self, memory_type: u32, hidden: u32) -> bool {
        self.stand_ins[hidden as usize] >> memory_type & 1 == 1
    }

    /// The first choice among all types; beyond the table if there is none.
    #[inline(always)]
    pub fn first_choice(&self, usage: MemoryUsage, flags: Flags, used_by_device: bool) -> u32 {
        self.first_choices[usage as usize][host_access_index(flags)][usize::from(used_by_device)]
            .into()
    }

    fn matching(&self, test: impl Fn(Property) -> bool) -> u32 {
        let bits = self.properties.iter().enumerate();
        bits.fold(0, |mask, (index, &flags)| mask | u32::from(test(flags)) << index)
    }

    /// `used_by_device` is false for a resource that the device only copies to or from.
    pub fn wish(
        &self,
        usage: MemoryUsage,
        flags: Flags,
        used_by_device: bool,
        required: Property,
        preferred: Property,
    ) -> Wish {
        let mut wish = Wish { required, preferred, ..Wish::default() };
        let host_visible = preferred.contains(Property::HOST_VISIBLE);
        match usage {
            MemoryUsage::Unknown => {}
            MemoryUsage::GpuOnly => {
                wish.prefer(!self.integrated || !host_visible, Property::DEVICE_LOCAL)
            }
            MemoryUsage::CpuOnly => {
                wish.required |= Property::HOST_VISIBLE | Property::HOST_COHERENT
            }
            MemoryUsage::CpuToGpu => {
                wish.required |= Property::HOST_VISIBLE;
                wish.prefer(!self.integrated || !host_visible, Property::DEVICE_LOCAL);
            }
            MemoryUsage::GpuToCpu => {
                wish.required |= Property::HOST_VISIBLE;
                wish.preferred |= Property::HOST_CACHED;
            }
            MemoryUsage::CpuCopy => wish.avoided |= Property::DEVICE_LOCAL,
            MemoryUsage::GpuLazilyAllocated => wish.required |= Property::LAZILY_ALLOCATED,
            _ => self.wish_automatically(&mut wish, usage, flags, used_by_device),
        }
        if !(required | preferred).intersects(AMD_COHERENT) {
            wish.avoided |= Property::DEVICE_UNCACHED_AMD;
        }
        // What is never mapped would gain a little speed there, and what must be would lose much.
        let is_for_device = usage == MemoryUsage::GpuOnly || usage.is_auto();
        let is_for_host = flags.intersects(Flags::HOST_ACCESS)
            || (required | preferred).contains(Property::HOST_VISIBLE);
        if is_for_device && !is_for_host {
            wish.last = self.small_bar;
        }
        wish
    }

    fn wish_automatically(
        &self,
        wish: &mut Wish,
        usage: MemoryUsage,
        flags: Flags,
        used_by_device: bool,
    ) {
        let near_device = match usage {
            MemoryUsage::AutoPreferHost => false,
            MemoryUsage::AutoPreferDevice => true,
            _ => used_by_device || !flags.intersects(Flags::HOST_ACCESS),
        };
        let may_stage = flags.contains(Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD);
        // Crossing the bus is slow, so staging wins only for data that the device works on.
        let would_gain = near_device && used_by_device && !self.integrated;
        if flags.contains(Flags::HOST_ACCESS_RANDOM) {
            wish.preferred |= Property::HOST_CACHED;
            let staged = may_stage && would_gain;
            wish.prefer(staged, Property::DEVICE_LOCAL);
            wish.prefer(may_stage && !staged, Property::HOST_VISIBLE);
        } else {
            if flags.contains(Flags::HOST_ACCESS_SEQUENTIAL_WRITE) {
                wish.avoided |= Property::HOST_CACHED;
                wish.prefer(may_stage, Property::HOST_VISIBLE);
            }
            *(if near_device { &mut wish.preferred } else { &mut wish.avoided }) |=
                Property::DEVICE_LOCAL;
        }
        if may_stage && !would_gain && self.stages_sparingly {
            wish.last = self.matching(|flags| !flags.contains(Property::HOST_VISIBLE));
        }
        if flags.intersects(Flags::HOST_ACCESS) && !may_stage {
            wish.required |= Property::HOST_VISIBLE;
        }
    }

    /// The types among `allowed` that may serve the wish.
    pub fn candidates(&self, wish: Wish, allowed: u32) -> u32 {
        let suitable = allowed & self.usable & self.matching(|flags| flags.contains(wish.required));
        let unasked = SPECIAL & !(wish.required | wish.preferred);
        let ordinary = suitable & self.matching(|flags| !flags.intersects(unasked));
        if ordinary != 0 { ordinary } else { suitable }
    }

    /// The candidate that misses the fewest preferences; the driver's order breaks ties.
    pub fn best(&self, wish: Wish, candidates: u32) -> Option<u32> {
        let types = (0..self.properties.len() as u32).filter(|index| candidates >> index & 1 == 1);
        let best = types.min_by_key(|&index| self.cost(wish, index))?;
        let mappable = if wish.is_filled { self.stand_ins[best as usize] & candidates } else { 0 };
        Some(if mappable == 0 { best } else { mappable.trailing_zeros() })
    }

    /// The choice of one type, after the `others` were passed over.
    #[inline]
    pub fn choice(&self, wish: Wish, chosen: u32, others: u32) -> Choice {
        let others = others & !(1 << chosen);
        let types =
            (0..u32::BITS - others.leading_zeros()).filter(|index| others >> index & 1 == 1);
        let better = types.filter(|&index| self.cost(wish, index) < self.cost(wish, chosen));
        Choice { wish, better: better.map(|index| 1 << index).sum() }
    }

    /// How badly a type suits a wish.
    fn cost(&self, wish: Wish, index: u32) -> (u32, u32) {
        let flags = self.properties[index as usize];
        let misses = (wish.preferred & !flags).as_raw().count_ones()
            + (wish.avoided & flags).as_raw().count_ones();
        (wish.last >> index & 1, misses)
    }
}

impl Wish {
    pub fn names(&self, property: Property) -> bool {
        (self.required | self.preferred).contains(property)
    }

    fn prefer(&mut self, condition: bool, property: Property) {
        if condition {
            self.preferred |= property;
        }
    }
}
