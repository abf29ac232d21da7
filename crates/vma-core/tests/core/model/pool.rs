//! A pool beside its model. The model learns of memory objects only from the observer.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};

use vma_core::ash::vk::{self, MemoryPropertyFlags as Property};
use vma_core::{
    Algorithm, AllocationFlags as Flags, AllocationId, AllocationOptions, Allocator,
    AllocatorOptions, BufferInfo, Device, Error, Event, Mapping, MemoryUsage, PoolId, PoolOptions,
    Requirements, ResourceId, ResourceKind,
};
use vma_sim::{Profile, Simulator};

use super::operation::{Ask, Operation};
use super::space::{Extent, Space, check_statistics};

const FRAMES_IN_USE: u64 = 1;
/// With more allocations than this, eviction need not find the very cheapest.
const SMALL_POOL: usize = 40;
/// A preset and one of its memory types: device-only, coherent, and not coherent.
pub const MEMORIES: [(&str, u32); 3] = [("discrete", 0), ("discrete", 1), ("mobile", 2)];

/// Bytes that differ for each seed.
pub fn pattern(seed: usize, size: u64) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let byte = |index: u64| ((index * index).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        (1..(1 << 20) + 4096).map(byte).collect()
    });
    &NOISE[seed % 4093..][..size as usize]
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub algorithm: Algorithm,
    pub margin: u64,
    pub evicts: bool,
    /// The custom pool's limit; `None` for the default pool.
    pub max_blocks: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub id: AllocationId,
    pub buffer: Option<ResourceId>,
    pub memory: vk::DeviceMemory,
    pub extent: Extent,
    pub seed: usize,
    pub touched: Option<u64>,
    pub is_mapped: bool,
    pub is_dedicated: bool,
}

/// How often a run reached the rarer paths.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub refusals: usize,
    pub evictions: usize,
    pub moves: usize,
}

pub(super) struct Run {
    pub allocator: Allocator,
    pub pool: Option<PoolId>,
    pub setup: Setup,
    pub block_size: u64,
    memory_type: u32,
    pub objects: Arc<Mutex<BTreeMap<vk::DeviceMemory, u64>>>,
    pub live: Vec<Entry>,
    /// Places that an open pass holds.
    pub held: Vec<Entry>,
    lost: Vec<AllocationId>,
    pub view: Option<(AllocationId, Mapping)>,
    seed: usize,
    pub tally: Tally,
}

impl Run {
    fn new(device: &Device, memory_type: u32, setup: Setup) -> Self {
        let page = device.properties().limits.buffer_image_granularity;
        let block_size = (page * 12).max(48 << 10);
        let objects = Arc::new(Mutex::new(BTreeMap::new()));
        let seen = objects.clone();
        let observer = move |event| match event {
            Event::Allocated { memory, memory_type: of, size } if of == memory_type => {
                assert_eq!(seen.lock().unwrap().insert(memory, size), None)
            }
            Event::Freed { memory, memory_type: of, size } if of == memory_type => {
                assert_eq!(seen.lock().unwrap().remove(&memory), Some(size))
            }
            _ => {}
        };
        let options = AllocatorOptions::default()
            .preferred_block_size(block_size)
            .keep_empty_blocks(1)
            .frames_in_use(FRAMES_IN_USE)
            .debug_margin(setup.margin)
            .detect_corruption(setup.margin > 0)
            .debug_fill(setup.margin > 0)
            .observer(Arc::new(observer));
        let allocator = Allocator::new(device, options).unwrap();
        let pool = setup.max_blocks.map(|most| {
            let options = PoolOptions::new(memory_type).algorithm(setup.algorithm);
            allocator.create_pool(options.block_size(block_size).max_blocks(most)).unwrap()
        });
        let (live, held, lost, tally) = Default::default();
        Self {
            allocator,
            pool,
            setup,
            block_size,
            memory_type,
            objects,
            live,
            held,
            lost,
            view: None,
            seed: 0,
            tally,
        }
    }

    fn has(&self, property: Property) -> bool {
        let types = &self.allocator.device().properties().memory_types;
        types[self.memory_type as usize].property_flags.contains(property)
    }

