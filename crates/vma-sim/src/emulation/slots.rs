//! How a wrapped entry point finds its emulation.
//!
//! A real handle cannot tell, because one `VkDevice` may be emulated twice and used plainly too,
//! and Vulkan's functions take no closure. So each emulation leases a numbered slot, and each slot
//! has its own copy of every entry point. Emulations share nothing but the supply of slots.

use std::sync::Arc;

use parking_lot::RwLock;

use super::Emulation;
use crate::Error;

pub const COUNT: usize = 64;

static SLOTS: [RwLock<Option<Arc<Emulation>>>; COUNT] = [const { RwLock::new(None) }; COUNT];

/// Keeps an emulation in its slot.
pub struct Lease(usize);

impl Lease {
    pub fn slot(&self) -> usize {
        self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Not under the lock, since this may destroy the real device.
        let emulation = SLOTS[self.0].write().take();
        drop(emulation);
    }
}

pub fn lease(emulation: Emulation) -> Result<Lease, Error> {
    for (index, slot) in SLOTS.iter().enumerate() {
        let mut slot = slot.write();
        if slot.is_none() {
            *slot = Some(Arc::new(emulation));
            return Ok(Lease(index));
        }
    }
    Err(Error::Unavailable(format!("{COUNT} emulated devices are open already; close one first")))
}

pub fn get(slot: usize) -> Option<Arc<Emulation>> {
    SLOTS[slot].read().clone()
}
