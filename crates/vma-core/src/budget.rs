//! Heap accounting, and the one checked way to `vkAllocateMemory`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use ash::vk;
use parking_lot::Condvar;

use crate::device::{Device, MemoryRequest};
use crate::error::{Result, out_of_memory};
use crate::lock::Lock;

/// How much of one heap is in use, and how much may be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Budget {
    /// Bytes that this process uses: by the driver's count if it keeps one, else `block_bytes`.
    pub usage: u64,
    /// Bytes that it can use without harm: by the driver's word, else 80% of the heap.
    pub budget: u64,
    /// Bytes in this allocator's memory objects.
    pub block_bytes: u64,
    /// Bytes in its allocations.
    pub allocation_bytes: u64,
    /// The number of those memory objects.
    pub block_count: u64,
    /// The number of those allocations.
    pub allocation_count: u64,
}

/// Something that the allocator did, for [`AllocatorOptions::observer`](crate::AllocatorOptions).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Event {
    /// The driver has allocated a memory object.
    Allocated { memory: vk::DeviceMemory, memory_type: u32, size: u64 },
    /// A memory object is about to be freed.
    Freed { memory: vk::DeviceMemory, memory_type: u32, size: u64 },
    /// A memory object could not be had, so the next step of the allocation order is tried.
    Refused { memory_type: u32, size: u64, reason: String },
}

/// Receives [`Event`]s. It runs in the middle of a call, so it must not call the allocator or panic.
pub type Observer = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Clone, Copy, Debug, Default)]
struct Heap {
    /// The heap's size, or the caller's lower limit.
    size: u64,
    /// Whether it is for the driver to say when it is full.
    may_overcommit: bool,
    /// In memory objects that exist.
    block_bytes: u64,
    /// Those objects, and the ones among them that are a single allocation.
    block_count: u64,
    dedicated_count: u64,
    /// In those that the driver is making.
    pending_bytes: u64,
    /// The most that the two have come to.
    peak: u64,
    budget: u64,
    /// What the driver last counted beyond our own blocks.
    foreign_bytes: u64,
}

/// The budget of a heap for which the driver gives none.
fn estimate(size: u64) -> u64 {
    (u128::from(size) * 8 / 10) as u64
}

impl Heap {
    fn held(&self) -> u64 {
        self.block_bytes + self.pending_bytes
    }

    /// The largest memory object that it can take.
    fn room(&self) -> u64 {
        if self.may_overcommit {
            self.size.min(u64::MAX - self.held())
        } else {
            self.size - self.held()
        }
    }

    /// How far `size` more bytes would take it beyond its budget.
    fn over_budget(&self, size: u64) -> u64 {
        self.held()
            .saturating_add(self.foreign_bytes)
            .saturating_add(size)
            .saturating_sub(self.budget)
    }
}

#[derive(Debug, Default)]
struct Ledger {
    heaps: Vec<Heap>,
    /// The most that all heaps have held at once.
    peak: u64,
    /// Memory objects that pools have let go of, and how many of those the driver has freed.
    released: u64,
    freed: u64,
}

impl Ledger {
    fn held(&self) -> u64 {
        self.heaps.iter().map(Heap::held).fold(0, u64::saturating_add)
    }
}

/// Memory objects and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amount {
    pub blocks: u32,
    pub bytes: u64,
}

/// The bytes that would have to go for a new memory object not to pass each mark.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Excess {
    pub budget: u64,
    pub heap_peak: u64,
    pub peak: u64,
}

/// The ledger's lock is never held across a driver call.
pub(crate) struct Heaps {
    pub device: Device,
    ledger: Lock<Ledger>,
    /// Signalled when the driver has freed a memory object.
    has_freed: Condvar,
    /// One bit for each heap that is beyond its budget, so that a free can ask with no lock.
    over_budget: AtomicU32,
    observer: Option<Observer>,
}

impl Heaps {
    /// Takes each heap's size, and whether it may be overcommitted.
    pub fn new(device: Device, sizes: &[(u64, bool)], observer: Option<Observer>) -> Self {
        let heaps = sizes
            .iter()
            .map(|&(size, may_overcommit)| Heap {
                size,
                may_overcommit,
                budget: estimate(size),
                ..Heap::default()
            })
            .collect();
        let ledger = Lock::new(Ledger { heaps, ..Ledger::default() });
        let (has_freed, over_budget) = Default::default();
        let this = Self { device, ledger, has_freed, over_budget, observer };
        this.refresh();
        this
    }