    fn space(&self, memory: vk::DeviceMemory, size: u64) -> Space {
        let inside = || self.live.iter().chain(&self.held).filter(|entry| entry.memory == memory);
        let margin = if inside().any(|entry| entry.is_dedicated) { 0 } else { self.setup.margin };
        let granularity = self.allocator.device().properties().limits.buffer_image_granularity;
        Space { algorithm: self.setup.algorithm, granularity, margin, size, extents: Vec::new() }
            .holding(inside().map(|entry| entry.extent))
    }

    fn spaces(&self) -> Vec<Space> {
        let objects = self.objects.lock().unwrap();
        objects.iter().map(|(&memory, &size)| self.space(memory, size)).collect()
    }

    pub fn check(&self) {
        let spaces = self.spaces();
        spaces.iter().for_each(Space::check);
        check_statistics(
            &spaces,
            self.allocator.statistics().memory_types[self.memory_type as usize],
        );
    }

    fn check_entry(&self, entry: &Entry) {
        let info = self.allocator.allocation_info(entry.id).unwrap();
        let place = info.allocation;
        assert_eq!(
            (place.memory, place.offset, place.size),
            (entry.memory, entry.extent.offset, entry.extent.size)
        );
        let (expected, mut bytes) = (pattern(entry.seed, place.size), vec![0; place.size as usize]);
        self.allocator.read(entry.id, 0, &mut bytes).unwrap();
        assert!(bytes == expected, "the contents of {entry:?} changed");
        assert_eq!(info.mapped().is_some(), entry.is_mapped && self.has(Property::HOST_VISIBLE));
        if let Some(address) = info.mapped() {
            // SAFETY: the allocation is mapped, and nothing writes to it meanwhile.
            let seen = unsafe { std::slice::from_raw_parts(address.as_ptr(), bytes.len()) };
            assert!(seen == expected);
        }
        if let Some(buffer) = entry.buffer {
            assert_eq!(self.allocator.buffer(buffer).unwrap().allocation, place);
        }
    }

    pub fn check_contents(&self) {
        self.live.iter().for_each(|entry| self.check_entry(entry));
        self.allocator.validate().unwrap();
        if self.setup.margin > 0 {
            self.allocator.check_corruption().unwrap();
        }
    }

    pub fn is_pinned(&self, id: AllocationId) -> bool {
        self.view.as_ref().is_some_and(|view| view.0 == id)
    }

    fn may_evict(&self, entry: &Entry) -> bool {
        let now = self.allocator.frame_index();
        entry.touched.is_some_and(|frame| frame + FRAMES_IN_USE < now) && !self.is_pinned(entry.id)
    }

    fn cheapest_eviction(&self, wanted: Extent) -> Option<u64> {
        let objects = self.objects.lock().unwrap();
        let in_block = |(&memory, &size)| {
            let old =
                self.live.iter().filter(|entry| entry.memory == memory && self.may_evict(entry));
            let offsets: Vec<_> = old.map(|entry| entry.extent.offset).collect();
            let space = self.space(memory, size);
            // A linear block is sure to be of use only when all of it can go, and has no upper stack.
            let is_stuck = space.algorithm == Algorithm::Linear
                && (offsets.len() < space.extents.len() || self.setup.max_blocks == Some(1));
            space.cheapest_eviction(wanted, |offset| !is_stuck && offsets.contains(&offset))
        };
        objects.iter().filter_map(in_block).min()
    }

    fn lost_entries(&self) -> Vec<Entry> {
        let is_lost = |entry: &&Entry| self.allocator.allocation_info(entry.id).unwrap().is_lost;
        self.live.iter().filter(is_lost).copied().collect()
    }

    fn bury(&mut self, victims: &[Entry]) {
        for victim in victims {
            assert!(self.may_evict(victim), "{victim:?} was evicted while in use");
            self.live.retain(|entry| entry.id != victim.id);
            self.lost.push(victim.id);
        }
        self.tally.evictions += victims.len();
    }

