//! Counts of objects and bytes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ash::vk;

/// Figures that are kept without a lock.
#[derive(Default)]
pub struct Counters {
    pub heap_bytes: [AtomicU64; vk::MAX_MEMORY_HEAPS],
    pub peak_bytes: AtomicU64,
    pub allocated: AtomicU64,
    pub freed: AtomicU64,
    pub buffers: AtomicU64,
    pub images: AtomicU64,
    pub mapped_bytes: AtomicU64,
    pub peak_mapped_bytes: AtomicU64,
    pub uncached_bytes_read: AtomicU64,
}

impl Counters {
    pub fn reserved_bytes(&self) -> u64 {
        self.heap_bytes.iter().fold(0, |sum, bytes| sum.saturating_add(bytes.load(Relaxed)))
    }

    pub fn memory_objects(&self) -> u64 {
        let freed = self.freed.load(Relaxed);
        self.allocated.load(Relaxed).saturating_sub(freed)
    }

    pub fn reserve(&self, heap: usize, size: u64) {
        self.allocated.fetch_add(1, Relaxed);
        self.heap_bytes[heap].fetch_add(size, Relaxed);
        let total = self.reserved_bytes();
        if total > self.peak_bytes.load(Relaxed) {
            self.peak_bytes.fetch_max(total, Relaxed);
        }
    }

    pub fn map(&self, size: u64) {
        self.peak_mapped_bytes
            .fetch_max(self.mapped_bytes.fetch_add(size, Relaxed) + size, Relaxed);
    }

    pub fn unmap(&self, size: u64) {
        self.mapped_bytes.fetch_sub(size, Relaxed);
    }

    pub fn release(&self, heap: usize, size: u64) {
        self.freed.fetch_add(1, Relaxed);
        self.heap_bytes[heap].fetch_sub(size, Relaxed);
    }
}
