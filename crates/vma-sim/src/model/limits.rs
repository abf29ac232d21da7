//! What a profile's limits allow of allocations and of flushes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use ash::vk;

use super::counters::Counters;
use crate::Profile;

/// Why there is no room: the call's result, and the rule that was broken, if any.
pub struct NoRoom(pub vk::Result, pub Option<String>);

/// Breaking a limit that the caller can know is a violation. Finding the heap full is not.
pub fn check_room(
    profile: &Profile,
    counters: &Counters,
    (heap, size): (usize, u64),
    reports_size_limit: bool,
) -> Result<(), NoRoom> {
    let most = profile.max_memory_allocation_count;
    let (capacity, largest) = (profile.heaps[heap].size, profile.max_allocation_size());
    let full = |rule| Err(NoRoom(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY, rule));
    if most != 0 && counters.memory_objects() >= most.into() {
        let rule = format!("maxMemoryAllocationCount ({most}) is used up");
        Err(NoRoom(vk::Result::ERROR_TOO_MANY_OBJECTS, Some(rule)))
    } else if size > capacity {
        full(Some(format!("{size} bytes is larger than heap {heap} ({capacity})")))
    } else if size > largest {
        full(
            reports_size_limit
                .then(|| format!("{size} bytes is over maxMemoryAllocationSize ({largest})")),
        )
    } else if size > capacity - counters.heap_bytes[heap].load(Relaxed) {
        full(None)
    } else {
        Ok(())
    }
}

/// Whether a range of a memory object of `total` bytes is made of whole atoms.
pub fn is_whole_atoms(profile: &Profile, range: &Range<u64>, total: u64) -> bool {
    let atom = profile.non_coherent_atom_size.max(1);
    range.start.is_multiple_of(atom) && (range.end.is_multiple_of(atom) || range.end == total)
}