    pub fn heap_of(&self, memory_type: u32) -> usize {
        self.device.properties().memory_types[memory_type as usize].heap_index as usize
    }

    pub fn size(&self, heap: usize) -> u64 {
        self.ledger.lock().heaps[heap].size
    }

    fn change<R>(&self, change: impl FnOnce(&mut Ledger) -> R) -> R {
        let mut ledger = self.ledger.lock();
        let result = change(&mut ledger);
        let bits = ledger.heaps.iter().enumerate();
        let bits = bits.map(|(index, heap)| u32::from(heap.over_budget(0) > 0) << index);
        self.over_budget.store(bits.sum(), Relaxed);
        result
    }

    /// Fetches the driver's figures, if it has any, and distrusts those that cannot be true.
    #[inline(always)]
    pub fn refresh(&self) {
        if self.device.reports_budgets() {
            self.fetch();
        }
    }

    #[inline(never)]
    fn fetch(&self) {
        // Blocks that come or go while the driver counts are ours, whichever side they fall on.
        let before: Vec<_> = self.ledger.lock().heaps.iter().map(|heap| heap.block_bytes).collect();
        let reported = self.device.reported_budgets().unwrap_or_default();
        self.change(|ledger| {
            for (index, (heap, (usage, budget))) in
                ledger.heaps.iter_mut().zip(reported).enumerate()
            {
                heap.budget = if budget == 0 { estimate(heap.size) } else { budget.min(heap.size) };
                let plausible = usage / 2 <= self.device.properties().heaps[index].size;
                let ours = heap.block_bytes.max(before[index]);
                heap.foreign_bytes = if plausible { usage.saturating_sub(ours) } else { 0 };
            }
        });
    }

    /// With no allocation's bytes, and only the dedicated ones counted: the pools know the rest.
    pub fn budgets(&self) -> Vec<Budget> {
        let budget = |heap: &Heap| Budget {
            usage: heap.block_bytes.saturating_add(heap.foreign_bytes),
            budget: heap.budget,
            block_bytes: heap.block_bytes,
            allocation_bytes: 0,
            block_count: heap.block_count,
            allocation_count: heap.dedicated_count,
        };
        self.ledger.lock().heaps.iter().map(budget).collect()
    }

    /// For each heap, what `of` makes of the budget less what others use, and of the bytes in blocks.
    pub fn rooms<T, C: FromIterator<T>>(&self, of: impl Fn(u64, u64) -> T) -> C {
        let room = |heap: &Heap| of(heap.budget.saturating_sub(heap.foreign_bytes), heap.held());
        self.ledger.lock().heaps.iter().map(room).collect()
    }

    /// The bytes that a memory type's heap could take within its budget.
    pub fn budget_left(&self, memory_type: u32) -> u64 {
        let heap = &self.ledger.lock().heaps[self.heap_of(memory_type)];
        heap.budget.saturating_sub(heap.foreign_bytes).saturating_sub(heap.held())
    }

    pub fn is_any_over_budget(&self) -> bool {
        self.over_budget.load(Relaxed) != 0
    }

    /// The bytes that could be allocated without raising the peak.
    pub fn headroom(&self) -> u64 {
        let ledger = self.ledger.lock();
        ledger.peak.saturating_sub(ledger.held())
    }

    pub fn is_over_budget(&self, memory_type: u32) -> bool {
        self.over_budget.load(Relaxed) >> self.heap_of(memory_type) & 1 == 1
    }

    pub fn excess(&self, memory_type: u32, size: u64) -> Excess {
        let ledger = self.ledger.lock();
        let heap = &ledger.heaps[self.heap_of(memory_type)];
        Excess {
            budget: heap.over_budget(size),
            heap_peak: heap.held().saturating_add(size).saturating_sub(heap.peak),
            peak: ledger.held().saturating_add(size).saturating_sub(ledger.peak),
        }
    }

    /// Whether a memory object would pass our checks once `spare` is freed.
    pub fn would_admit(
        &self,
        memory_type: u32,
        size: u64,
        within_budget: bool,
        spare: Amount,
    ) -> bool {
        let heap = self.ledger.lock().heaps[self.heap_of(memory_type)];
        let heap = Heap { block_bytes: heap.block_bytes.saturating_sub(spare.bytes), ..heap };
        self.obstacle(&heap, size, within_budget).is_none()
            && (spare.blocks > 0 || self.device.objects_left() > 0)
    }

