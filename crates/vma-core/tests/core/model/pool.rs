//! A pool beside its model. The model learns of memory objects only from the observer.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use vma_core::ash::vk::{self, MemoryPropertyFlags as Property};
use vma_core::{
    Algorithm, AllocationId, Allocator, Device, Error, Event, Mapping, PoolId, ResourceId,
};
use vma_sim::Simulator;

use super::operation::{Form, Operation};
use super::setup::{MEMORY_TYPE, STAGING_TYPE, Setup};
use super::space::{Extent, Space, check_statistics};
use super::wishes::{Chain, can_export};

/// Bytes that differ for each seed.
pub fn pattern(seed: usize, size: u64) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let byte = |index: u64| ((index * index).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        (1..(1 << 20) + 4096).map(byte).collect()
    });
    &NOISE[seed % 4093..][..size as usize]
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub id: AllocationId,
    pub form: Form,
    pub resource: Option<ResourceId>,
    pub memory: vk::DeviceMemory,
    pub extent: Extent,
    pub seed: usize,
    /// The frame of its last use, if it can become lost.
    pub touched: Option<u64>,
    pub is_mapped: bool,
    pub may_map: bool,
    pub is_dedicated: bool,
}

/// How often a run reached the rarer paths.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub refusals: usize,
    pub evictions: usize,
    pub moves: usize,
    pub stagings: usize,
    /// Allocations that were willing to become lost, but needed memory of their own.
    pub dedicated_losables: usize,
}

/// The driver's memory objects.
#[derive(Default)]
pub(super) struct Objects {
    /// The memory type and size of each.
    live: BTreeMap<vk::DeviceMemory, (u32, u64)>,
    pub made: usize,
}

impl Objects {
    fn observe(&mut self, event: Event) {
        match event {
            Event::Allocated { memory, memory_type, size } => {
                assert_eq!(self.live.insert(memory, (memory_type, size)), None);
                self.made += 1;
            }
            Event::Freed { memory, memory_type, size } => {
                assert_eq!(self.live.remove(&memory), Some((memory_type, size)))
            }
            _ => {}
        }
    }

    /// Those of the memory type under test, with their sizes.
    pub fn tested(&self) -> impl Iterator<Item = (vk::DeviceMemory, u64)> {
        let own = self.live.iter().filter(|(_, (memory_type, _))| *memory_type == MEMORY_TYPE);
        own.map(|(&memory, &(_, size))| (memory, size))
    }
}

pub(super) struct Run<'a> {
    pub allocator: Allocator,
    pub pool: Option<PoolId>,
    /// The pool's.
    pub chain: Vec<Chain>,
    pub setup: &'a Setup,
    pub simulator: Option<&'a Simulator>,
    objects: Arc<Mutex<Objects>>,
    pub live: Vec<Entry>,
    /// Places that an open pass holds.
    pub held: Vec<Entry>,
    lost: Vec<AllocationId>,
    pub view: Option<(AllocationId, Mapping)>,
    seed: usize,
    pub tally: Tally,
}

impl<'a> Run<'a> {
    /// `None` if there is no room for the pool's `min_blocks`.
    fn new(device: &Device, simulator: Option<&'a Simulator>, setup: &'a Setup) -> Option<Self> {
        let objects = Arc::new(Mutex::new(Objects::default()));
        let seen = objects.clone();
        let observer = Arc::new(move |event| seen.lock().unwrap().observe(event));
        let allocator = Allocator::new(device, setup.allocator.clone().observer(observer)).unwrap();
        let (pool, chain, live, held, lost, view, seed, tally) = Default::default();
        let mut run = Self {
            allocator,
            pool,
            chain,
            setup,
            simulator,
            objects,
            live,
            held,
            lost,
            view,
            seed,
            tally,
        };
        let Some(mut options) = setup.pool.clone() else { return Some(run) };
        if !can_export(device) {
            options.export = Default::default();
        }
        run.chain = Chain::new(device, setup.links);
        if let Some(chain) = run.chain.first() {
            // SAFETY: it is valid on this device, and is dropped after the allocator.
            options = unsafe { options.next(chain.head) };
        }
        let (count, size) = (options.min_blocks, options.block_size);
        match run.allocator.create_pool(options) {
            Ok(pool) => run.pool = Some(pool),
            Err(error) => {
                let is_short = size.is_none_or(|size| size * count as u64 > run.room(MEMORY_TYPE))
                    || count > run.objects_left();
                assert!(
                    count > 0 && is_short && matches!(error, Error::OutOfDeviceMemory(_)),
                    "{error}"
                );
                assert!(run.objects().live.is_empty());
                return None;
            }
        }
        Some(run)
    }

