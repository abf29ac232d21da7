//! Behaviour that the simulator shares with a real driver: each body runs on both.

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes, ImageLayout as Layout};

use crate::rig::*;

fn real(extensions: &[&std::ffi::CStr]) -> Option<Rig> {
    let required =
        ["CI", "PYVMA_REQUIRE_DRIVER"].iter().any(|name| std::env::var_os(name).is_some());
    let rig = Rig::real(extensions);
    if let Err(reason) = &rig {
        assert!(!required, "a real Vulkan driver is required: {reason}");
        eprintln!("skipped, no real Vulkan driver: {reason}");
    }
    rig.ok()
}

macro_rules! on_both {
    ($($body:ident $($extension:literal)?),+ $(,)?) => {$(
        mod $body {
            #[test]
            fn simulated() {
                let rig = crate::rig::preset("discrete");
                super::$body(&rig);
                rig.reported(&[]);
                assert_eq!((rig.sim().memory_objects(), rig.sim().buffers(), rig.sim().images()), (0, 0, 0));
            }

            #[test]
            fn real() {
                if let Some(rig) = super::real(&[$($extension)?]) {
                    super::$body(&rig);
                }
            }
        }
    )+};
}

on_both! {
    every_way_to_ask_gives_the_same_requirements,
    mapped_bytes_outlive_the_mapping,
    buffer_copies_move_exactly_their_regions,
    image_copies_keep_levels_layers_and_slices,
    a_box_is_cut_from_an_image_with_the_buffers_pitch,
    a_fence_is_signalled_only_by_submission,
    imported_host_memory_is_the_callers_own c"VK_EXT_external_memory_host",
}

#[cfg(target_os = "linux")]
on_both!(an_exported_fd_shows_the_same_bytes c"VK_KHR_external_memory_fd");

fn release(
    rig: &Rig,
    buffers: &[(vk::Buffer, vk::DeviceMemory)],
    images: &[(vk::Image, vk::DeviceMemory)],
) {
    for &(buffer, memory) in buffers {
        unsafe { rig.device.destroy_buffer(buffer, None) };
        rig.free(memory);
    }
    for &(image, memory) in images {
        unsafe { rig.device.destroy_image(image, None) };
        rig.free(memory);
    }
}

fn every_way_to_ask_gives_the_same_requirements(rig: &Rig) {
    let (buffer_info, image_info) = (buffer_info(1000), image_info(33));
    let (buffer, image) = (rig.buffer(&buffer_info), rig.image(&image_info));
    let mut answers = [vk::MemoryRequirements2::default(); 4];
    let [a, b, c, d] = &mut answers;
    let device = &rig.device;
    let firsts = unsafe {
        device.get_buffer_memory_requirements2(
            &vk::BufferMemoryRequirementsInfo2::default().buffer(buffer),
            a,
        );
        device.get_device_buffer_memory_requirements(
            &vk::DeviceBufferMemoryRequirements::default().create_info(&buffer_info),
            b,
        );
        device.get_image_memory_requirements2(
            &vk::ImageMemoryRequirementsInfo2::default().image(image),
            c,
        );
        device.get_device_image_memory_requirements(
            &vk::DeviceImageMemoryRequirements::default().create_info(&image_info),
            d,
        );
        [
            (device.get_buffer_memory_requirements(buffer), 1000),
            (device.get_image_memory_requirements(image), 33 * 33 * 4),
        ]
    };
    let fields =
        |needs: vk::MemoryRequirements| (needs.size, needs.alignment, needs.memory_type_bits);
    for ((first, least), others) in firsts.into_iter().zip(answers.chunks(2)) {
        assert!(
            first.size >= least && first.alignment.is_power_of_two() && first.memory_type_bits != 0
        );
        assert!(others.iter().all(|other| fields(other.memory_requirements) == fields(first)));
    }
    release(rig, &[(buffer, vk::DeviceMemory::null())], &[(image, vk::DeviceMemory::null())]);
}

