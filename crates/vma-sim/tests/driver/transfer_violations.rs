//! Each broken rule about commands is recorded at submission.

use ash::vk::{self, ImageLayout as Layout};

use crate::rig::*;

#[test]
fn copies_must_be_in_range_and_apart() {
    let rig = preset("discrete");
    let (buffer, _) = rig.host_buffer(256);
    for regions in [
        &[region(0, 128, 128)][..],
        &[region(0, 129, 128)],
        &[region(u64::MAX, 0, 2)],
        &[region(0, 128, 0)],
        &[region(0, 63, 64)],
        &[region(0, 128, 16), region(32, 143, 16)],
    ] {
        rig.run(|commands| unsafe {
            rig.device.cmd_copy_buffer(commands, buffer, buffer, regions)
        });
    }
    rig.reported(&["outside", "outside", "empty", "overlap", "overlap"]);
}

#[test]
fn copies_need_usable_resources() {
    let rig = preset("discrete");
    let (source, memory) = rig.host_buffer(64);
    let copy = |target, meanwhile: &dyn Fn()| {
        rig.run(|commands| {
            unsafe { rig.device.cmd_copy_buffer(commands, source, target, &[region(0, 0, 16)]) };
            meanwhile();
        });
    };
    let read_only = rig.buffer(&buffer_info(64).usage(vk::BufferUsageFlags::TRANSFER_SRC));
    copy(read_only, &|| {});
    copy(rig.bind(read_only, rig.memory(64, 0), 0), &|| {});
    copy(read_only, &|| unsafe { rig.device.destroy_buffer(read_only, None) });
    copy(rig.host_buffer(64).0, &|| rig.free(memory));
    rig.reported(&["not bound", "lacks TRANSFER_DST", "is unknown", "DeviceMemory"]);
}

#[test]
fn written_bytes_need_a_barrier_that_covers_them() {
    let rig = preset("discrete");
    let (buffer, _) = rig.host_buffer(1024);
    let hazards = |second, between: &dyn Fn(vk::CommandBuffer)| {
        let before = rig.sim().violations().len();
        rig.run(|commands| unsafe {
            rig.device.cmd_copy_buffer(commands, buffer, buffer, &[region(0, 100, 100)]);
            between(commands);
            rig.device.cmd_copy_buffer(commands, buffer, buffer, &[second]);
        });
        rig.sim().violations().len() - before
    };
    let half = vk::BufferMemoryBarrier::default()
        .buffer(buffer)
        .size(150)
        .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
        .dst_access_mask(vk::AccessFlags::TRANSFER_READ);
    assert_eq!(hazards(region(200, 500, 10), &|_| {}), 0);
    assert_eq!(hazards(region(199, 500, 10), &|_| {}), 1);
    assert_eq!(hazards(region(500, 91, 10), &|_| {}), 1);
    assert_eq!(hazards(region(100, 500, 100), &|c| rig.barrier(c)), 0);
    assert_eq!(
        hazards(region(100, 500, 100), &|c| rig.barriers(c, &[Default::default()], &[], &[])),
        1
    );
    assert_eq!(hazards(region(100, 500, 50), &|c| rig.barriers(c, &[], &[half], &[])), 0);
    assert_eq!(hazards(region(100, 500, 51), &|c| rig.barriers(c, &[], &[half], &[])), 1);
    rig.reported(&["no barrier"; 4]);
}

#[test]
fn image_layouts_and_regions_are_checked() {
    let rig = preset("discrete");
    let ((image, memory), (buffer, _)) = (rig.bound_image(&image_info(8)), rig.host_buffer(1024));
    let read = |layout, level, side| {
        let region = vk::BufferImageCopy::default()
            .image_subresource(layers(level, 0, 1))
            .image_extent(extent(side, side, 1));
        rig.run(|commands| unsafe {
            rig.device.cmd_copy_image_to_buffer(commands, image, layout, buffer, &[region])
        });
    };
    let target = Layout::TRANSFER_DST_OPTIMAL;
    read(Layout::GENERAL, 0, 8);
    rig.run(|commands| rig.transition(commands, image, Layout::GENERAL, target));
    read(target, 0, 8);
    read(target, 0, 9);
    read(target, 40, 1);
    rig.reported(&[
        "UNDEFINED, not GENERAL",
        "UNDEFINED, not GENERAL",
        "does not suit",
        "outside",
        "outside",
    ]);

    rig.sim().write_device(memory, 0, &[9]).unwrap();
    rig.run(|commands| rig.transition(commands, image, Layout::UNDEFINED, target));
    assert_eq!(
        rig.sim().read_device(memory, 0, 1).unwrap(),
        [0],
        "UNDEFINED discards the contents"
    );
}

#[test]
fn command_buffers_and_fences_follow_their_life_cycle() {
    let rig = preset("discrete");
    let device = &rig.device;
    unsafe {
        let pool = device.create_command_pool(&Default::default(), None).unwrap();
        let info =
            vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = device.allocate_command_buffers(&info).unwrap();
        let fence = device.create_fence(&Default::default(), None).unwrap();
        let submit = || {
            device.queue_submit(
                rig.sim().queue(),
                &[vk::SubmitInfo::default().command_buffers(&commands)],
                fence,
            )
        };
        rig.barrier(commands[0]);
        let once = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        device.begin_command_buffer(commands[0], &once).unwrap();
        device.end_command_buffer(commands[0]).unwrap();
        assert!(submit().is_ok() && submit().is_err());
        device.wait_for_fences(&[fence], true, 0).unwrap();
        device.reset_command_buffer(commands[0], Default::default()).unwrap();
        device.destroy_command_pool(pool, None);
        rig.barrier(commands[0]);
    }
    rig.reported(&[
        "not recording",
        "already signalled",
        "not executable",
        "RESET_COMMAND_BUFFER",
        "is unknown",
    ]);
}
