//! Heap accounting, and the one checked way to `vkAllocateMemory`.

use std::sync::Arc;

use ash::vk;
use parking_lot::Mutex;

use crate::device::{Device, MemoryRequest};
use crate::error::{Result, out_of_memory};

/// Driver allocations and frees after which the driver's figures are fetched again.
const REFRESH_AFTER: u32 = 30;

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

/// Receives [`Event`]s. It runs under a pool's lock, so it must not call the allocator or panic.
pub type Observer = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Clone, Copy, Debug, Default)]
struct Heap {
    /// The heap's size, or the caller's lower limit.
    size: u64,
    block_bytes: u64,
    budget: u64,
    /// What the driver last counted beyond our own blocks.
    foreign_bytes: u64,
}

#[derive(Debug)]
struct Ledger {
    heaps: Vec<Heap>,
    objects: u32,
    changes: u32,
}

pub(crate) struct Heaps {
    pub device: Device,
    ledger: Mutex<Ledger>,
    observer: Option<Observer>,
}

impl Heaps {
    pub fn new(device: Device, sizes: &[u64], observer: Option<Observer>) -> Self {
        let heaps = sizes.iter().map(|&size| Heap { size, ..Heap::default() }).collect();
        let this =
            Self { device, ledger: Mutex::new(Ledger { heaps, objects: 0, changes: 0 }), observer };
        this.refresh();
        this
    }

    pub fn heap_of(&self, memory_type: u32) -> usize {
        self.device.properties().memory_types[memory_type as usize].heap_index as usize
    }

    pub fn size(&self, heap: usize) -> u64 {
        self.ledger.lock().heaps[heap].size
    }

    /// Fetches the driver's figures, and distrusts those that cannot be true.
    pub fn refresh(&self) {
        let mut ledger = self.ledger.lock();
        let reported = self.device.reported_budgets().unwrap_or_default();
        ledger.changes = 0;
        for (index, heap) in ledger.heaps.iter_mut().enumerate() {
            let (usage, budget) = reported.get(index).copied().unwrap_or_default();
            let estimate = (u128::from(heap.size) * 8 / 10) as u64;
            heap.budget = if budget == 0 { estimate } else { budget.min(heap.size) };
            let plausible = usage / 2 <= self.device.properties().heaps[index].size;
            heap.foreign_bytes = if plausible { usage.saturating_sub(heap.block_bytes) } else { 0 };
        }
    }

    /// Everything but `allocation_bytes`, which the pools know.
    pub fn budgets(&self) -> Vec<Budget> {
        let budget = |heap: &Heap| Budget {
            usage: heap.block_bytes.saturating_add(heap.foreign_bytes),
            budget: heap.budget,
            block_bytes: heap.block_bytes,
            allocation_bytes: 0,
        };
        self.ledger.lock().heaps.iter().map(budget).collect()
    }

    /// Whether memory objects are so scarce that none should be spent on a mere preference.
    pub fn are_objects_scarce(&self) -> bool {
        let most = self.device.properties().limits.max_memory_allocation_count;
        self.ledger.lock().objects >= most - most / 4
    }

    /// Whether a memory object would pass our checks, once `spare` objects and bytes are freed.
    pub fn would_admit(
        &self,
        memory_type: u32,
        size: u64,
        within_budget: bool,
        spare: (u32, u64),
    ) -> bool {
        self.admit(&self.ledger.lock(), memory_type, size, within_budget, spare).is_ok()
    }

    fn admit(
        &self,
        ledger: &Ledger,
        memory_type: u32,
        size: u64,
        within_budget: bool,
        (spare_objects, spare_bytes): (u32, u64),
    ) -> Result<()> {
        let (index, limits) = (self.heap_of(memory_type), &self.device.properties().limits);
        let heap = &ledger.heaps[index];
        let held = heap.block_bytes.saturating_sub(spare_bytes);
        let usage = held.saturating_add(heap.foreign_bytes);
        if size > limits.max_memory_allocation_size {
            let most = limits.max_memory_allocation_size;
            Err(out_of_memory!("{size} bytes exceed maxMemoryAllocationSize, {most}"))
        } else if size > heap.size - held {
            Err(out_of_memory!(
                "heap {index} holds {held} of {} bytes and cannot take {size} more",
                heap.size
            ))
        } else if within_budget && size > heap.budget.saturating_sub(usage) {
            Err(out_of_memory!(
                "heap {index} uses {usage} of its budget of {} bytes and cannot take {size} more",
                heap.budget
            ))
        } else if ledger.objects.saturating_sub(spare_objects) >= limits.max_memory_allocation_count
        {
            Err(out_of_memory!(
                "all {} memory objects of maxMemoryAllocationCount exist",
                ledger.objects
            ))
        } else {
            Ok(())
        }
    }

    pub fn allocate(
        &self,
        request: &MemoryRequest,
        within_budget: bool,
    ) -> Result<vk::DeviceMemory> {
        let MemoryRequest { memory_type, size, .. } = *request;
        if self.ledger.lock().changes >= REFRESH_AFTER {
            self.refresh();
        }
        // Charged first, so that other threads cannot take the same room while the driver works.
        let outcome = self.charge(memory_type, size, within_budget).and_then(|()| {
            self.device.allocate_memory(request).inspect_err(|_| self.refund(memory_type, size))
        });
        self.report(|| match &outcome {
            &Ok(memory) => Event::Allocated { memory, memory_type, size },
            Err(error) => Event::Refused { memory_type, size, reason: error.to_string() },
        });
        outcome
    }

    pub fn free(&self, memory: vk::DeviceMemory, memory_type: u32, size: u64) {
        self.report(|| Event::Freed { memory, memory_type, size });
        self.device.free_memory(memory);
        self.refund(memory_type, size);
    }

    fn charge(&self, memory_type: u32, size: u64, within_budget: bool) -> Result<()> {
        let mut ledger = self.ledger.lock();
        self.admit(&ledger, memory_type, size, within_budget, (0, 0))?;
        ledger.heaps[self.heap_of(memory_type)].block_bytes += size;
        ledger.objects += 1;
        ledger.changes = ledger.changes.saturating_add(1);
        Ok(())
    }

    fn refund(&self, memory_type: u32, size: u64) {
        let mut ledger = self.ledger.lock();
        ledger.heaps[self.heap_of(memory_type)].block_bytes -= size;
        ledger.objects -= 1;
        ledger.changes = ledger.changes.saturating_add(1);
    }

    fn report(&self, event: impl FnOnce() -> Event) {
        if let Some(observer) = &self.observer {
            observer(event());
        }
    }
}
