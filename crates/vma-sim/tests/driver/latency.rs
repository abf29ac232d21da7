//! Work that is held back: when it runs, and the broken programs that it shows up.

use ash::vk::{self, Handle};

use crate::rig::{Rig, pattern, preset, region};

const SIZE: usize = 256;
const BLANK: [u8; SIZE] = [0; SIZE];

type Host = (vk::Buffer, vk::DeviceMemory);

/// A rig with two frames of latency, a buffer that holds the pattern, and a blank one.
fn late() -> (Rig, Host, Host) {
    let rig = preset("discrete");
    rig.sim().set_latency(2).unwrap();
    let (source, target) = (rig.host_buffer(SIZE as u64), rig.host_buffer(SIZE as u64));
    rig.write(source.1, 0, &pattern(SIZE));
    (rig, source, target)
}

fn copying(rig: &Rig, source: Host, target: Host) -> vk::CommandBuffer {
    let record = |commands| unsafe {
        rig.device.cmd_copy_buffer(commands, source.0, target.0, &[region(0, 0, SIZE as u64)]);
        rig.barrier(commands);
    };
    rig.record(&Default::default(), record).1
}

fn copy(rig: &Rig, source: Host, target: Host) -> vk::Fence {
    rig.start(0, copying(rig, source, target))
}

fn wait(rig: &Rig, fence: vk::Fence) {
    unsafe { rig.device.wait_for_fences(&[fence], true, 1) }.unwrap();
}

fn bytes(rig: &Rig, (_, memory): Host) -> Vec<u8> {
    rig.read(memory, 0, SIZE)
}

/// As the allocator's `declare_vacated`.
fn vacate(rig: &Rig, memory: vk::DeviceMemory) {
    let range = [0, SIZE as u64].map(u64::to_ne_bytes).concat();
    let mut tag = vk::DebugUtilsObjectTagInfoEXT::default().tag_name(0x7079_766d_6100_0002);
    (tag.object_type, tag.object_handle) = (vk::ObjectType::DEVICE_MEMORY, memory.as_raw());
    let debug = ash::ext::debug_utils::Device::new(&rig.instance, &rig.device);
    unsafe { debug.set_debug_utils_object_tag(&tag.tag(&range)) }.unwrap();
}

#[test]
fn work_runs_when_its_frames_have_ended_and_no_poll_hastens_it() {
    let (rig, source, target) = late();
    let fence = copy(&rig, source, target);
    for _ in 0..2 {
        assert_eq!(unsafe { rig.device.get_fence_status(fence) }, Ok(false));
        let polled = unsafe { rig.device.wait_for_fences(&[fence], true, 0) };
        assert_eq!(polled, Err(vk::Result::TIMEOUT));
        assert_eq!(bytes(&rig, target), BLANK);
        rig.sim().end_frame();
    }
    assert_eq!(bytes(&rig, target), pattern(SIZE));
    wait(&rig, fence);
    assert_eq!(rig.sim().stalls(), 0);
    rig.reported(&[]);
}

#[test]
fn a_wait_runs_the_work_up_to_its_fence_in_order_and_no_more() {
    let (rig, first, second) = late();
    let [third, fourth] = [(); 2].map(|()| rig.host_buffer(SIZE as u64));
    let fences = [(first, second), (second, third), (third, fourth)].map(|(a, b)| copy(&rig, a, b));
    unsafe { rig.device.wait_for_fences(&fences[1..], false, u64::MAX) }.unwrap();
    assert_eq!((bytes(&rig, third), bytes(&rig, fourth)), (pattern(SIZE), BLANK.to_vec()));
    wait(&rig, fences[0]);
    assert_eq!(rig.sim().stalls(), 1);
    for _ in 0..2 {
        unsafe { rig.device.device_wait_idle() }.unwrap();
        assert_eq!((bytes(&rig, fourth), rig.sim().stalls()), (pattern(SIZE), 2));
    }
    rig.reported(&[]);
}

#[test]
fn a_fence_with_no_batch_is_late_too_and_no_latency_lets_everything_run() {
    let (rig, source, target) = late();
    let fence = unsafe { rig.device.create_fence(&Default::default(), None) }.unwrap();
    unsafe { rig.device.queue_submit(rig.sim().queue(), &[], fence) }.unwrap();
    assert_eq!(unsafe { rig.device.get_fence_status(fence) }, Ok(false));
    copy(&rig, source, target);
    rig.sim().set_latency(0).unwrap();
    assert_eq!(unsafe { rig.device.get_fence_status(fence) }, Ok(true));
    assert_eq!(bytes(&rig, target), pattern(SIZE));
}

