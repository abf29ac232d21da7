//! What a physical device says about its memory.

use ash::vk;

use super::DeviceHandles;
use super::entry_points::EntryPoints;

/// The limits that bear on memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The page size within which linear and optimal resources must not meet.
    pub buffer_image_granularity: u64,
    /// The unit of flushing and invalidating.
    pub non_coherent_atom_size: u64,
    /// How many memory objects may exist at once; `u32::MAX` where the device does not say.
    pub max_memory_allocation_count: u32,
    /// The largest memory object; `u64::MAX` where the device does not say.
    pub max_memory_allocation_size: u64,
    /// The largest buffer; `u64::MAX` where the device does not say.
    pub max_buffer_size: u64,
    /// What an imported host pointer and its size must be multiples of; 0 without the extension.
    pub min_imported_host_pointer_alignment: u64,
    /// What the offset of a uniform descriptor within a buffer must be a multiple of.
    pub min_uniform_buffer_offset_alignment: u64,
    /// What the offset of a storage descriptor within a buffer must be a multiple of.
    pub min_storage_buffer_offset_alignment: u64,
    /// What the offset of a texel buffer view within a buffer must be a multiple of.
    pub min_texel_buffer_offset_alignment: u64,
    pub(crate) max_uniform_buffer_range: u64,
    pub(crate) max_storage_buffer_range: u64,
}

/// A device's identity, heaps, memory types and limits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceProperties {
    /// The driver's name for the device.
    pub name: String,
    /// Discrete, integrated and so on.
    pub device_type: vk::PhysicalDeviceType,
    /// The heaps, by index.
    pub heaps: Vec<vk::MemoryHeap>,
    /// The memory types, by index.
    pub memory_types: Vec<vk::MemoryType>,
    /// The limits.
    pub limits: Limits,
}

pub(super) fn name_of(properties: &vk::PhysicalDeviceProperties) -> String {
    properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned()
}

impl DeviceProperties {
    pub(super) fn query(
        instance: &ash::Instance,
        calls: &EntryPoints,
        handles: &DeviceHandles,
        core: &vk::PhysicalDeviceProperties,
    ) -> Self {
        let physical = handles.physical_device;
        // SAFETY: the physical device belongs to the instance.
        let memory = unsafe { instance.get_physical_device_memory_properties(physical) };
        let mut maintenance3 = vk::PhysicalDeviceMaintenance3Properties::default();
        let mut maintenance4 = vk::PhysicalDeviceMaintenance4Properties::default();
        let mut host = vk::PhysicalDeviceExternalMemoryHostPropertiesEXT::default();
        if let Some(properties2) = calls.properties2 {
            let minor = vk::api_version_minor(handles.api_version);
            let mut all = vk::PhysicalDeviceProperties2::default();
            if minor >= 1 || handles.has("VK_KHR_maintenance3") {
                all = all.push_next(&mut maintenance3);
            }
            if calls.device_buffer_requirements.is_some() {
                all = all.push_next(&mut maintenance4);
            }
            if calls.host_pointer_properties.is_some() {
                all = all.push_next(&mut host);
            }
            // SAFETY: the chain holds only structures that this device knows.
            unsafe { properties2(physical, &mut all) };
        }
        let or_unlimited = |limit| if limit == 0 { u64::MAX } else { limit };
        let power_of_two = |unit: u64| unit.checked_next_power_of_two().unwrap_or(1 << 63);
        Self {
            name: name_of(core),
            device_type: core.device_type,
            heaps: memory.memory_heaps_as_slice().to_vec(),
            memory_types: memory.memory_types_as_slice().to_vec(),
            limits: Limits {
                buffer_image_granularity: power_of_two(core.limits.buffer_image_granularity),
                non_coherent_atom_size: power_of_two(core.limits.non_coherent_atom_size),
                max_memory_allocation_count: match core.limits.max_memory_allocation_count {
                    0 => u32::MAX,
                    most => most,
                },
                max_memory_allocation_size: or_unlimited(maintenance3.max_memory_allocation_size),
                max_uniform_buffer_range: or_unlimited(core.limits.max_uniform_buffer_range.into()),
                max_storage_buffer_range: or_unlimited(core.limits.max_storage_buffer_range.into()),
                max_buffer_size: or_unlimited(maintenance4.max_buffer_size),
                min_imported_host_pointer_alignment: host.min_imported_host_pointer_alignment,
                min_uniform_buffer_offset_alignment: core
                    .limits
                    .min_uniform_buffer_offset_alignment
                    .max(1),
                min_storage_buffer_offset_alignment: core
                    .limits
                    .min_storage_buffer_offset_alignment
                    .max(1),
                min_texel_buffer_offset_alignment: core
                    .limits
                    .min_texel_buffer_offset_alignment
                    .max(1),
            },
        }
    }
}