    pub fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().unwrap()
    }

    fn objects_left(&self) -> usize {
        let limits = &self.allocator.device().properties().limits;
        limits.max_memory_allocation_count as usize - self.objects().live.len()
    }

    /// The largest memory object of a type that could be had now.
    pub fn room(&self, memory_type: u32) -> u64 {
        let gpu = self.allocator.device().properties();
        let heap_of = |memory_type: u32| gpu.memory_types[memory_type as usize].heap_index;
        let heap = heap_of(memory_type);
        let limits = self.setup.allocator.heap_size_limits.iter().filter(|limit| limit.0 == heap);
        let size = limits.fold(gpu.heaps[heap as usize].size, |size, limit| size.min(limit.1));
        let used: u64 = (self.objects().live.values())
            .filter_map(|&(of, size)| (heap_of(of) == heap).then_some(size))
            .sum();
        // Vulkan 1.0 enforces this limit without reporting it.
        let unreported = self.simulator.and_then(|gpu| gpu.profile().max_memory_allocation_size);
        let largest =
            unreported.filter(|&size| size > 0).unwrap_or(gpu.limits.max_memory_allocation_size);
        let left = size.checked_sub(used).expect("a heap is overrun");
        if self.objects_left() == 0 { 0 } else { left.min(largest) }
    }

    pub fn has(&self, property: Property) -> bool {
        let types = &self.allocator.device().properties().memory_types;
        types[MEMORY_TYPE as usize].property_flags.contains(property)
    }

    pub fn can_copy(&self) -> bool {
        let Some(profile) = self.simulator.map(Simulator::profile) else { return true };
        let copying = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE | vk::QueueFlags::TRANSFER;
        (profile.queue_families.as_ref())
            .is_none_or(|all| all[profile.queue_family as usize].flags & copying.as_raw() != 0)
    }

    fn is_dedicated(&self, memory: vk::DeviceMemory) -> bool {
        self.live.iter().any(|entry| entry.is_dedicated && entry.memory == memory)
    }

    pub fn space(&self, memory: vk::DeviceMemory, size: u64) -> Space {
        let inside = self.live.iter().chain(&self.held).filter(|entry| entry.memory == memory);
        let (algorithm, margin) = match self.is_dedicated(memory) {
            true => (Algorithm::Tlsf, 0),
            false => (self.setup.algorithm(), self.setup.allocator.debug_margin),
        };
        let page = self.allocator.device().properties().limits.buffer_image_granularity;
        let granularity = if self.setup.ignores_granularity() { 1 } else { page };
        Space { algorithm, granularity, margin, size, extents: Vec::new() }
            .holding(inside.map(|entry| entry.extent))
    }

    fn spaces(&self) -> Vec<Space> {
        self.objects().tested().map(|(memory, size)| self.space(memory, size)).collect()
    }

    pub fn shared_spaces(&self) -> Vec<(vk::DeviceMemory, Space)> {
        let objects = self.objects();
        let shared = objects.tested().filter(|&(memory, _)| !self.is_dedicated(memory));
        shared.map(|(memory, size)| (memory, self.space(memory, size))).collect()
    }

    pub fn check(&self) {
        let spaces = self.spaces();
        spaces.iter().for_each(Space::check);
        let statistics = self.allocator.statistics();
        check_statistics(&spaces, statistics.memory_types[MEMORY_TYPE as usize]);
        for (budget, heap) in self.allocator.budgets().iter().zip(statistics.heaps) {
            assert_eq!(budget.block_count, heap.block_count);
            assert_eq!(budget.allocation_count, heap.allocation_count);
        }
    }

    /// The simulator, where it saves a staged copy. `Operation::Rewrite` still makes those.
    fn shortcut(&self) -> Option<&Simulator> {
        self.simulator.filter(|_| !self.has(Property::HOST_VISIBLE))
    }

    pub fn store(&self, id: AllocationId, entry: &Entry) {
        let bytes = pattern(entry.seed, entry.extent.size);
        match self.shortcut() {
            Some(gpu) => gpu.write_device(entry.memory, entry.extent.offset, bytes).unwrap(),
            None => self.upload(id, bytes).unwrap(),
        }
    }

    /// In two parts, so that one starts inside an atom.
    fn upload(&self, id: AllocationId, bytes: &[u8]) -> Result<(), Error> {
        let (head, tail) = bytes.split_at(bytes.len() / 3);
        self.allocator.write(id, head.len() as u64, tail)?;
        self.allocator.write(id, 0, head)
    }

    fn download(&self, entry: &Entry) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; entry.extent.size as usize];
        self.allocator.read(entry.id, 0, &mut bytes).map(|()| bytes)
    }

    fn check_entry(&self, entry: &Entry) {
        let info = self.allocator.allocation_info(entry.id).unwrap();
        let place = info.allocation;
        assert_eq!(
            (place.memory, place.offset, place.size),
            (entry.memory, entry.extent.offset, entry.extent.size)
        );
        let expected = pattern(entry.seed, place.size);
        let bytes = match self.shortcut() {
            Some(gpu) => gpu.read_device(place.memory, place.offset, place.size).unwrap(),
            None => self.download(entry).unwrap(),
        };
        assert!(bytes == expected, "the contents of {entry:?} changed");
        assert_eq!(info.mapped().is_some(), entry.is_mapped && self.has(Property::HOST_VISIBLE));
        if let Some(address) = info.mapped() {
            // SAFETY: the allocation is mapped, and nothing writes to it meanwhile.
            let seen = unsafe { std::slice::from_raw_parts(address.as_ptr(), bytes.len()) };
            assert!(seen == expected);
        }
        if let Some(id) = entry.resource {
            let found = match entry.form {
                Form::Image => self.allocator.image(id).unwrap().allocation,
                _ => self.allocator.buffer(id).unwrap().allocation,
            };
            assert_eq!(found, place);
        }
    }

    pub fn check_contents(&self) {
        self.live.iter().for_each(|entry| self.check_entry(entry));
        self.allocator.validate().unwrap();
        let options = &self.setup.allocator;
        if options.detect_corruption.unwrap_or(options.debug_margin > 0) {
            self.allocator.check_corruption().unwrap();
        }
    }

    pub fn is_pinned(&self, id: AllocationId) -> bool {
        self.view.as_ref().is_some_and(|view| view.0 == id)
    }

    pub fn may_evict(&self, entry: &Entry) -> bool {
        let now = self.allocator.frame_index();
        entry.touched.is_some_and(|frame| frame + self.setup.frames_in_use() < now)
            && !self.is_pinned(entry.id)
    }

    pub fn lost_entries(&self) -> Vec<Entry> {
        let is_lost = |entry: &&Entry| self.allocator.allocation_info(entry.id).unwrap().is_lost;
        self.live.iter().filter(is_lost).copied().collect()
    }

    pub fn bury(&mut self, victims: &[Entry]) {
        for victim in victims {
            assert!(self.may_evict(victim), "{victim:?} was evicted while in use");
            self.live.retain(|entry| entry.id != victim.id);
            self.lost.push(victim.id);
        }
        self.tally.evictions += victims.len();
    }

    pub fn write(&mut self, index: usize) {
        self.seed += 1;
        self.live[index].seed = self.seed;
        self.store(self.live[index].id, &self.live[index]);
    }

    /// Writes and reads back through the allocator, which stages where it must.
    fn rewrite(&mut self, index: usize) {
        let entry = self.live[index];
        let bytes = pattern(self.seed + 2000, entry.extent.size);
        let is_staged = !self.has(Property::HOST_VISIBLE);
        let is_copyable =
            entry.form == Form::Buffer && self.can_copy() && !self.has(Property::PROTECTED);
        match self.upload(entry.id, bytes).and_then(|()| self.download(&entry)) {
            Ok(found) => {
                assert!(found == bytes, "{entry:?} reads back other bytes");
                self.tally.stagings += usize::from(is_staged);
            }
            // Anything but a buffer needs a temporary one over it, which may be impossible.
            Err(Error::State(_)) if is_staged && !is_copyable => {}
            Err(Error::OutOfDeviceMemory(_))
                if is_staged
                    && self.room(STAGING_TYPE) < entry.extent.size.next_multiple_of(256) => {}
            Err(error) => panic!("{error}"),
        }
        self.write(index);
    }

    pub fn free(&mut self, index: usize) {
        let entry = self.live[index];
        self.check_entry(&entry);
        if self.is_pinned(entry.id) {
            assert!(matches!(self.allocator.free(entry.id), Err(Error::Pinned(_))));
            self.view = None;
        }
        match entry.resource {
            Some(id) => self.allocator.destroy(id).unwrap(),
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
            Operation::Advance(0..16) if self.pool.is_some() => {
                let old = self.live.iter().filter(|entry| self.may_evict(entry)).count();
                assert_eq!(
                    self.allocator.make_allocations_lost(self.pool.unwrap()),
                    Ok(old as u64)
                );
                self.bury(&self.lost_entries());
            }
            Operation::Advance(16..20) => self.allocator.set_frame_index(frame.saturating_sub(2)),
            Operation::Advance(20..28) => _ = self.allocator.trim(),
            Operation::Advance(_) => self.allocator.set_frame_index(frame + 1),
            _ if count == 0 => {}
            Operation::Free(index) => self.free(index % count),
            Operation::FreeNewest => self.free(count - 1),
            Operation::Thin(step) => {
                (0..count).step_by(step).rev().for_each(|index| self.free(index))
            }
            Operation::Rewrite(index) => self.rewrite(index % count),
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
                    let Entry { id, may_map, .. } = self.live[index % count];
                    self.view = self.allocator.map(id).ok().map(|view| (id, view));
                    assert_eq!(self.view.is_some(), may_map && self.has(Property::HOST_VISIBLE));
                }
            }
        }
    }
}