#[test]
fn held_work_waits_for_its_timeline_and_signals_only_when_it_has_run() {
    let (rig, source, target) = late();
    let mut kind =
        vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
    let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
    let timeline = [unsafe { rig.device.create_semaphore(&info, None) }.unwrap()];
    let mut values = vk::TimelineSemaphoreSubmitInfo::default()
        .wait_semaphore_values(&[1])
        .signal_semaphore_values(&[2]);
    let commands = [copying(&rig, source, target)];
    let batch = vk::SubmitInfo::default()
        .wait_semaphores(&timeline)
        .wait_dst_stage_mask(&[vk::PipelineStageFlags::TRANSFER])
        .command_buffers(&commands)
        .signal_semaphores(&timeline)
        .push_next(&mut values);
    let done = vk::SemaphoreWaitInfo::default().semaphores(&timeline).values(&[2]);
    unsafe {
        rig.device.queue_submit(rig.sim().queue(), &[batch], vk::Fence::null()).unwrap();
        assert_eq!(rig.device.wait_semaphores(&done, 1), Err(vk::Result::TIMEOUT));
        let open = vk::SemaphoreSignalInfo::default().semaphore(timeline[0]).value(1);
        rig.device.signal_semaphore(&open).unwrap();
        assert_eq!(rig.device.wait_semaphores(&done, 0), Err(vk::Result::TIMEOUT));
        assert_eq!(rig.device.get_semaphore_counter_value(timeline[0]), Ok(1));
        assert_eq!(bytes(&rig, target), BLANK);
        rig.device.wait_semaphores(&done, 1).unwrap();
    }
    assert_eq!((bytes(&rig, target), rig.sim().stalls()), (pattern(SIZE), 2));
    rig.reported(&[]);
}

#[test]
fn a_host_write_that_overtakes_a_copy_gives_wrong_bytes() {
    for waits in [false, true] {
        let (rig, source, target) = late();
        let fence = copy(&rig, source, target);
        if waits {
            wait(&rig, fence);
        }
        rig.write(source.1, 0, b"next");
        rig.write(target.1, 4, b"mine");
        wait(&rig, fence);
        let found = bytes(&rig, target);
        assert_eq!([found[..4] == pattern(4), &found[4..8] == b"mine"], [waits; 2]);
        rig.reported(&[]);
    }
}

#[test]
fn an_old_range_that_is_reused_early_is_reported_and_gives_wrong_bytes() {
    for waits in [false, true] {
        let (rig, old, new) = late();
        let fence = copy(&rig, old, new);
        if waits {
            wait(&rig, fence);
        }
        vacate(&rig, old.1);
        rig.buffer_at(SIZE as u64, old.1, 0);
        rig.write(old.1, 0, &[7; SIZE]);
        wait(&rig, fence);
        assert_eq!(bytes(&rig, new) == pattern(SIZE), waits);
        rig.reported(if waits { &[] } else { &["which held work still uses"] });
    }
}

#[test]
fn a_resource_may_be_bound_beside_held_work() {
    let (rig, source, _) = late();
    let memory = rig.memory(3 * SIZE as u64, rig.coherent_type(!0));
    copy(&rig, source, (rig.buffer_at(SIZE as u64, memory, SIZE as u64), memory));
    rig.buffer_at(SIZE as u64, memory, 0);
    rig.buffer_at(SIZE as u64, memory, 2 * SIZE as u64);
    rig.reported(&[]);
}

#[test]
fn what_held_work_uses_cannot_be_destroyed() {
    for waits in [false, true] {
        let (rig, source, target) = late();
        let (image, memory) = rig.bound_image(&crate::rig::image_info(4));
        let (_, commands) = rig.record(&Default::default(), |commands| {
            rig.transition(commands, image, vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL);
        });
        rig.start(0, commands);
        let fence = copy(&rig, source, target);
        if waits {
            wait(&rig, fence);
        }
        unsafe {
            rig.device.destroy_buffer(source.0, None);
            rig.device.destroy_image(image, None);
        }
        rig.free(source.1);
        rig.free(memory);
        wait(&rig, fence);
        assert_eq!(bytes(&rig, target) == pattern(SIZE), waits);
        rig.reported(if waits { &[] } else { &["not waited for"; 4] });
    }
}

#[test]
fn a_missing_barrier_is_reported_although_frames_pass_between() {
    let (rig, source, target) = late();
    for _ in 0..2 {
        let (_, commands) = rig.record(&Default::default(), |commands| unsafe {
            rig.device.cmd_copy_buffer(commands, source.0, target.0, &[region(0, 0, 4)]);
        });
        rig.start(0, commands);
        (0..2).for_each(|_| rig.sim().end_frame());
    }
    rig.reported(&["an earlier transfer wrote"]);
}
