//! The drivers that allocators run on.

use anyhow::Result;
use serde_json::json;
use vma_core::Device;
use vma_sim::{Profile, Simulator};

pub enum Driver {
    /// Calls that do next to nothing: one device-local type and a 1 TiB heap.
    Simulated {
        granularity: u64,
    },
    Real(Device),
}

impl Driver {
    pub const PLAIN: Self = Self::Simulated { granularity: 1 };

    /// A simulated device is new each time, so its counters start from nothing.
    pub fn open(&self) -> Result<(Device, Option<Simulator>)> {
        let granularity = match self {
            Self::Real(device) => return Ok((device.clone(), None)),
            Self::Simulated { granularity } => granularity,
        };
        let profile = json!({
            "device_type": "discrete",
            "heaps": [{ "size": 1u64 << 40, "flags": 1 }],
            "types": [{ "heap": 0, "flags": 1 }],
            "buffer_image_granularity": granularity,
            "max_memory_allocation_count": u32::MAX,
            "image_alignment": 4096,
        });
        let simulator = Simulator::unchecked(Profile::from_json(&profile.to_string())?)?;
        Ok((simulator.open()?, Some(simulator)))
    }
}

pub fn granularity(device: &Device) -> u64 {
    // SAFETY: the physical device belongs to the instance.
    let properties =
        unsafe { device.instance().get_physical_device_properties(device.physical_device()) };
    properties.limits.buffer_image_granularity
}
