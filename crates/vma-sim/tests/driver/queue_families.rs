//! What each queue family can do, and protected memory.

use ash::vk::{
    self, ImageAspectFlags as Aspect, ImageLayout as Layout, PipelineStageFlags as Stage,
    QueueFlags as Can,
};
use vma_sim::{Profile, QueueFamily, Simulator};

use crate::rig::*;

fn general_image(rig: &Rig, info: &vk::ImageCreateInfo, aspects: Aspect) -> vk::Image {
    let (image, _) = rig.bound_image(info);
    let range =
        vk::ImageSubresourceRange::default().aspect_mask(aspects).level_count(1).layer_count(1);
    let barrier = vk::ImageMemoryBarrier::default()
        .image(image)
        .subresource_range(range)
        .new_layout(Layout::GENERAL);
    rig.run(|c| rig.barriers(c, &[], &[], &[barrier]));
    image
}

#[test]
fn the_profile_lists_the_families_and_chooses_the_devices() {
    let profile = |keys| {
        Profile::from_json(&format!(
            r#"{{"heaps": [{{"size": 64}}], "types": [{{"heap": 0, "flags": 7}}], {keys}}}"#
        ))
    };
    let three = profile(r#""queue_family": 2, "queue_families": [{"flags": 1}, {"flags": 32}, {"flags": 4, "min_image_transfer_granularity": [8, 8, 1]}]"#).unwrap();
    assert_eq!(Profile::from_json(&three.to_json()).unwrap(), three);
    let rig = Rig::on(Simulator::new(three).unwrap());
    let families = unsafe { rig.instance.get_physical_device_queue_family_properties(rig.gpu) };
    assert_eq!((families.len(), families[2].min_image_transfer_granularity), (3, extent(8, 8, 1)));
    assert_eq!(
        rig.sim().open().unwrap().queue(),
        Some((unsafe { rig.device.get_device_queue(2, 0) }, 2))
    );
    let (buffer, _) = rig.host_buffer(64);
    let copy = |c| unsafe { rig.device.cmd_copy_buffer(c, buffer, buffer, &[region(0, 8, 8)]) };
    rig.adds(&["cannot copy"], || rig.submit(1, copy));
    rig.adds(&["this queue is not"], || {
        _ = rig.start(2, rig.record(&Default::default(), |_| {}).1)
    });
    for families in [[0, 3], [1, 1]] {
        let info = buffer_info(64)
            .sharing_mode(vk::SharingMode::CONCURRENT)
            .queue_family_indices(&families);
        rig.adds(&["repeat or do not exist"], || _ = rig.buffer(&info));
    }
    assert!(profile(r#""queue_family": 2"#).unwrap_err().to_string().contains("last family is 1"));
    assert!(profile(r#""queue_families": []"#).unwrap_err().to_string().contains("1 to 16"));
}

#[test]
fn a_transfer_queue_has_no_shader_stages() {
    let rig = preset("discrete");
    let barrier = |c| rig.order(c, WRITES, (Stage::FRAGMENT_SHADER, vk::AccessFlags::NONE));
    rig.adds(&[], || rig.submit(0, barrier));
    rig.adds(&["no stage FRAGMENT_SHADER"], || rig.submit(1, barrier));
    rig.adds(&["not supported"], || {
        rig.submit(1, |c| rig.order(c, WRITES, (Stage::ALL_COMMANDS, vk::AccessFlags::SHADER_READ)))
    });
}

#[test]
fn some_depth_copies_need_a_graphics_queue() {
    let rig = preset("discrete");
    let depth = layers(0, 0, 1).aspect_mask(Aspect::DEPTH);
    let image = |samples| {
        general_image(
            &rig,
            &image_info(8).format(vk::Format::D32_SFLOAT).samples(samples),
            Aspect::DEPTH,
        )
    };
    let (one, four) = (vk::SampleCountFlags::TYPE_1, vk::SampleCountFlags::TYPE_4);
    let whole = [vk::ImageCopy::default()
        .src_subresource(depth)
        .dst_subresource(depth)
        .extent(extent(8, 8, 1))];
    for (family, from, to, found) in [
        (0, four, four, &[][..]),
        (1, one, one, &[]),
        (1, four, four, &["12449"]),
        (0, one, four, &["00136"]),
    ] {
        let (from, to) = (image(from), image(to));
        rig.adds(found, || {
            rig.submit(family, |c| unsafe {
                rig.device.cmd_copy_image(c, from, Layout::GENERAL, to, Layout::GENERAL, &whole)
            })
        });
    }
    let (buffer, _) = rig.host_buffer(4096);
    for (family, samples, offset, found) in [
        (0, one, 4, &[][..]),
        (1, one, 0, &["07739"]),
        (0, four, 0, &["07973"]),
        (0, one, 2, &["07975"]),
    ] {
        let image = image(samples);
        let whole = [vk::BufferImageCopy::default()
            .buffer_offset(offset)
            .image_subresource(depth)
            .image_extent(extent(8, 8, 1))];
        rig.adds(found, || {
            rig.submit(family, |c| unsafe {
                rig.device.cmd_copy_image_to_buffer(c, image, Layout::GENERAL, buffer, &whole)
            })
        });
    }
}

#[test]
fn regions_follow_the_transfer_granularity() {
    let rig = edited("discrete", |profile| {
        let mut families = [Can::GRAPHICS, Can::TRANSFER, Can::TRANSFER].map(QueueFamily::new);
        families[1].min_image_transfer_granularity = [8; 3];
        families[2].min_image_transfer_granularity = [0; 3];
        profile.queue_families = Some(families.into());
    });
    let (buffer, _) = rig.host_buffer(4096);
    let image = general_image(&rig, &image_info(20).format(vk::Format::R8_UNORM), Aspect::COLOR);
    let broken = &["minImageTransferGranularity"][..];
    for (family, offset, x, width, found) in [
        (0, 1, 3, 3, &[][..]),
        (1, 0, 8, 8, &[]),
        (1, 0, 16, 4, &[]),
        (1, 0, 4, 8, broken),
        (1, 0, 8, 4, broken),
        (2, 0, 0, 20, &[]),
        (2, 0, 0, 16, broken),
        (1, 1, 0, 20, &["07737"]),
    ] {
        let part = vk::BufferImageCopy::default()
            .buffer_offset(offset)
            .image_subresource(layers(0, 0, 1))
            .image_offset(vk::Offset3D { x, y: 0, z: 0 })
            .image_extent(extent(width, 20, 1));
        rig.adds(found, || {
            rig.submit(family, |c| unsafe {
                rig.device.cmd_copy_buffer_to_image(c, buffer, image, Layout::GENERAL, &[part])
            })
        });
    }
}

#[test]
fn a_concurrent_resource_serves_only_the_families_that_it_lists() {
    let rig = preset("discrete");
    let info =
        buffer_info(64).sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&[1, 2]);
    let (shared, (other, _)) =
        (rig.bind(rig.buffer(&info), rig.memory(64, 0), 0), rig.host_buffer(64));
    let copy = |c| unsafe { rig.device.cmd_copy_buffer(c, shared, other, &[region(0, 0, 8)]) };
    rig.adds(&[], || rig.submit(1, copy));
    rig.adds(&["omit 0"], || rig.submit(0, copy));
}

#[test]
fn protected_bytes_stay_in_protected_memory() {
    let info = buffer_info(64).flags(vk::BufferCreateFlags::PROTECTED);
    let rig = preset("mobile");
    rig.adds(&["protectedMemory"], || _ = rig.buffer(&info));
    let rig = edited("mobile", |profile| profile.types[3].flags = 0x21);
    let (secret, (plain, _)) =
        (rig.bind(rig.buffer(&info), rig.memory(64, 3), 0), rig.host_buffer(64));
    let protected =
        vk::CommandPoolCreateInfo::default().flags(vk::CommandPoolCreateFlags::PROTECTED);
    for (pool, is_protected, from, to, found) in [
        (protected, true, plain, secret, &[][..]),
        (protected, true, secret, plain, &["cannot write unprotected"]),
        (protected, false, plain, secret, &["both be protected"]),
        (Default::default(), false, plain, secret, &["needs a protected"]),
        (Default::default(), false, secret, plain, &["needs a protected"]),
    ] {
        rig.adds(found, || unsafe {
            let commands = [rig
                .record(&pool, |c| rig.device.cmd_copy_buffer(c, from, to, &[region(0, 0, 8)]))
                .1];
            let mut link = vk::ProtectedSubmitInfo::default().protected_submit(is_protected);
            let batch = vk::SubmitInfo::default().command_buffers(&commands).push_next(&mut link);
            rig.device.queue_submit(rig.sim().queue(), &[batch], vk::Fence::null()).unwrap();
            rig.device.device_wait_idle().unwrap();
        });
    }
    rig.adds(&["cannot run protected"], || {
        _ = rig.record(&protected.queue_family_index(1), |_| {})
    });
}
