//! Writes what an allocator's pools do as a workload: `a` allocates, `f` frees, `n` ends a frame.
//!
//! A pool that is being recorded leaves its shortcuts, so these hooks cost the others nothing.

use std::sync::Arc;

use ash::vk::MemoryPropertyFlags as Property;

use crate::allocate::AllocationRequest;
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::metadata::{ResourceKind, Slot};
use crate::options::AllocationOptions;
use crate::pool::{Access, Pool, Recorder, Role, Writer};

/// The ACCESS field for memory that the host uses.
fn host_access(properties: Property) -> char {
    if properties.contains(Property::HOST_CACHED) { 'r' } else { 'u' }
}

/// The ACCESS field that options ask for, which holds on any GPU. A custom pool's do not say.
fn wished_access(options: &AllocationOptions) -> Option<char> {
    Some(match options.memory_usage {
        _ if options.flags.contains(Flags::HOST_ACCESS_RANDOM) => 'r',
        _ if options.flags.contains(Flags::HOST_ACCESS_SEQUENTIAL_WRITE) => 'u',
        _ if options.pool.is_some() => return None,
        MemoryUsage::GpuToCpu => 'r',
        MemoryUsage::CpuOnly | MemoryUsage::CpuToGpu => 'u',
        _ if options.required.contains(Property::HOST_VISIBLE) => {
            host_access(options.required | options.preferred)
        }
        _ => 'd',
    })
}

impl Pool {
    /// Joins a recording, which starts with the allocations that have memory now.
    pub fn record_to(&mut self, recorder: Arc<Recorder>) {
        self.guards.set_recorded(true);
        self.recorder = Some(recorder);
        let mut slots: Vec<_> = self.slots().collect();
        slots.retain(|&slot| !self.is_lost(slot) && !self.motion(slot).is_destination());
        for slot in slots {
            self.record_line(slot, self.node(slot).alignment, self.likely_access(slot));
        }
        if self.role == Role::Staging {
            let idle = self.empty_blocks().to_vec();
            let keys = Vec::from_iter(self.blocks.iter().map(|(key, _)| key));
            for key in keys.into_iter().filter(|&key| idle.iter().all(|empty| empty.key != key)) {
                self.record_staging(key, self.properties().contains(Property::HOST_CACHED));
            }
        }
    }

    /// A block of staging counts as an allocation while it is in use. Its key serves as its slot, of
    /// which a staging pool has none.
    pub(crate) fn record_staging(&mut self, key: u32, is_read: bool) {
        if self.recorder.is_some() {
            let size = self.blocks[key as usize].size;
            self.write_allocation(key, (size, 1), 'b', if is_read { 'r' } else { 'u' });
        }
    }

    /// The ACCESS field, judged by where an allocation is and what has been done with it.
    fn likely_access(&self, slot: Slot) -> char {
        let is_local_pool = self.is_custom() && self.properties().contains(Property::DEVICE_LOCAL);
        let least = if is_local_pool { Access::Viewed } else { Access::Mappable };
        let is_hosts = self.is_host_visible() && self.access(slot) >= least;
        if is_hosts { host_access(self.properties()) } else { 'd' }
    }

    #[inline(always)]
    pub fn record_allocation(&mut self, slot: Slot, request: &AllocationRequest) {
        if self.recorder.is_some() {
            let access = wished_access(request.options).unwrap_or_else(|| self.likely_access(slot));
            self.record_line(slot, request.range.alignment, access);
        }
    }

    #[cold]
    fn record_line(&mut self, slot: Slot, alignment: u64, access: char) {
        let is_image = matches!(self.node(slot).kind, Some(ResourceKind::ImageOptimal));
        let kind = if is_image { 'i' } else { 'b' };
        self.write_allocation(slot, (self.metadata.size_of(slot), alignment), kind, access);
    }

    fn write_allocation(
        &mut self,
        slot: Slot,
        (size, alignment): (u64, u64),
        kind: char,
        access: char,
    ) {
        let key = (self.id.index, slot);
        self.with_writer(|writer| {
            writer.last_id += 1;
            let id = writer.last_id;
            writer.ids.insert(key, id);
            writer.line(format_args!("a {id} {size} {alignment} {kind} {access}"));
        });
    }

    /// An allocation gives up its memory, by being freed or evicted.
    #[inline(always)]
    pub(crate) fn record_release(&mut self, slot: Slot) {
        if self.recorder.is_some() {
            let key = (self.id.index, slot);
            self.with_writer(|writer| {
                if let Some(id) = writer.ids.remove(&key) {
                    writer.line(format_args!("f {id}"));
                }
            });
        }
    }

    /// An allocation goes on in another pool, under the same ID.
    pub(crate) fn record_migration(&mut self, slot: Slot, new: (u32, Slot)) {
        let old = (self.id.index, slot);

        self.with_writer(|writer| {
            if let Some(id) = writer.ids.remove(&old) {
                writer.ids.insert(new, id);
            }
        });
    }

    /// An allocation has a new size, which a workload can only tell as another allocation.
    pub fn record_resize(&mut self, slot: Slot) {
        if self.recorder.is_some() {
            self.record_release(slot);
            self.record_line(slot, self.node(slot).alignment, self.likely_access(slot));
        }
    }

    /// Writes, or leaves a recording that has finished.
    #[cold]
    fn with_writer(&mut self, write: impl FnOnce(&mut Writer)) {
        if self.recorder.as_ref().and_then(|it| it.0.lock().as_mut().map(write)).is_none() {
            self.recorder = None;
            self.guards.set_recorded(false);
        }
    }
}
