//! Queries about the instance and the physical device, answered from the profile.

use std::ffi::c_char;
use std::sync::atomic::Ordering::Relaxed;

use ash::prelude::VkResult;
use ash::vk;

use crate::driver::arguments::{Chain, Out, OutChain, c_string, enumerate};
use crate::driver::{Call, Dispatch, Driver, aliased, enter, fallible, infallible};
use crate::memory::external;
use crate::resources::{geometry, host_copy};

/// Runs a query that needs nothing but the profile.
fn query(handle: Dispatch, name: &'static str, answer: impl FnOnce(&Driver)) {
    infallible(handle, name, |call, _| {
        answer(call.driver);
        Ok(())
    });
}

pub extern "system" fn instance_version(out: Out<u32>) -> vk::Result {
    out.write(vk::make_api_version(0, 1, 4, 0));
    vk::Result::SUCCESS
}

/// A simulator comes with its instance; with no global state, none can be made from nothing.
pub extern "system" fn create_instance(
    _: *const vk::InstanceCreateInfo,
    _: *const vk::AllocationCallbacks,
    _: *mut vk::Instance,
) -> vk::Result {
    vk::Result::ERROR_INCOMPATIBLE_DRIVER
}

pub extern "system" fn instance_layers(count: Out<u32>, _: *mut vk::LayerProperties) -> vk::Result {
    count.write(0);
    vk::Result::SUCCESS
}

fn extension(name: &str) -> vk::ExtensionProperties {
    vk::ExtensionProperties { extension_name: c_string(name), spec_version: 1 }
}

pub extern "system" fn instance_extensions(
    _: *const c_char,
    count: *mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    // SAFETY: Vulkan requires room for `*count` structures.
    unsafe { enumerate(&[extension("VK_EXT_debug_utils")], count, out) }
}

pub extern "system" fn device_extensions(
    gpu: Dispatch,
    _: *const c_char,
    count: *mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    enter(gpu, "vkEnumerateDeviceExtensionProperties", |call, _| {
        let all: Vec<_> =
            call.driver.profile.extensions.iter().map(|name| extension(name)).collect();
        // SAFETY: Vulkan requires room for `*count` structures.
        unsafe { enumerate(&all, count, out) }.result()
    })
}

pub extern "system" fn physical_devices(
    instance: Dispatch,
    count: *mut u32,
    out: *mut vk::PhysicalDevice,
) -> vk::Result {
    enter(instance, "vkEnumeratePhysicalDevices", |call, _| {
        // SAFETY: Vulkan requires room for `*count` handles.
        unsafe { enumerate(&[call.driver.physical_device.handle()], count, out) }.result()
    })
}

fn describe(driver: &Driver) -> vk::PhysicalDeviceProperties {
    let profile = &driver.profile;
    vk::PhysicalDeviceProperties {
        api_version: driver.api_version,
        device_type: profile.vulkan_device_type().unwrap_or_default(),
        device_name: c_string(&profile.name),
        limits: vk::PhysicalDeviceLimits {
            max_image_dimension1_d: geometry::MAX_EXTENT,
            max_image_dimension2_d: geometry::MAX_EXTENT,
            max_image_dimension3_d: geometry::MAX_EXTENT_3D,
            max_image_dimension_cube: geometry::MAX_EXTENT,
            max_image_array_layers: geometry::MAX_LAYERS,
            max_uniform_buffer_range: 1 << 16,
            max_storage_buffer_range: u32::MAX,
            max_memory_allocation_count: profile.max_memory_allocation_count,
            buffer_image_granularity: profile.buffer_image_granularity,
            non_coherent_atom_size: profile.non_coherent_atom_size,
            min_memory_map_alignment: 64,
            min_texel_buffer_offset_alignment: profile.buffer_alignment.unwrap_or(256),
            min_uniform_buffer_offset_alignment: profile.buffer_alignment.unwrap_or(256),
            min_storage_buffer_offset_alignment: profile.buffer_alignment.unwrap_or(256),
            optimal_buffer_copy_offset_alignment: 1,
            optimal_buffer_copy_row_pitch_alignment: 1,
            ..Default::default()
        },
        ..Default::default()
    }
}

pub extern "system" fn properties(gpu: Dispatch, out: Out<vk::PhysicalDeviceProperties>) {
    query(gpu, "vkGetPhysicalDeviceProperties", |driver| _ = out.write(describe(driver)));
}

