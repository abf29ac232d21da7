//! What other threads can do while one maps a block, or waits to.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use vma_core::ash::vk;
use vma_core::vma_compat::{Key, RawInfo, Settings, VmaAllocator};
use vma_core::{
    AllocationFlags as Flags, AllocationId, AllocationOptions, Allocator, AllocatorOptions,
    PoolOptions, Requirements,
};
use vma_sim::Simulator;

use crate::rig::{allocator, assert_clean, buffer_info, simulator};
use crate::threads::with_watchdog;

/// Too short a pause could only miss a race, never invent one.
const PAUSE: Duration = Duration::from_millis(30);

/// Starts `other` on a thread once `call` is in the driver's next map or bind, and runs `then` there.
fn overlap(
    simulator: &Simulator,
    call: impl FnOnce(),
    other: impl FnOnce() + Send + 'static,
    then: impl FnOnce(&thread::JoinHandle<()>) + Send + 'static,
) {
    let (report, reported) = mpsc::channel();
    simulator.during_next_memory_call(move || {
        let thread = thread::spawn(other);
        then(&thread);
        report.send(thread).unwrap();
    });
    call();
    reported.try_recv().expect("the call reaches the driver").join().unwrap();
}

fn until_finished(thread: &thread::JoinHandle<()>) {
    while !thread.is_finished() {
        thread::yield_now();
    }
}

/// An unmapped block of host memory, and options for more of it.
fn unmapped(allocator: &Allocator) -> (AllocationId, AllocationOptions<'static>) {
    let pool = allocator.create_pool(PoolOptions::new(1).block_size(1 << 20)).unwrap();
    let options = AllocationOptions::default().pool(pool);
    (allocator.allocate(&Requirements::new(4096, 256), &options).unwrap().id, options)
}

#[test]
fn a_first_map_leaves_its_pool_to_other_threads() {
    type Call = fn(&Allocator, AllocationId, AllocationOptions);
    let calls: [Call; 6] = [
        |allocator, id, _| drop(allocator.map(id).unwrap()),
        |allocator, id, _| _ = allocator.map_counted(id).unwrap(),
        |allocator, id, _| _ = VmaAllocator(allocator.clone()).map(Key::of(id).unwrap()).unwrap(),
        |allocator, id, _| allocator.write(id, 0, b"data").unwrap(),
        |allocator, id, _| allocator.read(id, 0, &mut [0; 4]).unwrap(),
        |allocator, _, options| {
            _ = allocator
                .allocate(&Requirements::new(64, 1), &options.flags(Flags::MAPPED))
                .unwrap();
        },
    ];
    with_watchdog(move || {
        for call in calls {
            let simulator = simulator("integrated");
            let allocator = allocator(&simulator.open().unwrap());
            let ((id, options), other) = (unmapped(&allocator), allocator.clone());
            let spare = allocator.allocate(&Requirements::new(64, 1), &options).unwrap().id;
            let plain_calls = move || {
                other.allocation_info(id).unwrap();
                other.free(spare).unwrap();
            };
            overlap(&simulator, || call(&allocator, id, options), plain_calls, until_finished);
            allocator.validate().unwrap();
            allocator.close().unwrap();
            assert_clean(&simulator);
        }
    });
}

/// `prepare` gives a call that binds to, maps or closes the block that is being mapped.
fn race_a_map<C: FnOnce() + Send + 'static>(
    prepare: fn(Allocator, AllocationOptions<'static>) -> C,
) {
    with_watchdog(move || {
        let simulator = simulator("integrated");
        let allocator = allocator(&simulator.open().unwrap());
        let (id, options) = unmapped(&allocator);
        let other = prepare(allocator.clone(), options);
        let map = || _ = allocator.map_counted(id).unwrap();
        overlap(&simulator, map, other, |_| thread::sleep(PAUSE));
        allocator.close().unwrap();
        assert_clean(&simulator);
    });
}

