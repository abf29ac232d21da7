//! A device has only the entry points and structures of its version and extensions.

use std::ffi::CStr;

use ash::vk;

use crate::rig::*;

fn device(version: &str, extensions: &[&str]) -> Rig {
    edited("discrete", |profile| {
        profile.api_version = version.into();
        profile.extensions = extensions.iter().map(|name| name.to_string()).collect();
    })
}

fn serves(rig: &Rig, name: &CStr) -> bool {
    unsafe { rig.entry.get_instance_proc_addr(rig.instance.handle(), name.as_ptr()) }.is_some()
}

#[test]
fn core_names_follow_the_version_and_khr_names_the_extension() {
    for (core, khr, before, since, extension) in [
        (c"vkBindImageMemory2", c"vkBindImageMemory2KHR", "1.0", "1.1", "VK_KHR_bind_memory2"),
        (
            c"vkGetPhysicalDeviceProperties2",
            c"vkGetPhysicalDeviceProperties2KHR",
            "1.0",
            "1.1",
            "VK_KHR_get_physical_device_properties2",
        ),
        (
            c"vkGetBufferDeviceAddress",
            c"vkGetBufferDeviceAddressKHR",
            "1.1",
            "1.2",
            "VK_KHR_buffer_device_address",
        ),
        (
            c"vkGetDeviceImageMemoryRequirements",
            c"vkGetDeviceImageMemoryRequirementsKHR",
            "1.2",
            "1.3",
            "VK_KHR_maintenance4",
        ),
    ] {
        let names = |rig: Rig| (serves(&rig, core), serves(&rig, khr));
        assert_eq!(names(device(before, &[])), (false, false));
        assert_eq!(names(device(before, &[extension])), (false, true));
        assert_eq!(names(device(since, &[])), (true, false));
    }
    let rig = device("1.4", &[]);
    assert!(!serves(&rig, c"vkGetMemoryFdKHR"));
    assert!(
        unsafe {
            rig.instance
                .get_device_proc_addr(rig.device.handle(), c"vkGetPhysicalDeviceFeatures".as_ptr())
        }
        .is_none()
    );
    assert_eq!(
        unsafe { rig.entry.try_enumerate_instance_version() },
        Ok(Some(rig.sim().api_version()))
    );
}

#[test]
fn calls_are_counted_under_the_name_used() {
    let rig = device("1.1", &["VK_KHR_get_memory_requirements2"]);
    let request = vk::BufferMemoryRequirementsInfo2::default().buffer(rig.buffer(&buffer_info(64)));
    let extension = ash::khr::get_memory_requirements2::Device::new(&rig.instance, &rig.device);
    unsafe { extension.get_buffer_memory_requirements2(&request, &mut Default::default()) };
    assert_eq!(
        Vec::from_iter(rig.sim().calls().into_keys()),
        ["vkCreateBuffer", "vkGetBufferMemoryRequirements2KHR"]
    );
}

#[test]
fn chained_structures_are_recorded_and_need_their_extension() {
    let use_chains = |rig: &Rig| {
        let mut priority = vk::MemoryPriorityAllocateInfoEXT::default().priority(0.75);
        let mut dedicated = vk::MemoryDedicatedAllocateInfo::default();
        let memory = rig
            .allocate(&memory_info(64, 0).push_next(&mut dedicated).push_next(&mut priority))
            .unwrap();
        let mut usage = vk::BufferUsageFlags2CreateInfoKHR::default()
            .usage(vk::BufferUsageFlags2KHR::STORAGE_BUFFER);
        let shared =
            buffer_info(64).sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&[1, 0]);
        let buffer = rig.buffer(&shared.push_next(&mut usage));
        (rig.sim().memory_info(memory).unwrap(), rig.sim().buffer_info(buffer).unwrap())
    };
    let new = device("1.4", &["VK_EXT_memory_priority"]);
    let (memory, buffer) = use_chains(&new);
    assert_eq!((memory.priority, memory.dedicated, memory.chain.len()), (Some(0.75), false, 2));
    assert_eq!((buffer.usage, buffer.queue_families), (0x20, vec![1, 0]));
    new.reported(&[]);
    let old = device("1.0", &[]);
    use_chains(&old);
    old.reported(&["VK_EXT_memory_priority", "VK_KHR_dedicated_allocation", "VK_KHR_maintenance5"]);
}