    pub fn options(&self, flags: Flags) -> AllocationOptions<'static> {
        let mut options = AllocationOptions::default().memory_usage(MemoryUsage::Unknown);
        options.pool = self.pool;
        options.memory_type_bits(1 << self.memory_type).flags(flags)
    }

    pub fn allocate(&mut self, ask: Ask) {
        let is_linear = self.setup.algorithm == Algorithm::Linear;
        let is_single = self.setup.max_blocks == Some(1);
        let mut flags = ask.flags(is_linear && is_single);
        let evicts = self.setup.evicts && ask.evicts;
        flags.set(Flags::MAPPED, ask.is_mapped);
        flags.set(Flags::CAN_BECOME_LOST, self.setup.evicts && ask.can_be_lost);
        flags.set(Flags::CAN_MAKE_OTHER_LOST, evicts);
        let (size, asked) = (ask.size(self.block_size), ask.alignment(self.block_size, false));
        // The device cannot copy the ragged end of a memory object, and so of a dedicated allocation.
        let is_ragged =
            self.pool.is_none() && size > self.block_size / 2 && !self.has(Property::HOST_VISIBLE);
        let size = if is_ragged { size.min(self.block_size - 32) / 16 * 16 } else { size };
        let limits = self.allocator.device().properties().limits;
        let flushes = self.has(Property::HOST_VISIBLE) && !self.has(Property::HOST_COHERENT);
        let alignment = asked.max(if flushes { limits.non_coherent_atom_size } else { 1 });
        let kind = if ask.is_buffer { ResourceKind::Buffer } else { ask.kind };
        let wanted = Extent { offset: 0, size, alignment, kind };

        // The driver may ask more for a buffer than the model knows of.
        let is_exact = !ask.is_buffer;
        let spaces = self.spaces();
        let has_room = is_exact && spaces.iter().any(|space| space.must_take(wanted));
        let may_grow = self.setup.max_blocks.is_none_or(|most| spaces.len() < most)
            && self.space(vk::DeviceMemory::null(), self.block_size).must_take(wanted);
        let cheapest = (is_exact && evicts && !has_room && !may_grow)
            .then(|| self.cheapest_eviction(wanted))
            .flatten();

        let outcome = if ask.is_buffer {
            let info = BufferInfo::new(size, vk::BufferUsageFlags::VERTEX_BUFFER);
            let buffer =
                self.allocator.create_buffer(&info, &self.options(flags).min_alignment(asked));
            buffer.map(|buffer| (buffer.allocation, Some(buffer.id)))
        } else {
            let needs = Requirements::new(size, asked).kind(kind);
            self.allocator.allocate(&needs, &self.options(flags)).map(|place| (place, None))
        };
        let victims = if self.setup.evicts { self.lost_entries() } else { Vec::new() };
        let (place, buffer) = match outcome {
            Ok(found) => found,
            Err(error) => {
                assert!(victims.is_empty(), "a failed request evicted {victims:?}");
                if matches!(error, Error::State(_)) && flags.contains(Flags::UPPER_ADDRESS) {
                    return;
                }
                assert!(matches!(error, Error::OutOfDeviceMemory(_)), "{error}");
                assert!(!(has_room || is_exact && may_grow), "{wanted:?} fits: {error}");
                assert_eq!(cheapest, None, "eviction would make room for {wanted:?}");
                self.tally.refusals += 1;
                return;
            }
        };
        if !victims.is_empty() {
            assert!(evicts && !has_room && !(is_exact && may_grow), "needless eviction");
            if is_linear && is_single {
                let oldest = victims.iter().zip(&self.live).all(|(a, b)| a.id == b.id);
                assert!(oldest, "a ring evicts from its front");
            } else if is_exact && !is_linear && self.live.len() <= SMALL_POOL {
                let cost = victims.iter().map(|victim| victim.extent.size + self.setup.margin);
                assert_eq!(Some(cost.sum()), cheapest, "for {wanted:?} in {spaces:?}");
            }
            self.bury(&victims);
        } else if is_exact
            && is_single
            && self.setup.algorithm == Algorithm::Tlsf
            && flags.contains(Flags::STRATEGY_MIN_OFFSET)
        {
            let lowest = spaces.first().map_or(Some(0), |space| space.lowest(wanted));
            assert_eq!(Some(place.offset), lowest);
        }
        assert!(place.size == size || !is_exact && place.size > size);
        self.live.push(Entry {
            id: place.id,
            buffer,
            memory: place.memory,
            extent: Extent { offset: place.offset, size: place.size, ..wanted },
            seed: 0,
            touched: flags.contains(Flags::CAN_BECOME_LOST).then(|| self.allocator.frame_index()),
            is_mapped: ask.is_mapped,
            is_dedicated: self.allocator.allocation_info(place.id).unwrap().is_dedicated,
        });
        self.write(self.live.len() - 1);
    }

    fn write(&mut self, index: usize) {
        self.seed += 1;
        let entry = &mut self.live[index];
        entry.seed = self.seed;
        // In two parts, so that one starts inside an atom.
        let bytes = pattern(entry.seed, entry.extent.size);
        let (head, tail) = bytes.split_at(bytes.len() / 3);
        self.allocator.write(entry.id, head.len() as u64, tail).unwrap();
        self.allocator.write(entry.id, 0, head).unwrap();
    }

    pub fn free(&mut self, index: usize) {
        let entry = self.live[index];
        self.check_entry(&entry);
        if self.is_pinned(entry.id) {
            assert!(matches!(self.allocator.free(entry.id), Err(Error::Pinned(_))));
            self.view = None;
        }
        match entry.buffer {
            Some(buffer) => self.allocator.destroy(buffer).unwrap(),
            None => self.allocator.free(entry.id).unwrap(),
        }
        assert!(matches!(self.allocator.free(entry.id), Err(Error::State(_))));
        self.live.remove(index);
    }

    fn apply(&mut self, operation: Operation) {
        let (count, frame) = (self.live.len(), self.allocator.frame_index());
        match operation {
            Operation::Allocate(ask) => self.allocate(ask),
            Operation::Defragment(plan) => self.defragment(plan),
            Operation::Advance(0..4) if self.pool.is_some() => {
                let old = self.live.iter().filter(|entry| self.may_evict(entry)).count();
                assert_eq!(
                    self.allocator.make_allocations_lost(self.pool.unwrap()),
                    Ok(old as u64)
                );
                self.bury(&self.lost_entries());
            }
            Operation::Advance(4..8) => self.allocator.set_frame_index(frame.saturating_sub(2)),
            Operation::Advance(_) => self.allocator.set_frame_index(frame + 1),
            _ if count == 0 => {}
            Operation::Free(index) => self.free(index % count),
            Operation::FreeNewest => self.free(count - 1),
            Operation::Thin(step) => {
                (0..count).step_by(step).rev().for_each(|index| self.free(index))
            }
            Operation::Rewrite(index) => self.write(index % count),
            Operation::Touch(index) => {
                let entry = &mut self.live[index % count];
                assert_eq!(self.allocator.touch(entry.id), Ok(true));
                entry.touched = entry.touched.map(|_| frame);
                if let Some(lost) = self.lost.pop() {
                    assert_eq!(self.allocator.touch(lost), Ok(false));
                    assert!(matches!(self.allocator.write(lost, 0, &[1]), Err(Error::State(_))));
                    self.allocator.free(lost).unwrap();
                }
            }
            Operation::Pin(index) => {
                if self.view.take().is_none() {
                    let id = self.live[index % count].id;
                    self.view = self.allocator.map(id).ok().map(|view| (id, view));
                    assert_eq!(self.view.is_some(), self.has(Property::HOST_VISIBLE));
                }
            }
        }
    }
}

