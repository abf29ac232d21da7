//! The rules of create-infos and their chains.

use ash::vk::{
    self, BufferUsageFlags as Usage, ImageLayout as Layout, ImageUsageFlags as ImageUsage,
};

use crate::rig::*;

#[test]
fn buffer_usages_must_be_expressible_and_go_together() {
    let rig = preset("discrete");
    let tile = Usage::from_raw(1 << 27);
    for (usage, found) in [
        (Usage::from_raw(1 << 29), &["09499"][..]),
        (Usage::from_raw(1 << 31), &["09499"]),
        (tile | Usage::STORAGE_BUFFER, &[]),
        (tile | Usage::TRANSFER_DST, &["10764"]),
    ] {
        rig.adds(found, || _ = rig.buffer(&buffer_info(64).usage(usage)));
    }
    let replayed =
        buffer_info(64).usage(tile).flags(vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY);
    rig.adds(&["10763"], || _ = rig.buffer(&replayed));
    let mut wide = vk::BufferUsageFlags2CreateInfoKHR::default()
        .usage(vk::BufferUsageFlags2KHR::from_raw(1 << 31));
    let mut again = wide;
    let info = buffer_info(64).push_next(&mut wide);
    rig.adds(&[], || _ = rig.buffer(&info));
    rig.adds(&["twice"], || _ = rig.buffer(&info.push_next(&mut again)));
}

#[test]
fn capture_and_replay_needs_its_memory_flag() {
    let rig = preset("discrete");
    let info = buffer_info(64).flags(vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY);
    let mut flags = vk::MemoryAllocateFlagsInfo::default()
        .flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY);
    let flagged = rig.allocate(&memory_info(64, 0).push_next(&mut flags)).unwrap();
    rig.adds(&[], || _ = rig.bind(rig.buffer(&info), flagged, 0));
    rig.adds(&["09200"], || _ = rig.bind(rig.buffer(&info), rig.memory(64, 0), 0));
    let mut address =
        vk::MemoryOpaqueCaptureAddressAllocateInfo::default().opaque_capture_address(4096);
    rig.adds(&["03329"], || _ = rig.allocate(&memory_info(64, 0).push_next(&mut address)));
}

#[test]
fn an_images_fields_must_go_together() {
    let rig = preset("discrete");
    let (filled, linear) =
        (image_info(8).initial_layout(Layout::PREINITIALIZED), vk::ImageTiling::LINEAR);
    let mut external = vk::ExternalMemoryImageCreateInfo::default()
        .handle_types(vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT);
    let transient = |usage| image_info(8).usage(ImageUsage::TRANSIENT_ATTACHMENT | usage);
    for (info, found) in [
        (filled.tiling(linear), &[][..]),
        (filled, &["12478"]),
        (filled.tiling(linear).push_next(&mut external), &["01443"]),
        (transient(ImageUsage::COLOR_ATTACHMENT), &[]),
        (transient(ImageUsage::COLOR_ATTACHMENT | ImageUsage::TRANSFER_SRC), &["00963"]),
        (image_info(8).samples(vk::SampleCountFlags::TYPE_4).mip_levels(2), &["02257"]),
    ] {
        rig.adds(found, || _ = rig.image(&info));
    }
}

#[test]
fn every_registered_format_has_its_size() {
    let rig = edited("discrete", |profile| profile.image_alignment = Some(1));
    for known in vma_core::format::ALL {
        let info = image_info(24)
            .image_type(vk::ImageType::TYPE_3D)
            .extent(extent(24, 24, 7))
            .format(known.format);
        let size = unsafe { rig.device.get_image_memory_requirements(rig.image(&info)) }.size;
        let expected = match known.format {
            // Its aspects are kept apart, as they are copied.
            vk::Format::D24_UNORM_S8_UINT => 24 * 24 * 7 * 5,
            _ => known.packed_size(info.extent),
        };
        assert_eq!(u128::from(size), expected, "{}", known.name);
    }
    rig.reported(&[]);
}

#[test]
fn zeros_in_a_profile_are_reported_as_given_and_limit_nothing() {
    let rig = edited("discrete-small-bar", |profile| {
        (profile.heaps[2].size, profile.max_memory_allocation_count) = (0, 0);
        (profile.buffer_image_granularity, profile.non_coherent_atom_size) = (0, 0);
        profile.max_memory_allocation_size = Some(0);
    });
    let mut sizes =
        vk::PhysicalDeviceMaintenance3Properties::default().max_memory_allocation_size(1);
    let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut sizes);
    unsafe { rig.instance.get_physical_device_properties2(rig.gpu, &mut properties) };
    let limits = properties.properties.limits;
    assert_eq!(
        (
            limits.max_memory_allocation_count,
            limits.buffer_image_granularity,
            limits.non_coherent_atom_size
        ),
        (0, 0, 0)
    );
    assert_eq!(sizes.max_memory_allocation_size, 0);
    let memory = rig.memory(5 << 30, 1);
    rig.buffer_at(256, memory, 0);
    rig.image_at(&image_info(8), memory, 256);
    rig.map(memory).unwrap();
    rig.adds(&[], || {
        unsafe { rig.device.flush_mapped_memory_ranges(&range(memory, 3, 5)) }.unwrap()
    });
    rig.adds(&["larger than heap 2"], || assert!(rig.allocate(&memory_info(1, 3)).is_err()));
}