fn mapped_bytes_outlive_the_mapping(rig: &Rig) {
    let memory = rig.memory(8192, rig.coherent_type(!0));
    rig.write(memory, 4096, &pattern(100));
    unsafe {
        let pointer = rig.device.map_memory(memory, 4096, 256, Default::default()).unwrap();
        rig.device.flush_mapped_memory_ranges(&range(memory, 4096, 256)).unwrap();
        rig.device.invalidate_mapped_memory_ranges(&range(memory, 4096, vk::WHOLE_SIZE)).unwrap();
        assert_eq!(std::slice::from_raw_parts(pointer.cast::<u8>(), 100), pattern(100));
    }
    rig.free(memory);
}

fn buffer_copies_move_exactly_their_regions(rig: &Rig) {
    let (a, b) = (rig.host_buffer(20_000), rig.host_buffer(20_000));
    let data = pattern(20_000);
    rig.write(a.1, 0, &data);
    rig.write(b.1, 0, &[0; 20_000]);
    rig.run(|commands| unsafe {
        rig.device.cmd_copy_buffer(commands, a.0, b.0, &[region(3, 100, 9000), region(0, 0, 7)]);
        rig.barrier(commands);
        rig.device.cmd_copy_buffer(commands, b.0, b.0, &[region(100, 15_000, 50)]);
    });
    let mut expected = vec![0; 20_000];
    expected[100..9100].copy_from_slice(&data[3..9003]);
    expected[..7].copy_from_slice(&data[..7]);
    expected.copy_within(100..150, 15_000);
    assert_eq!(rig.read(b.1, 0, 20_000), expected);
    release(rig, &[a, b], &[]);
}

fn image_copies_keep_levels_layers_and_slices(rig: &Rig) {
    let base = image_info(1).mip_levels(3);
    for (info, block, block_bytes) in [
        (base.extent(extent(13, 7, 1)).array_layers(3), 1, 4),
        (
            base.extent(extent(6, 5, 4))
                .image_type(vk::ImageType::TYPE_3D)
                .format(vk::Format::R16_UINT),
            1,
            2,
        ),
        (base.extent(extent(20, 12, 1)).format(vk::Format::BC1_RGB_UNORM_BLOCK), 4, 8),
    ] {
        let (mut size, mut transfers, mut copies) = (0, Vec::new(), Vec::new());
        for level in 0..3 {
            let vk::Extent3D { width, height, depth } = info.extent;
            let [width, height, depth] =
                [width, height, depth].map(|length| (length >> level).max(1));
            let (layers, extent) =
                (layers(level, 0, info.array_layers), extent(width, height, depth));
            transfers.push(
                vk::BufferImageCopy::default()
                    .buffer_offset(size)
                    .image_subresource(layers)
                    .image_extent(extent),
            );
            copies.push(
                vk::ImageCopy::default()
                    .src_subresource(layers)
                    .dst_subresource(layers)
                    .extent(extent),
            );
            size += u64::from(
                width.div_ceil(block)
                    * height.div_ceil(block)
                    * depth
                    * info.array_layers
                    * block_bytes,
            );
        }
        let (up, down) = (rig.host_buffer(size), rig.host_buffer(size));
        let (first, second) = (rig.bound_image(&info), rig.bound_image(&info));
        rig.write(up.1, 0, &pattern(size as usize));
        let (source, target) = (Layout::TRANSFER_SRC_OPTIMAL, Layout::TRANSFER_DST_OPTIMAL);
        rig.run(|commands| unsafe {
            rig.transition(commands, first.0, Layout::UNDEFINED, target);
            rig.transition(commands, second.0, Layout::UNDEFINED, target);
            rig.device.cmd_copy_buffer_to_image(commands, up.0, first.0, target, &transfers);
            rig.transition(commands, first.0, target, source);
            rig.device.cmd_copy_image(commands, first.0, source, second.0, target, &copies);
            rig.transition(commands, second.0, target, source);
            rig.device.cmd_copy_image_to_buffer(commands, second.0, source, down.0, &transfers);
        });
        assert_eq!(rig.read(down.1, 0, size as usize), pattern(size as usize), "{:?}", info.format);
        release(rig, &[up, down], &[first, second]);
    }
}

