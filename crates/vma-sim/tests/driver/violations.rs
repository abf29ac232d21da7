//! Each broken rule about memory and binding is recorded, and its lawful neighbour is not.

use std::ffi::c_void;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes, Handle};

use crate::rig::*;

const OUT_OF_MEMORY: Result<vk::DeviceMemory, vk::Result> =
    Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);

#[test]
fn asking_beyond_a_limit_is_a_violation_but_a_full_heap_is_not() {
    let rig = edited("discrete-small-bar", |p| p.max_memory_allocation_count = 2);
    assert_eq!(rig.allocate(&memory_info((256 << 20) + 1, 3)), OUT_OF_MEMORY);
    assert_eq!(rig.allocate(&memory_info(5 << 30, 0)), OUT_OF_MEMORY);
    rig.memory(256 << 20, 3);
    assert_eq!(rig.allocate(&memory_info(1, 3)), OUT_OF_MEMORY);
    assert!(rig.allocate(&memory_info(0, 0)).is_err() && rig.allocate(&memory_info(1, 4)).is_err());
    rig.memory(1, 0);
    assert_eq!(rig.allocate(&memory_info(1, 0)), Err(vk::Result::ERROR_TOO_MANY_OBJECTS));
    rig.reported(&[
        "larger than heap 2",
        "maxMemoryAllocationSize",
        "is 0",
        "no memory type 4",
        "maxMemoryAllocationCount",
    ]);
}

#[test]
fn amd_types_need_their_extension() {
    for (extensions, violations) in
        [(vec![], &["VK_AMD_device"][..]), (vec!["VK_AMD_device_coherent_memory".into()], &[])]
    {
        let rig = edited("discrete", |p| (p.types[0].flags, p.extensions) = (193, extensions));
        assert_eq!(rig.allocate(&memory_info(64, 0)).is_ok(), violations.is_empty());
        rig.reported(violations);
    }
}

#[test]
fn mapping_rules_are_checked() {
    let rig = preset("discrete");
    let (local, visible) = (rig.memory(64, 0), rig.memory(64, 1));
    assert!(rig.map(local).is_err());
    unsafe { rig.device.unmap_memory(visible) };
    assert!(unsafe { rig.device.map_memory(visible, 1, 64, Default::default()) }.is_err());
    assert!(rig.map(visible).is_ok() && rig.map(visible).is_err());
    rig.reported(&["not host-visible", "not mapped", "outside", "already mapped"]);
}

#[test]
fn flush_ranges_fit_the_atom_or_end_with_the_memory() {
    let rig = preset("mobile");
    let memory = rig.memory(39824, 2);
    let flush = |offset, size| unsafe {
        rig.device.flush_mapped_memory_ranges(&range(memory, offset, size))
    };
    assert!(flush(0, 64).is_err());
    rig.map(memory).unwrap();
    for (offset, size) in
        [(0, 39824), (512, 64), (64, vk::WHOLE_SIZE), (0, 39872), (515, 61), (0, 10), (u64::MAX, 2)]
    {
        let _ = flush(offset, size);
    }
    rig.reported(&[
        "not mapped",
        "outside",
        "nonCoherentAtomSize",
        "nonCoherentAtomSize",
        "outside",
    ]);
    assert_eq!(rig.sim().flushed_ranges()[2], (memory.as_raw(), 64, 39760));
}

#[test]
fn stale_handles_are_reported_and_never_reused() {
    let rig = preset("discrete");
    let (buffer, memory) = rig.host_buffer(64);
    for _ in 0..2 {
        rig.free(memory);
        unsafe { rig.device.destroy_buffer(buffer, None) };
    }
    let fresh = rig.host_buffer(64);
    assert!(fresh.0 != buffer && fresh.1 != memory && rig.map(memory).is_err());
    assert_eq!(unsafe { rig.device.get_image_memory_requirements(vk::Image::from_raw(7)) }.size, 0);
    rig.reported(&["vkFreeMemory", "vkDestroyBuffer", "vkMapMemory", "image 0x7 is unknown"]);
}

#[test]
fn the_list_of_violations_is_bounded() {
    let rig = preset("discrete");
    (0..1500).for_each(|_| rig.free(vk::DeviceMemory::from_raw(1)));
    assert_eq!(rig.sim().violations()[1000..], ["and 500 more violations"]);
}