#[test]
fn whatever_else_needs_the_block_waits_for_its_map() {
    race_a_map(|allocator, options| {
        let pool = options.pool.unwrap();
        move || {
            let options = AllocationOptions::default().pool(pool);
            _ = allocator.create_buffer(&buffer_info(64), &options).unwrap();
        }
    });
    race_a_map(|allocator, options| {
        let id = allocator.allocate(&Requirements::new(256, 256), &options).unwrap().id;
        move || drop(allocator.map(id).unwrap())
    });
    race_a_map(|allocator, options| {
        let id = allocator.allocate(&Requirements::new(256, 256), &options).unwrap().id;
        move || allocator.fill(id, 0, 256, 0).unwrap()
    });
    race_a_map(|allocator, options| {
        let id = allocator.allocate(&Requirements::new(256, 256), &options).unwrap().id;
        move || _ = allocator.create_aliasing_buffer(id, 0, &buffer_info(64)).unwrap()
    });
    race_a_map(|allocator, _| move || _ = allocator.close().unwrap());
}

#[test]
fn a_move_into_the_block_waits_for_its_map() {
    race_a_map(|allocator, options| {
        let [hole, _] =
            [0; 2].map(|_| allocator.create_buffer(&buffer_info(4096), &options).unwrap());
        allocator.destroy(hole.id).unwrap();
        move || {
            let choices = vma_core::DefragmentOptions::default()
                .algorithm(vma_core::DefragmentationAlgorithm::Full)
                .prefer_device_copies(true);
            assert_eq!(allocator.defragment(&choices).unwrap().moved.len(), 1);
        }
    });
}

#[test]
fn a_resize_or_a_compaction_waits_for_the_map_of_the_block_that_it_binds_to() {
    race_a_map(|allocator, options| {
        let id = allocator.create_buffer(&buffer_info(4096), &options).unwrap().id;
        move || _ = allocator.resize_buffer(id, 4000).unwrap()
    });
    race_a_map(|allocator, options| {
        let [hole, _] =
            [0; 2].map(|_| allocator.create_buffer(&buffer_info(1 << 19), &options).unwrap());
        allocator.destroy(hole.id).unwrap();
        let moves = move |_| !allocator.compact(&Default::default()).unwrap().moved.is_empty();
        move || assert!((0..100).any(moves))
    });
}

#[test]
fn a_debug_callback_in_a_bind_from_c_gets_its_answer_while_others_map_and_unmap() {
    with_watchdog(|| {
        for is_unmap in [false, true] {
            let simulator = simulator("integrated");
            let options = AllocatorOptions::default().for_c(Settings::default()).unwrap();
            let vma = VmaAllocator(Allocator::new(&simulator.open().unwrap(), options).unwrap());
            let options = AllocationOptions::default()
                .memory_type_bits(2)
                .flags(Flags::DEDICATED_MEMORY | Flags::HOST_ACCESS_RANDOM);
            let id = vma.allocate(&Requirements::new(4096, 256), &options).unwrap().id;
            let (key, other, asker) = (Key::of(id).unwrap(), vma.clone(), vma.clone());
            if is_unmap {
                vma.map(key).unwrap();
            }
            let info = vk::BufferCreateInfo::default()
                .size(256)
                .usage(vk::BufferUsageFlags::VERTEX_BUFFER);
            // SAFETY: the create-info is valid, and the buffer is this call's own.
            let bind = || unsafe {
                let buffer = vma.create_alias(key, 0, RawInfo::buffer(&info)).unwrap();
                vma.destroy_buffer(vk::Handle::from_raw(buffer));
            };
            let map =
                move || if is_unmap { other.unmap(key) } else { other.map(key).map(drop) }.unwrap();
            overlap(&simulator, bind, map, move |_| {
                thread::sleep(PAUSE);
                thread::spawn(move || drop(asker.0.allocation_info(id).unwrap())).join().unwrap();
            });
            vma.0.close().unwrap();
            assert_clean(&simulator);
        }
    });
}