    fn obstacle(&self, heap: &Heap, size: u64, within_budget: bool) -> Option<Obstacle> {
        if size > self.device.properties().limits.max_memory_allocation_size {
            Some(Obstacle::ObjectSize)
        } else if size > heap.room() {
            Some(Obstacle::HeapSize)
        } else {
            (within_budget && heap.over_budget(size) > 0).then_some(Obstacle::Budget)
        }
    }

    /// Takes the room for a memory object, so that no other thread can while the driver works.
    fn charge(&self, index: usize, size: u64, within_budget: bool) -> Result<()> {
        let limits = &self.device.properties().limits;
        self.change(|ledger| {
            let heap = &mut ledger.heaps[index];
            let (held, usage) = (heap.held(), heap.held().saturating_add(heap.foreign_bytes));
            match self.obstacle(heap, size, within_budget) {
                Some(Obstacle::ObjectSize) => Err(out_of_memory!(
                    "{size} bytes exceed maxMemoryAllocationSize, {}",
                    limits.max_memory_allocation_size
                )),
                Some(Obstacle::HeapSize) if size > heap.size => Err(out_of_memory!(
                    "{size} bytes exceed the size of heap {index}, {}",
                    heap.size
                )),
                Some(Obstacle::HeapSize) => Err(out_of_memory!(
                    "heap {index} holds {held} of {} bytes and cannot take {size} more",
                    heap.size
                )),
                Some(Obstacle::Budget) => Err(out_of_memory!(
                    "heap {index} uses {usage} of its budget of {} bytes and cannot take {size} more",
                    heap.budget
                )),
                None if !self.device.take_object() => Err(out_of_memory!(
                    "all {} memory objects of maxMemoryAllocationCount exist",
                    limits.max_memory_allocation_count
                )),
                None => {
                    heap.pending_bytes += size;
                    Ok(())
                }
            }
        })
    }

    /// Calls the driver, so the caller holds no pool's lock.
    pub fn allocate(
        &self,
        request: &MemoryRequest,
        within_budget: bool,
    ) -> Result<vk::DeviceMemory> {
        let MemoryRequest { memory_type, size, .. } = *request;
        let index = self.heap_of(memory_type);
        let outcome = self.charge(index, size, within_budget).and_then(|()| {
            let outcome = self.device.allocate_memory(request);
            self.change(|ledger| {
                let heap = &mut ledger.heaps[index];
                heap.pending_bytes -= size;
                if outcome.is_ok() {
                    heap.block_bytes += size;
                    heap.block_count += 1;
                    heap.peak = heap.peak.max(heap.held());
                    ledger.peak = ledger.peak.max(ledger.held());
                }
            });
            outcome.inspect_err(|_| self.device.return_object())
        });
        self.report(|| match &outcome {
            &Ok(memory) => Event::Allocated { memory, memory_type, size },
            Err(error) => Event::Refused { memory_type, size, reason: error.to_string() },
        });
        outcome
    }

    /// Notes that a dedicated allocation has come or gone.
    pub fn count_dedicated(&self, memory_type: u32, change: i64) {
        let heap = &mut self.ledger.lock().heaps[self.heap_of(memory_type)];
        heap.dedicated_count = heap.dedicated_count.saturating_add_signed(change);
    }

    /// Notes that a call of `free` is sure to follow.
    pub fn expect_free(&self) {
        self.ledger.lock().released += 1;
    }

    /// Calls the driver, so the caller holds no pool's lock.
    pub fn free(&self, memory: vk::DeviceMemory, memory_type: u32, size: u64) {
        self.report(|| Event::Freed { memory, memory_type, size });
        self.device.free_memory(memory);
        self.device.return_object();
        self.change(|ledger| {
            let heap = &mut ledger.heaps[self.heap_of(memory_type)];
            heap.block_bytes -= size;
            heap.block_count -= 1;
            ledger.freed += 1;
        });
        self.has_freed.notify_all();
    }

    /// Waits for the frees that other threads have begun. Says whether there were any.
    pub fn wait_for_frees(&self) -> bool {
        let mut ledger = self.ledger.lock();
        let (target, any) = (ledger.released, ledger.freed < ledger.released);
        while ledger.freed < target {
            ledger.wait(&self.has_freed);
        }
        any
    }

    fn report(&self, event: impl FnOnce() -> Event) {
        if let Some(observer) = &self.observer {
            observer(event());
        }
    }
}

enum Obstacle {
    ObjectSize,
    HeapSize,
    Budget,
}