#[test]
fn bad_binds_are_reported() {
    let rig = preset("mobile");
    let memory = rig.memory(4096, 0);
    rig.buffer_at(64, memory, 8);
    rig.buffer_at(64, memory, 4048);
    rig.buffer_at(64, memory, u64::MAX - 15);
    rig.buffer_at(64, rig.memory(64, 3), 0);
    rig.bind(rig.buffer_at(64, memory, 4032), memory, 1024);
    rig.reported(&["not aligned to 16", "outside", "outside", "memory type 3", "already bound"]);
}

#[test]
fn dedicated_rules_are_checked() {
    let rig = edited("discrete", |p| {
        (p.prefers_dedicated_from, p.requires_dedicated_from) = (Some(512), Some(1024))
    });
    for (size, expected) in [(496, (0, 0)), (512, (1, 0)), (1024, (1, 1))] {
        let mut wishes = vk::MemoryDedicatedRequirements::default();
        let request =
            vk::BufferMemoryRequirementsInfo2::default().buffer(rig.buffer(&buffer_info(size)));
        unsafe {
            rig.device.get_buffer_memory_requirements2(
                &request,
                &mut vk::MemoryRequirements2::default().push_next(&mut wishes),
            )
        };
        assert_eq!(
            (wishes.prefers_dedicated_allocation, wishes.requires_dedicated_allocation),
            expected
        );
    }
    let buffer = rig.buffer(&buffer_info(1024));
    let dedicated = |size| {
        let mut link = vk::MemoryDedicatedAllocateInfo::default().buffer(buffer);
        rig.allocate(&memory_info(size, 0).push_next(&mut link)).unwrap()
    };
    rig.bind(buffer, dedicated(1024), 0);
    rig.buffer_at(64, dedicated(2048), 0);
    rig.buffer_at(1024, rig.memory(1024, 0), 0);
    rig.reported(&["which needs 1024", "to memory dedicated to", "requires dedicated"]);
}

