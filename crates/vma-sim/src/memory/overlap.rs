//! Calls on one memory object that are in progress at the same time.
//!
//! Vulkan gives a map or an unmap the object to itself. A bind has only its resource to itself, so
//! two binds may overlap. A call counts from before it takes the driver's lock.

use ash::vk;
use parking_lot::Mutex;

use crate::driver::{Anchor, Call, Dispatch};

#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Shared,
    Exclusive,
}

type Entry = (vk::DeviceMemory, &'static str, Use);

#[derive(Default)]
pub struct Overlaps {
    in_progress: Mutex<Vec<Entry>>,
    /// Runs in the middle of the next call.
    pub interlude: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

/// A call counts as in progress until this is dropped.
pub struct InProgress<'a>(&'a Overlaps, Vec<Entry>);

impl Drop for InProgress<'_> {
    fn drop(&mut self) {
        let mut calls = self.0.in_progress.lock();
        for own in &self.1 {
            if let Some(index) = calls.iter().position(|listed| listed == own) {
                calls.swap_remove(index);
            }
        }
    }
}

/// Begins a call that uses these memory objects.
pub fn using<'a>(
    device: Dispatch<'a>,
    name: &'static str,
    memories: impl IntoIterator<Item = vk::DeviceMemory>,
    kind: Use,
) -> Option<InProgress<'a>> {
    let driver = device.map(Anchor::driver)?;
    let own: Vec<_> = memories.into_iter().map(|memory| (memory, name, kind)).collect();
    let mut calls = driver.overlaps.in_progress.lock();
    for &(memory, other, its_kind) in calls.iter() {
        check!(
            Call { driver, name },
            ![kind, its_kind].contains(&Use::Exclusive) || own.iter().all(|one| one.0 != memory),
            "memory {memory:?} is in a call of {other} at the same time; a map or an unmap must \
             have it to itself"
        );
    }
    calls.extend(&own);
    drop(calls);
    let interlude = driver.overlaps.interlude.lock().take();
    interlude.into_iter().for_each(|interlude| interlude());
    Some(InProgress(&driver.overlaps, own))
}
