//! Devices whose functions come from a table, with no `vkGetInstanceProcAddr`.

use std::ffi::CString;

use vma_core::ash::vk::{self, Handle};
use vma_core::{After, AllocationFlags, AllocationOptions, Device, DeviceHandles, Error};
use vma_sim::Simulator;

use crate::images::texture;
use crate::rig::{allocator, assert_clean, assert_holds, buffer_info, filled, simulator};

const LEAST: &str = "vkGetPhysicalDeviceProperties vkGetPhysicalDeviceMemoryProperties \
    vkAllocateMemory vkFreeMemory vkMapMemory vkUnmapMemory vkFlushMappedMemoryRanges \
    vkInvalidateMappedMemoryRanges vkCreateBuffer vkDestroyBuffer vkCreateImage vkDestroyImage \
    vkGetBufferMemoryRequirements vkGetImageMemoryRequirements vkBindBufferMemory vkBindImageMemory";

fn handles(gpu: &Simulator, without: &str) -> DeviceHandles {
    let entry = |name: &str| {
        let text = CString::new(name).unwrap();
        // SAFETY: the instance is the simulator's.
        let function = unsafe { gpu.get_instance_proc_addr()(gpu.instance(), text.as_ptr()) };
        (name.to_owned(), function.unwrap())
    };
    let table = LEAST.split_whitespace().filter(|&name| name != without).map(entry);
    DeviceHandles::new(gpu.instance(), gpu.physical_device(), gpu.device(), gpu.api_version())
        .entry_points(table.collect())
}

fn open(handles: DeviceHandles) -> Result<Device, Error> {
    // SAFETY: each test keeps its simulator for longer than the device.
    unsafe { Device::from_handles(handles) }
}

#[test]
fn the_memory_and_resource_functions_are_enough_and_other_calls_name_what_they_lack() {
    let gpu = simulator("discrete");
    let allocator = allocator(&open(handles(&gpu, "")).unwrap());
    let options = AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM);
    let buffer = filled(&allocator, &options, 1, 1000);
    assert_holds(&allocator, buffer.id, 1, 1000);

    let (commands, fence) = (vk::CommandBuffer::from_raw(1), vk::Fence::from_raw(1));
    let shared = buffer_info(64).queue_families(vec![0, 1]);
    // SAFETY: each is refused before its handle is used.
    let refusals = unsafe {
        [
            allocator.create_image(&texture(), &Default::default()).err(),
            allocator.create_buffer(&shared, &options).err(),
            allocator.retire(buffer.id, After::fence(fence)).err(),
            allocator.record_transfers(commands).err(),
            allocator.record_defragmentation(commands, &Default::default()).err(),
        ]
    };
    for refusal in refusals {
        assert!(matches!(&refusal, Some(Error::State(why)) if why.contains("this needs vkGet")));
    }
    drop(allocator);
    assert_clean(&gpu);
}

#[test]
fn a_table_that_lacks_what_allocating_or_a_queue_needs_is_refused() {
    let gpu = simulator("discrete");
    for name in LEAST.split_whitespace() {
        let error = open(handles(&gpu, name)).unwrap_err();
        assert_eq!(error.to_string(), format!("the table of entry points lacks {name}"));
    }
    assert!(open(handles(&gpu, "").queue((gpu.queue(), 0))).is_err());
    let completed = handles(&gpu, "vkMapMemory").queue((gpu.queue(), 0));
    assert!(open(completed.get_instance_proc_addr(gpu.get_instance_proc_addr())).is_ok());
}
