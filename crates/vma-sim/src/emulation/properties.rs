//! What a profile becomes over a real device: its own memory, and the stricter of each limit.

use ash::vk::{self, MemoryPropertyFlags as Flags};
use vma_core::Device;

use super::Emulation;
use crate::driver::arguments::{OutChain, c_string};
use crate::{Error, MemoryType, Profile};

/// Extensions that need nothing of the real driver.
const EMULATED: [&str; 2] = ["VK_EXT_memory_budget", "VK_AMD_device_coherent_memory"];
const PROPERTIES2: &str = "VK_KHR_get_physical_device_properties2";

/// Real memory of this kind is mapped for as long as it lives, and needs no flush of its own.
pub const REACHABLE: Flags =
    Flags::from_raw(Flags::HOST_VISIBLE.as_raw() | Flags::HOST_COHERENT.as_raw());

/// The real memory type that stands behind each of the profile's.
pub fn backing_types(real: &Device, profile: &Profile) -> Result<Vec<u32>, Error> {
    let special = Flags::LAZILY_ALLOCATED | Flags::PROTECTED | Flags::DEVICE_COHERENT_AMD;
    let first = |wanted: Flags| {
        let mut flags = real.properties().memory_types.iter().map(|real| real.property_flags);
        flags.position(|flags| flags.contains(wanted) && !flags.intersects(special & !wanted))
    };
    let backing = |memory_type: &MemoryType| {
        let best = match (memory_type.has(Flags::HOST_VISIBLE), memory_type.has(Flags::PROTECTED)) {
            // Finding the device's writes reads the memory, which is slow unless it is cached.
            (true, _) => return first(REACHABLE | Flags::HOST_CACHED).or(first(REACHABLE)),
            (false, true) => first(Flags::PROTECTED),
            (false, false) => None,
        };
        best.or(first(Flags::DEVICE_LOCAL)).or(first(Flags::empty()))
    };
    let all: Option<_> = profile.types.iter().map(|entry| Some(backing(entry)? as u32)).collect();
    all.ok_or_else(|| {
        Error::Unavailable(format!(
            "{} has no coherent memory to emulate with",
            real.properties().name
        ))
    })
}

/// The profile, with nothing left that the real device cannot honour.
pub fn narrowed(real: &Device, mut profile: Profile, backing: &[u32]) -> Result<Profile, Error> {
    let (properties, limits) = (real.properties(), real.properties().limits);
    let real_minor = vk::api_version_minor(real.api_version());
    let minor = vk::api_version_minor(profile.vulkan_version()?).min(real_minor);
    profile.api_version = format!("1.{minor}");
    profile.name = format!("{} on {}", profile.name, properties.name);
    profile.extensions.retain(|name| {
        EMULATED.contains(&name.as_str())
            || real.extensions().contains(name)
            || name == PROPERTIES2 && real_minor >= 1
    });
    profile.buffer_image_granularity =
        profile.buffer_image_granularity.max(limits.buffer_image_granularity);
    profile.non_coherent_atom_size =
        profile.non_coherent_atom_size.max(limits.non_coherent_atom_size);
    let count = Some(profile.max_memory_allocation_count).filter(|&count| count != 0);
    profile.max_memory_allocation_count =
        count.unwrap_or(u32::MAX).min(limits.max_memory_allocation_count);
    // A heap may be larger than the real one behind it, but no one memory object may.
    let heap_of = |&index: &u32| properties.memory_types[index as usize].heap_index as usize;
    let sizes = backing.iter().map(|index| properties.heaps[heap_of(index)].size);
    let own = [profile.max_allocation_size(), limits.max_memory_allocation_size];
    profile.max_memory_allocation_size = sizes.chain(own).min();
    Ok(profile)
}

impl Emulation {
    pub fn max_buffer_size(&self) -> u64 {
        self.driver.profile.max_buffer_size().min(self.real.properties().limits.max_buffer_size)
    }
}

/// Puts the profile's figures into the real driver's answer.
pub fn overlay(gpu: &Emulation, out: &mut vk::PhysicalDeviceProperties) {
    let profile = &gpu.driver.profile;
    out.api_version = gpu.driver.api_version;
    out.device_name = c_string(&profile.name);
    out.device_type = profile.vulkan_device_type().unwrap_or_default();
    out.limits.buffer_image_granularity = profile.buffer_image_granularity;
    out.limits.non_coherent_atom_size = profile.non_coherent_atom_size;
    out.limits.max_memory_allocation_count = profile.max_memory_allocation_count;
}

pub fn overlay2(gpu: &Emulation, out: &mut vk::PhysicalDeviceProperties2) {
    overlay(gpu, &mut out.properties);
    // SAFETY: Vulkan requires a valid chain.
    let mut chain = unsafe { OutChain::new(out.p_next) };
    let sizes = (gpu.driver.profile.max_allocation_size(), gpu.max_buffer_size());
    crate::driver::physical_device::fill_sizes(&gpu.driver, &mut chain, sizes);
}