pub extern "system" fn properties2<const KHR: bool>(
    gpu: Dispatch,
    out: &mut vk::PhysicalDeviceProperties2,
) {
    query(gpu, aliased!("vkGetPhysicalDeviceProperties2"), |driver| {
        out.properties = describe(driver);
        let (allocation, buffer) = (
            driver.profile.max_memory_allocation_size.unwrap_or(u64::MAX),
            driver.profile.max_buffer_size(),
        );
        // SAFETY: Vulkan requires a valid chain.
        let mut chain = unsafe { OutChain::new(out.p_next) };
        fill_sizes(driver, &mut chain, (allocation, buffer));
        if driver.has(host_copy::EXTENSION) {
            chain.fill(host_copy::list_layouts);
        }
        if driver.has("VK_EXT_external_memory_host") {
            chain.fill(|p: &mut vk::PhysicalDeviceExternalMemoryHostPropertiesEXT| {
                p.min_imported_host_pointer_alignment = external::HOST_POINTER_ALIGNMENT;
            });
        }
    });
}

/// Reports the largest memory object and the largest buffer.
pub fn fill_sizes(driver: &Driver, chain: &mut OutChain, (allocation, buffer): (u64, u64)) {
    // Like a real driver, this one skips the structures of what it does not support.
    if driver.supports(1, "VK_KHR_maintenance3") {
        chain.fill(|p: &mut vk::PhysicalDeviceMaintenance3Properties| {
            p.max_memory_allocation_size = allocation
        });
        chain.fill(|p: &mut vk::PhysicalDeviceVulkan11Properties| {
            p.max_memory_allocation_size = allocation
        });
    }
    if driver.supports(3, "VK_KHR_maintenance4") {
        chain.fill(|p: &mut vk::PhysicalDeviceMaintenance4Properties| p.max_buffer_size = buffer);
        chain.fill(|p: &mut vk::PhysicalDeviceVulkan13Properties| p.max_buffer_size = buffer);
    }
}

fn describe_memory(driver: &Driver) -> vk::PhysicalDeviceMemoryProperties {
    let profile = &driver.profile;
    let mut out = vk::PhysicalDeviceMemoryProperties {
        memory_heap_count: profile.heaps.len() as u32,
        memory_type_count: profile.types.len() as u32,
        ..Default::default()
    };
    for (out, heap) in out.memory_heaps.iter_mut().zip(&profile.heaps) {
        out.size = heap.size;
        out.flags = vk::MemoryHeapFlags::from_raw(heap.flags);
    }
    for (out, memory_type) in out.memory_types.iter_mut().zip(&profile.types) {
        out.heap_index = memory_type.heap;
        out.property_flags = vk::MemoryPropertyFlags::from_raw(memory_type.flags);
    }
    out
}

pub extern "system" fn memory_properties(
    gpu: Dispatch,
    out: Out<vk::PhysicalDeviceMemoryProperties>,
) {
    query(gpu, "vkGetPhysicalDeviceMemoryProperties", |driver| {
        _ = out.write(describe_memory(driver))
    });
}

pub extern "system" fn memory_properties2<const KHR: bool>(
    gpu: Dispatch,
    out: &mut vk::PhysicalDeviceMemoryProperties2,
) {
    infallible(gpu, aliased!("vkGetPhysicalDeviceMemoryProperties2"), |call, state| {
        let driver = call.driver;
        out.memory_properties = describe_memory(driver);
        // SAFETY: Vulkan requires a valid chain.
        unsafe { OutChain::new(out.p_next) }.fill(
            |out: &mut vk::PhysicalDeviceMemoryBudgetPropertiesEXT| {
                if check!(
                    call,
                    driver.has("VK_EXT_memory_budget"),
                    "a budget query needs VK_EXT_memory_budget"
                ) {
                    (out.heap_budget, out.heap_usage) = Default::default();
                    for (index, heap) in state.heaps.iter().enumerate() {
                        out.heap_budget[index] = heap.budget.unwrap_or(heap.size);
                        out.heap_usage[index] =
                            heap.usage.unwrap_or(driver.counters.heap_bytes[index].load(Relaxed));
                    }
                }
            },
        );
        Ok(())
    });
}

fn core_features() -> vk::PhysicalDeviceFeatures {
    vk::PhysicalDeviceFeatures::default()
        .texture_compression_bc(true)
        .texture_compression_etc2(true)
        .texture_compression_astc_ldr(true)
}