fn a_box_is_cut_from_an_image_with_the_buffers_pitch(rig: &Rig) {
    let image = rig.bound_image(&image_info(8).format(vk::Format::R8_UINT).array_layers(2));
    let (up, down) = (rig.host_buffer(128), rig.host_buffer(8));
    let data = pattern(128);
    rig.write(up.1, 0, &data);
    rig.write(down.1, 0, &[0; 8]);
    let whole = vk::BufferImageCopy::default()
        .image_subresource(layers(0, 0, 2))
        .image_extent(extent(8, 8, 1));
    let part = whole
        .image_subresource(layers(0, 1, 1))
        .image_offset(vk::Offset3D { x: 2, y: 3, z: 0 })
        .image_extent(extent(3, 2, 1))
        .buffer_row_length(4);
    rig.run(|commands| unsafe {
        rig.transition(commands, image.0, Layout::UNDEFINED, Layout::GENERAL);
        rig.device.cmd_copy_buffer_to_image(commands, up.0, image.0, Layout::GENERAL, &[whole]);
        rig.barrier(commands);
        rig.device.cmd_copy_image_to_buffer(commands, image.0, Layout::GENERAL, down.0, &[part]);
    });
    assert_eq!(rig.read(down.1, 0, 8), [&data[90..93], &[0], &data[98..101], &[0]].concat());
    release(rig, &[up, down], &[image]);
}

fn a_fence_is_signalled_only_by_submission(rig: &Rig) {
    let device = &rig.device;
    unsafe {
        let fence = device.create_fence(&Default::default(), None).unwrap();
        assert_eq!(device.wait_for_fences(&[fence], true, 0), Err(vk::Result::TIMEOUT));
        let queue = device.get_device_queue(0, 0);
        device.queue_submit(queue, &[], fence).unwrap();
        device.queue_wait_idle(queue).unwrap();
        assert_eq!(device.get_fence_status(fence), Ok(true));
        device.reset_fences(&[fence]).unwrap();
        assert_eq!(device.get_fence_status(fence), Ok(false));
        device.destroy_fence(fence, None);
    }
}

fn imported_host_memory_is_the_callers_own(rig: &Rig) {
    #[repr(align(4096))]
    struct Page([u8; 4096]);
    let mut page = Box::new(Page([7; 4096]));
    let (pointer, kind) = (page.0.as_mut_ptr().cast(), HandleTypes::HOST_ALLOCATION_EXT);
    let extension = ash::ext::external_memory_host::Device::new(&rig.instance, &rig.device);
    let mut properties = vk::MemoryHostPointerPropertiesEXT::default();
    let query = extension.fp().get_memory_host_pointer_properties_ext;
    unsafe { query(rig.device.handle(), kind, pointer, &mut properties) }.result().unwrap();
    let mut import =
        vk::ImportMemoryHostPointerInfoEXT::default().handle_type(kind).host_pointer(pointer);
    let info = memory_info(4096, rig.coherent_type(properties.memory_type_bits));
    let memory = rig.allocate(&info.push_next(&mut import)).unwrap();
    assert_eq!(rig.read(memory, 0, 2), [7, 7]);
    rig.write(memory, 1, &[9]);
    rig.free(memory);
    assert_eq!(page.0[..3], [7, 9, 7]);
}

#[cfg(target_os = "linux")]
fn an_exported_fd_shows_the_same_bytes(rig: &Rig) {
    let info = memory_info(8192, rig.coherent_type(!0));
    let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(HandleTypes::OPAQUE_FD);
    let original = rig.allocate(&info.push_next(&mut export)).unwrap();
    let request =
        vk::MemoryGetFdInfoKHR::default().memory(original).handle_type(HandleTypes::OPAQUE_FD);
    let extension = ash::khr::external_memory_fd::Device::new(&rig.instance, &rig.device);
    let fd = unsafe { extension.get_memory_fd(&request) }.unwrap();
    let mut import =
        vk::ImportMemoryFdInfoKHR::default().handle_type(HandleTypes::OPAQUE_FD).fd(fd);
    let imported = rig.allocate(&info.push_next(&mut import)).unwrap();
    rig.write(original, 5000, &pattern(64));
    rig.free(original);
    assert_eq!(rig.read(imported, 5000, 64), pattern(64));
    rig.free(imported);
}