/// Applies the operations, frees what is left, and expects the pool to be whole again.
pub fn play(device: &Device, memory_type: u32, setup: Setup, operations: &[Operation]) -> Tally {
    let mut run = Run::new(device, memory_type, setup);
    for &operation in operations {
        run.apply(operation);
        run.check();
    }
    run.check_contents();
    (1..=run.live.len()).rev().for_each(|count| run.free(7 % count));
    run.lost.iter().for_each(|&id| run.allocator.free(id).unwrap());
    run.check();
    run.allocator.validate().unwrap();
    assert!(run.spaces().len() <= 1, "only one empty block is kept");
    run.allocator.trim();
    assert!(run.spaces().is_empty());
    assert_eq!(run.allocator.close(), Ok(Vec::new()));
    run.tally
}

/// As `play`, on a simulated driver that must end with no complaint and no object.
pub fn simulate(
    (preset, memory_type): (&str, u32),
    granularity: u64,
    setup: Setup,
    operations: &[Operation],
) -> Tally {
    let mut profile = Profile::preset(preset).unwrap();
    profile.buffer_image_granularity = granularity;
    let simulator = Simulator::new(profile).unwrap();
    let tally = play(&simulator.open().unwrap(), memory_type, setup, operations);
    assert_eq!(simulator.violations(), [""; 0]);
    assert_eq!((simulator.memory_objects(), simulator.buffers()), (0, 0));
    tally
}
