//! An exclusive buffer's bytes reach another queue family only through a release and an acquire.

use std::ops::Range;

use ash::vk;

use crate::rig::*;

const OUTSIDE: u32 = vk::QUEUE_FAMILY_EXTERNAL;
const ALL: Range<u64> = 0..64;

/// What one submission does. The first number is its queue family.
enum Step {
    Fill(u32, Range<u64>),
    Read(u32, Range<u64>),
    /// From one family to another.
    Barrier(u32, Range<u64>, u32, u32),
    HostWrite,
}
use Step::*;

#[track_caller]
fn play_on(rig: &Rig, info: &vk::BufferCreateInfo, steps: &[Step], found: &[&str]) {
    let memory = rig.memory(512, 1);
    let buffer = rig.bind(rig.buffer(info), memory, 256);
    rig.adds(found, || {
        for step in steps {
            match *step {
                Fill(family, Range { start, end }) => rig.submit(family, |c| unsafe {
                    rig.device.cmd_fill_buffer(c, buffer, start, end - start, 0)
                }),
                Read(family, Range { start, end }) => rig.submit(family, |c| unsafe {
                    let target = rig.host_buffer(64).0;
                    rig.device.cmd_copy_buffer(c, buffer, target, &[region(start, 0, end - start)])
                }),
                Barrier(family, Range { start, end }, from, to) => {
                    let barrier = vk::BufferMemoryBarrier::default()
                        .buffer(buffer)
                        .offset(start)
                        .size(end - start)
                        .src_queue_family_index(from)
                        .dst_queue_family_index(to);
                    rig.submit(family, |c| rig.barriers(c, &[], &[barrier], &[]))
                }
                HostWrite => rig.write(memory, 256, &pattern(64)),
            }
        }
    });
}

#[track_caller]
fn play(steps: &[Step], found: &[&str]) {
    play_on(&preset("discrete"), &buffer_info(64), steps, found);
}

#[test]
fn reading_another_familys_bytes_is_reported_once() {
    play(&[Fill(0, ALL), Read(1, ALL), Read(1, ALL)], &["that family 0 owns"]);
    play(&[Fill(0, 0..32), Read(1, 28..64)], &["that family 0 owns"]);
    play(&[HostWrite, Read(1, ALL), HostWrite, Read(0, ALL)], &["that family 1 owns"]);
}

#[test]
fn a_family_may_take_bytes_whose_contents_it_does_not_need() {
    play(&[Fill(0, ALL), Fill(1, ALL), Read(1, ALL)], &[]);
    play(&[Fill(0, 0..32), Fill(1, 32..64), Read(0, 0..32), Read(1, 32..64)], &[]);
    play(&[Read(0, ALL), Read(1, ALL)], &[]);
    play(&[Fill(0, ALL), Fill(1, 0..4), Read(0, ALL)], &["that family 1 owns"]);
}

#[test]
fn a_transfer_needs_both_its_halves_and_covers_only_its_range() {
    let (release, acquire) = (|range| Barrier(0, range, 0, 1), |range| Barrier(1, range, 0, 1));
    play(&[Fill(0, ALL), release(ALL), acquire(ALL), Read(1, ALL)], &[]);
    play(&[Fill(0, ALL), release(ALL), acquire(ALL), Read(0, ALL)], &["family 1 owns"]);
    play(&[Fill(0, ALL), release(ALL), Read(1, ALL)], &["has released to 1"]);
    play(&[Fill(0, ALL), release(ALL), Read(0, ALL)], &["has released to 1"]);
    play(&[Fill(0, ALL), acquire(ALL), Read(1, ALL)], &["family 0 owns"]);
    play(&[Fill(0, ALL), release(0..32), acquire(0..32), Read(1, 0..32), Read(0, 32..64)], &[]);
    play(&[Fill(0, ALL), release(0..32), acquire(0..32), Read(1, ALL)], &["family 0 owns"]);
    play(&[Fill(0, ALL), Barrier(1, ALL, 1, 1), Read(1, ALL)], &["family 0 owns"]);
    play(&[Barrier(1, ALL, 0, OUTSIDE)], &["cannot transfer"]);
}

#[test]
fn the_other_half_of_an_external_transfer_is_taken_on_trust() {
    play(
        &[Fill(0, ALL), Barrier(0, ALL, 0, OUTSIDE), Barrier(1, ALL, OUTSIDE, 1), Read(1, ALL)],
        &[],
    );
}

#[test]
fn concurrent_buffers_and_maintenance9_need_no_transfer() {
    let steps = [Fill(0, ALL), Read(1, ALL)];
    let shared =
        buffer_info(64).sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&[0, 1]);
    play_on(&preset("discrete"), &shared, &steps, &[]);
    let rig = edited("discrete", |profile| profile.extensions.push("VK_KHR_maintenance9".into()));
    play_on(&rig, &buffer_info(64), &steps, &[]);
}
