//! The count of a device's memory objects, which all the allocators on it share.

use std::sync::atomic::Ordering::Relaxed;

use super::Device;
use crate::policy::ladder;

impl Device {
    /// How many more `maxMemoryAllocationCount` allows.
    pub(crate) fn objects_left(&self) -> u32 {
        self.properties().limits.max_memory_allocation_count - self.0.objects.load(Relaxed)
    }

    pub(crate) fn are_objects_scarce(&self) -> bool {
        let most = self.properties().limits.max_memory_allocation_count;
        ladder::are_objects_scarce(self.objects_left(), most)
    }

    /// Counts one that is about to be allocated, unless none is left.
    pub(crate) fn take_object(&self) -> bool {
        let most = self.properties().limits.max_memory_allocation_count;
        let more = |count| (count < most).then(|| count + 1);
        self.0.objects.fetch_update(Relaxed, Relaxed, more).is_ok()
    }

    pub(crate) fn return_object(&self) {
        self.0.objects.fetch_sub(1, Relaxed);
    }
}