pub extern "system" fn features(gpu: Dispatch, out: Out<vk::PhysicalDeviceFeatures>) {
    query(gpu, "vkGetPhysicalDeviceFeatures", |_| _ = out.write(core_features()));
}

pub extern "system" fn features2<const KHR: bool>(
    gpu: Dispatch,
    out: &mut vk::PhysicalDeviceFeatures2,
) {
    query(gpu, aliased!("vkGetPhysicalDeviceFeatures2"), |driver| {
        out.features = core_features();
        let address = driver.has("VK_KHR_buffer_device_address").into();
        let priority = driver.has("VK_EXT_memory_priority").into();
        let coherent = driver.has("VK_AMD_device_coherent_memory").into();
        let maintenance4 = driver.supports(3, "VK_KHR_maintenance4").into();
        let maintenance5 = driver.supports(4, "VK_KHR_maintenance5").into();
        // SAFETY: Vulkan requires a valid chain.
        let mut chain = unsafe { OutChain::new(out.p_next) };
        chain.fill(|f: &mut vk::PhysicalDeviceBufferDeviceAddressFeatures| {
            f.buffer_device_address = address
        });
        let separate = driver.has_separate_layouts().into();
        chain.fill(|f: &mut vk::PhysicalDeviceVulkan12Features| {
            (f.buffer_device_address, f.separate_depth_stencil_layouts) = (address, separate)
        });
        chain.fill(|f: &mut vk::PhysicalDeviceSeparateDepthStencilLayoutsFeatures| {
            f.separate_depth_stencil_layouts = separate
        });
        let timeline = driver.supports(2, crate::commands::timelines::EXTENSION).into();
        chain.fill(|f: &mut vk::PhysicalDeviceVulkan12Features| f.timeline_semaphore = timeline);
        chain.fill(|f: &mut vk::PhysicalDeviceTimelineSemaphoreFeatures| {
            f.timeline_semaphore = timeline
        });
        let protected = driver.profile.has_protected_memory().into();
        chain.fill(|f: &mut vk::PhysicalDeviceProtectedMemoryFeatures| {
            f.protected_memory = protected
        });
        chain.fill(|f: &mut vk::PhysicalDeviceVulkan11Features| f.protected_memory = protected);
        chain.fill(|f: &mut vk::PhysicalDeviceMemoryPriorityFeaturesEXT| {
            f.memory_priority = priority
        });
        chain.fill(|f: &mut vk::PhysicalDeviceCoherentMemoryFeaturesAMD| {
            f.device_coherent_memory = coherent
        });
        chain.fill(|f: &mut vk::PhysicalDeviceHostImageCopyFeaturesEXT| {
            f.host_image_copy = driver.has(host_copy::EXTENSION).into()
        });
        chain.fill(|f: &mut vk::PhysicalDeviceMaintenance4Features| f.maintenance4 = maintenance4);
        chain.fill(|f: &mut vk::PhysicalDeviceVulkan13Features| f.maintenance4 = maintenance4);
        chain.fill(|f: &mut vk::PhysicalDeviceMaintenance5FeaturesKHR| {
            f.maintenance5 = maintenance5
        });
    });
}

pub extern "system" fn queue_families(
    gpu: Dispatch,
    count: *mut u32,
    out: *mut vk::QueueFamilyProperties,
) {
    query(gpu, "vkGetPhysicalDeviceQueueFamilyProperties", |driver| {
        let families = Vec::from_iter(driver.families.iter().map(|family| {
            let [width, height, depth] = family.min_image_transfer_granularity;
            vk::QueueFamilyProperties {
                queue_flags: vk::QueueFlags::from_raw(family.flags),
                queue_count: 1,
                timestamp_valid_bits: 0,
                min_image_transfer_granularity: vk::Extent3D { width, height, depth },
            }
        }));
        // SAFETY: Vulkan requires room for `*count` structures.
        let _ = unsafe { enumerate(&families, count, out) };
    });
}