#[test]
fn device_addresses_need_flagged_memory() {
    let rig = preset("discrete");
    let info = buffer_info(64).usage(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
    let mut flags =
        vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let memory = rig.allocate(&memory_info(4096, 0).push_next(&mut flags)).unwrap();
    let [low, high] = [0, 256].map(|offset| {
        let request = vk::BufferDeviceAddressInfo::default().buffer(rig.bind(
            rig.buffer(&info),
            memory,
            offset,
        ));
        unsafe { rig.device.get_buffer_device_address(&request) }
    });
    assert!(low != 0 && high == low + 256);
    rig.bind(rig.buffer(&info), rig.memory(64, 0), 0);
    rig.reported(&["DEVICE_ADDRESS flag"]);
}

#[test]
fn win32_handles_share_bytes_and_handle_types_must_agree() {
    let rig = edited("integrated", |p| p.extensions.push("VK_KHR_external_memory_win32".into()));
    let kind = HandleTypes::OPAQUE_WIN32;
    let export = |kinds| {
        rig.allocate(
            &memory_info(256, 1)
                .push_next(&mut vk::ExportMemoryAllocateInfo::default().handle_types(kinds)),
        )
    };
    let extension = ash::khr::external_memory_win32::Device::new(&rig.instance, &rig.device);
    let token = |memory| unsafe {
        extension.get_memory_win32_handle(
            &vk::MemoryGetWin32HandleInfoKHR::default().memory(memory).handle_type(kind),
        )
    };
    let import = |handle| {
        rig.allocate(&memory_info(256, 1).push_next(
            &mut vk::ImportMemoryWin32HandleInfoKHR::default().handle_type(kind).handle(handle),
        ))
    };
    let memory = export(kind).unwrap();
    rig.write(memory, 0, &[5]);
    assert_eq!(rig.read(import(token(memory).unwrap()).unwrap(), 0, 1), [5]);
    assert_eq!(import(1), Err(vk::Result::ERROR_INVALID_EXTERNAL_HANDLE));

    let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(kind);
    rig.bind(rig.buffer(&buffer_info(64).push_next(&mut external)), memory, 0);
    rig.buffer_at(64, memory, 64);
    assert!(export(HandleTypes::OPAQUE_FD).is_err() && token(rig.memory(64, 0)).is_err());
    rig.reported(&["handle types OPAQUE_WIN32", "cannot be exported", "not allocated for export"]);
}

#[test]
fn live_resources_may_not_overlap() {
    let rig = preset("discrete");
    let memory = rig.memory(4096, 0);
    let middle = rig.buffer_at(256, memory, 256);
    for (size, offset) in [(256, 256), (272, 0), (16, 496), (1024, 0), (256, 0), (256, 512)] {
        rig.buffer_at(size, memory, offset);
    }
    unsafe { rig.device.destroy_buffer(middle, None) };
    rig.buffer_at(256, memory, 256);
    rig.free(memory);
    rig.reported(&["overlaps"; 4]);
}

#[test]
fn buffers_and_optimal_images_may_not_share_a_page() {
    let rig = preset("discrete");
    let memory = rig.memory(8192, 0);
    rig.buffer_at(1024, memory, 0);
    rig.image_at(&image_info(8), memory, 1024);
    rig.buffer_at(256, memory, 2560);
    rig.image_at(&image_info(8).tiling(vk::ImageTiling::LINEAR), memory, 2816);
    rig.reported(&[]);
    rig.buffer_at(16, memory, 2032);
    rig.image_at(&image_info(8), memory, 2048);
    rig.reported(&["bufferImageGranularity"; 2]);
}

#[test]
fn tags_excuse_aliases_and_vacated_ranges() {
    let rig = preset("discrete");
    let tags = ash::ext::debug_utils::Device::new(&rig.instance, &rig.device);
    let memory = rig.memory(4096, 0);
    let moved = rig.buffer_at(256, memory, 0);
    rig.buffer_at(256, memory, 256);
    let alias = rig.buffer(&buffer_info(512));
    let tag = vk::DebugUtilsObjectTagInfoEXT::default();
    unsafe {
        tags.set_debug_utils_object_tag(
            &tag.object_handle(alias).tag_name(0x7079_766d_6100_0001).tag(&[0]),
        )
    }
    .unwrap();
    rig.bind(alias, memory, 0);
    let vacated = [0u64, 256].map(u64::to_ne_bytes).concat();
    unsafe {
        tags.set_debug_utils_object_tag(
            &tag.object_handle(memory).tag_name(0x7079_766d_6100_0002).tag(&vacated),
        )
    }
    .unwrap();
    rig.buffer_at(256, memory, 0);
    rig.reported(&[]);
    // Destroying the old tenant must not release the new one's claim.
    unsafe { rig.device.destroy_buffer(moved, None) };
    rig.buffer_at(256, memory, 0);
    rig.buffer_at(256, memory, 256);
    rig.reported(&["overlaps"; 2]);
}

#[test]
fn allocation_callbacks_are_called_and_must_match() {
    // The test owns the blocks, since a mismatch means that one is never given back.
    type Blocks = std::cell::RefCell<Vec<Vec<u64>>>;
    unsafe extern "system" fn take(
        live: *mut c_void,
        _: usize,
        _: usize,
        _: vk::SystemAllocationScope,
    ) -> *mut c_void {
        let (live, mut block) = (unsafe { &*live.cast::<Blocks>() }, vec![0u64; 8]);
        let address = block.as_mut_ptr();
        live.borrow_mut().push(block);
        address.cast()
    }
    unsafe extern "system" fn give(live: *mut c_void, block: *mut c_void) {
        let live = unsafe { &*live.cast::<Blocks>() };
        live.borrow_mut().retain(|held| held.as_ptr() != block.cast());
    }
    let rig = preset("discrete");
    let live = Blocks::default();
    let callbacks = vk::AllocationCallbacks::default()
        .user_data(std::ptr::from_ref(&live).cast_mut().cast())
        .pfn_allocation(Some(take))
        .pfn_free(Some(give));
    unsafe {
        let memory = rig.device.allocate_memory(&memory_info(64, 0), Some(&callbacks)).unwrap();
        let buffer = rig.device.create_buffer(&buffer_info(64), Some(&callbacks)).unwrap();
        assert_eq!(live.borrow().len(), 2);
        rig.device.free_memory(memory, Some(&callbacks));
        rig.device.destroy_buffer(buffer, None);
        rig.device.free_memory(rig.memory(64, 0), Some(&callbacks));
    }
    assert_eq!(live.borrow().len(), 1);
    rig.reported(&["callbacks differ"; 2]);
}