/// Applies the operations, frees what is left, and expects the pool to be whole again.
pub fn play(
    device: &Device,
    simulator: Option<&Simulator>,
    setup: &Setup,
    operations: &[Operation],
) -> Tally {
    let Some(mut run) = Run::new(device, simulator, setup) else { return Tally::default() };
    for &operation in operations {
        run.apply(operation);
        run.check();
    }
    run.check_contents();
    (1..=run.live.len()).rev().for_each(|count| run.free(7 % count));
    run.lost.iter().for_each(|&id| run.allocator.free(id).unwrap());
    run.check();
    run.allocator.validate().unwrap();
    let least = setup.pool.as_ref().map_or(0, |pool| pool.min_blocks);
    let kept = setup.allocator.keep_empty_blocks;
    // Left at 1 it may be automatic, unless the blocks have a fixed size.
    if kept != 1 || setup.pool.as_ref().is_some_and(|pool| pool.block_size.is_some()) {
        assert!(run.spaces().len() <= least.max(kept), "too many empty blocks are kept");
    }
    run.allocator.trim();
    assert_eq!(run.spaces().len(), least);
    assert_eq!(run.allocator.close(), Ok(Vec::new()));
    run.tally
}

/// As `play`, on a simulated driver that must end with no complaint and no object.
pub fn simulate(setup: &Setup, operations: &[Operation]) -> Tally {
    let simulator = Simulator::new(setup.profile.clone()).unwrap();
    let tally = play(&simulator.open().unwrap(), Some(&simulator), setup, operations);
    assert_eq!(simulator.violations(), [""; 0]);
    assert_eq!((simulator.memory_objects(), simulator.buffers(), simulator.images()), (0, 0, 0));
    tally
}
