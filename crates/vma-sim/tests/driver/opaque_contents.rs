//! Contents that a raw copy destroys, and the temporary buffers that make such copies.

use ash::vk::{self, ImageLayout as Layout};

use crate::rig::*;

fn temporary(rig: &Rig, size: u64, memory: vk::DeviceMemory, offset: u64) -> vk::Buffer {
    let buffer = rig.buffer(&buffer_info(size));
    let tag = vk::DebugUtilsObjectTagInfoEXT::default()
        .object_handle(buffer)
        .tag_name(0x7079_766d_6100_0003)
        .tag(&[1]);
    unsafe {
        ash::ext::debug_utils::Device::new(&rig.instance, &rig.device)
            .set_debug_utils_object_tag(&tag)
    }
    .unwrap();
    rig.bind(buffer, memory, offset)
}

/// Uploads an image, moves it, and says whether it reads back the same.
fn survives(tiling: vk::ImageTiling, is_raw: bool) -> bool {
    let rig = preset("discrete");
    let (memory, (staging, bytes), general) =
        (rig.memory(8192, 0), rig.host_buffer(256), Layout::GENERAL);
    let [from, to] =
        [0, 4096].map(|offset| rig.image_at(&image_info(8).tiling(tiling), memory, offset));
    let [raw_from, raw_to] = [0, 4096].map(|offset| temporary(&rig, 256, memory, offset));
    let (all, size) = (layers(0, 0, 1), extent(8, 8, 1));
    let whole = [vk::BufferImageCopy::default().image_subresource(all).image_extent(size)];
    rig.write(bytes, 0, &pattern(256));
    rig.run(|c| unsafe {
        rig.transition(c, from, Layout::UNDEFINED, general);
        rig.transition(c, to, Layout::UNDEFINED, general);
        rig.device.cmd_copy_buffer_to_image(c, staging, from, general, &whole);
        rig.barrier(c);
        if is_raw {
            rig.device.cmd_copy_buffer(c, raw_from, raw_to, &[region(0, 0, 256)]);
        } else {
            let whole =
                vk::ImageCopy::default().src_subresource(all).dst_subresource(all).extent(size);
            rig.device.cmd_copy_image(c, from, general, to, general, &[whole]);
        }
        rig.barrier(c);
        rig.device.cmd_copy_image_to_buffer(c, to, general, staging, &whole);
    });
    rig.reported(&[]);
    let raw = |offset| rig.sim().read_device(memory, offset, 256).unwrap();
    assert_eq!(raw(0), raw(4096), "raw bytes go along with either kind of copy");
    assert_eq!(raw(0) == pattern(256), tiling == vk::ImageTiling::LINEAR);
    rig.read(bytes, 0, 256) == pattern(256)
}

#[test]
fn an_optimal_image_survives_only_an_image_copy() {
    assert!(survives(vk::ImageTiling::OPTIMAL, false));
    assert!(!survives(vk::ImageTiling::OPTIMAL, true));
    assert!(survives(vk::ImageTiling::LINEAR, true));
}

#[test]
fn acceleration_structures_and_micromaps_do_not_survive_a_raw_copy() {
    use vk::BufferUsageFlags as Usage;
    for usage in [
        Usage::ACCELERATION_STRUCTURE_STORAGE_KHR,
        Usage::MICROMAP_STORAGE_EXT,
        Usage::STORAGE_BUFFER,
    ] {
        let rig = preset("discrete");
        let (memory, info) = (rig.memory(512, 0), buffer_info(256).usage(usage));
        for offset in [0, 256] {
            rig.bind(rig.buffer(&info), memory, offset);
        }
        rig.sim().write_device(memory, 0, &pattern(256)).unwrap();
        let window = temporary(&rig, 512, memory, 0);
        rig.run(|c| unsafe {
            rig.device.cmd_copy_buffer(c, window, window, &[region(0, 256, 256)])
        });
        let is_intact = rig.sim().read_device(memory, 256, 256).unwrap() == pattern(256);
        assert_eq!(is_intact, usage == Usage::STORAGE_BUFFER);
        rig.reported(&[]);
    }
}

#[test]
fn a_temporary_buffer_keeps_away_from_images_that_it_does_not_copy() {
    let rig = preset("discrete");
    let (memory, (other, _)) = (rig.memory(8192, 0), rig.host_buffer(256));
    let image = rig.image_at(&image_info(8), memory, 2048);
    let copy_through = |offset, size| unsafe {
        let window = temporary(&rig, size, memory, offset);
        rig.run(|c| rig.device.cmd_copy_buffer(c, window, other, &[region(0, 0, 256)]));
        rig.device.destroy_buffer(window, None);
    };
    rig.adds(&[], || copy_through(1024, 1024));
    rig.adds(&[], || copy_through(2048, 256));
    rig.adds(&["bufferImageGranularity"], || copy_through(2304, 256));
    rig.adds(&["did not copy"], || copy_through(0, 4096));
    unsafe { rig.device.destroy_image(image, None) };
    rig.adds(&[], || copy_through(0, 4096));
}