fn describe_format(format: vk::Format) -> vk::FormatProperties {
    use vk::FormatFeatureFlags as Can;
    let Some(planes) = geometry::planes(format) else { return Default::default() };
    let depth_stencil = vk::ImageAspectFlags::DEPTH | vk::ImageAspectFlags::STENCIL;
    let drawing = if depth_stencil.contains(planes[0].aspect) {
        Can::DEPTH_STENCIL_ATTACHMENT
    } else {
        Can::COLOR_ATTACHMENT | Can::STORAGE_IMAGE
    };
    let features = Can::TRANSFER_SRC
        | Can::TRANSFER_DST
        | Can::SAMPLED_IMAGE
        | drawing
        | crate::commands::blits::features(format);
    vk::FormatProperties::default()
        .optimal_tiling_features(features)
        .linear_tiling_features(features)
}

pub extern "system" fn format_properties(
    gpu: Dispatch,
    format: vk::Format,
    out: Out<vk::FormatProperties>,
) {
    let out = out.write(vk::FormatProperties::default());
    query(gpu, "vkGetPhysicalDeviceFormatProperties", |_| *out = describe_format(format));
}

pub extern "system" fn format_properties2<const KHR: bool>(
    gpu: Dispatch,
    format: vk::Format,
    out: &mut vk::FormatProperties2,
) {
    use vk::FormatFeatureFlags2 as Can;
    query(gpu, aliased!("vkGetPhysicalDeviceFormatProperties2"), |driver| {
        out.format_properties = describe_format(format);
        let mut all = Can::from_raw(out.format_properties.optimal_tiling_features.as_raw().into());
        if !all.is_empty() && driver.has(host_copy::EXTENSION) {
            all |= Can::HOST_IMAGE_TRANSFER_EXT;
        }
        // SAFETY: Vulkan requires a valid chain.
        unsafe { OutChain::new(out.p_next) }.fill(|p: &mut vk::FormatProperties3| {
            (p.optimal_tiling_features, p.linear_tiling_features) = (all, all)
        });
    });
}

fn image_limits(
    format: vk::Format,
    image_type: vk::ImageType,
    flags: vk::ImageCreateFlags,
) -> VkResult<vk::ImageFormatProperties> {
    let known =
        geometry::planes(format).is_some() && !flags.contains(vk::ImageCreateFlags::DISJOINT);
    geometry::limits(image_type).filter(|_| known).ok_or(vk::Result::ERROR_FORMAT_NOT_SUPPORTED)
}

pub extern "system" fn image_format_properties(
    gpu: Dispatch,
    format: vk::Format,
    image_type: vk::ImageType,
    _: vk::ImageTiling,
    _: vk::ImageUsageFlags,
    flags: vk::ImageCreateFlags,
    out: Out<vk::ImageFormatProperties>,
) -> vk::Result {
    let out = out.write(vk::ImageFormatProperties::default());
    fallible(gpu, "vkGetPhysicalDeviceImageFormatProperties", |_, _| {
        *out = image_limits(format, image_type, flags)?;
        Ok(())
    })
}

pub extern "system" fn image_format_properties2<const KHR: bool>(
    gpu: Dispatch,
    info: &vk::PhysicalDeviceImageFormatInfo2,
    out: &mut vk::ImageFormatProperties2,
) -> vk::Result {
    fallible(gpu, aliased!("vkGetPhysicalDeviceImageFormatProperties2"), |call: &Call, _| {
        out.image_format_properties = image_limits(info.format, info.ty, info.flags)?;
        // SAFETY: Vulkan requires valid chains.
        let (asked, mut answers) = unsafe { (Chain::new(info.p_next), OutChain::new(out.p_next)) };
        answers.fill(|p: &mut vk::HostImageCopyDevicePerformanceQueryEXT| {
            p.optimal_device_access = host_copy::keeps_speed(info.usage).into();
            p.identical_memory_layout = p.optimal_device_access;
        });
        let link = asked.get::<vk::PhysicalDeviceExternalImageFormatInfo>();
        if let Some(link) = link.filter(|link| !link.handle_type.is_empty()) {
            let properties = external::properties(call.driver, link.handle_type);
            if properties.external_memory_features.is_empty() {
                return Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
            }
            answers.fill(|p: &mut vk::ExternalImageFormatProperties| {
                p.external_memory_properties = properties
            });
        }
        Ok(())
    })
}

pub extern "system" fn external_buffer_properties<const KHR: bool>(
    gpu: Dispatch,
    info: &vk::PhysicalDeviceExternalBufferInfo,
    out: &mut vk::ExternalBufferProperties,
) {
    query(gpu, aliased!("vkGetPhysicalDeviceExternalBufferProperties"), |driver| {
        out.external_memory_properties = external::properties(driver, info.handle_type);
    });
}
