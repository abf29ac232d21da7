//! The drivers that allocators run on.

use anyhow::Result;
use serde_json::{Value, json};
use vma_core::Device;
use vma_sim::{Profile, Simulator};

use crate::workload::Hint;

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
            Self::Simulated { granularity } => *granularity,
        };
        let simulator = Simulator::unchecked(one_type(granularity)?)?;
        Ok((simulator.open()?, Some(simulator)))
    }
}

pub fn one_type(granularity: u64) -> Result<Profile> {
    profile(json!([{ "heap": 0, "flags": 1 }]), &[1], granularity)
}

/// Device, upload and readback memory, in the order of [`memory_type`].
pub fn type_for_each_access() -> Result<Profile> {
    let types = [(0, 0b1), (1, 0b110), (1, 0b1110)];
    profile(types.map(|(heap, flags)| json!({ "heap": heap, "flags": flags })).into(), &[1, 0], 1)
}

#[inline(always)]
pub fn memory_type(hint: Hint) -> u32 {
    match hint {
        Hint::Upload => 1,
        Hint::Readback => 2,
        _ => 0,
    }
}

fn profile(types: Value, heap_flags: &[u32], granularity: u64) -> Result<Profile> {
    let heaps = heap_flags.iter().map(|flags| json!({ "size": 1u64 << 40, "flags": flags }));
    let profile = json!({
        "device_type": "discrete",
        "heaps": heaps.collect::<Value>(),
        "types": types,
        "buffer_image_granularity": granularity,
        "max_memory_allocation_count": u32::MAX,
        "image_alignment": 4096,
    });
    Ok(Profile::from_json(&profile.to_string())?)
}

pub fn granularity(device: &Device) -> u64 {
    // SAFETY: the physical device belongs to the instance.
    let properties =
        unsafe { device.instance().get_physical_device_properties(device.physical_device()) };
    properties.limits.buffer_image_granularity
}

/// As `type_for_each_access`, where a buffer needs just its size, as a bare allocation would.
pub fn for_exact_buffers() -> Result<Profile> {
    let mut profile = type_for_each_access()?;
    profile.buffer_alignment = Some(1);
    Ok(profile)
}
