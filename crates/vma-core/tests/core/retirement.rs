//! Retirement beside other threads, and after a migration.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::RwLock;
use vma_core::ash::vk;
use vma_core::{
    After, AllocationOptions, Allocator, AllocatorOptions, DefragmentOptions, Device, PoolOptions,
};

use crate::rig::{allocator, assert_clean, buffer_info, on_real_driver, simulator};

/// Each thread fills a pool that holds one buffer, so it goes on only if allocating waits for
/// whichever thread is collecting that buffer.
fn reuse_while_others_collect(device: &Device) {
    let (allocator, raw, done) = (allocator(device), device.raw(), AtomicBool::new(false));
    // The validation layer times out if it sees a value before it has recorded the host's signal.
    // So signals exclude the calls that read semaphores, which still run beside each other.
    let signals = RwLock::new(());
    let churn = || {
        let pool =
            allocator.create_pool(PoolOptions::new(0).block_size(4096).max_blocks(1)).unwrap();
        let options = AllocationOptions::default().pool(pool);
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        // SAFETY: the semaphore is a timeline, only rises, and outlives what waits for it.
        unsafe {
            let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
            let timeline = raw.create_semaphore(&info, None).unwrap();
            for value in 1..100 {
                let reading = signals.read();
                let buffer = allocator.create_buffer(&buffer_info(4096), &options).unwrap();
                allocator.retire(buffer.id, After::timeline(timeline, value)).unwrap();
                assert!(allocator.create_buffer(&buffer_info(4096), &options).is_err());
                let signal = vk::SemaphoreSignalInfo::default().semaphore(timeline).value(value);
                drop(reading);
                let _signalling = signals.write();
                raw.signal_semaphore(&signal).unwrap();
            }
            let _reading = signals.read();
            allocator.close_pool(pool).unwrap();
            raw.destroy_semaphore(timeline, None);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let reading = signals.read();
                allocator.collect().unwrap();
                drop(reading);
                std::thread::yield_now();
            }
        });
        let outcomes = [(); 3].map(|()| scope.spawn(churn)).map(|thread| thread.join());
        done.store(true, SeqCst);
        outcomes.into_iter().for_each(Result::unwrap);
    });
    assert_eq!(allocator.statistics().total.allocation_count, 0);
}

#[test]
fn what_is_due_is_always_there_to_reuse_while_other_threads_collect() {
    let simulator = simulator("discrete");
    reuse_while_others_collect(&simulator.open().unwrap());
    assert_clean(&simulator);
    on_real_driver(reuse_while_others_collect);
}

#[test]
fn a_buffer_is_listed_and_retired_by_its_first_id_after_migrating() {
    let simulator = simulator("discrete");
    let options = AllocatorOptions::default().heap_size_limits([(0, 1 << 20)].into());
    let allocator = Allocator::new(&simulator.open().unwrap(), options).unwrap();
    let options = AllocationOptions::default().memory_type_bits(0b11);
    let [first, spilled] =
        [(); 2].map(|()| allocator.create_buffer(&buffer_info(1 << 20), &options).unwrap());
    allocator.destroy(first.id).unwrap();
    let result = allocator.defragment(&DefragmentOptions::default().migrate(true)).unwrap();
    assert_eq!(result.moved, [spilled.allocation.id]);
    assert_eq!(allocator.allocations()[0].allocation.id, spilled.allocation.id);
    allocator.retire(spilled.id, After::frames()).unwrap();
    assert!(allocator.buffer(spilled.id).is_err() && simulator.buffers() == 1);
    allocator.set_frame_index(1);
    assert_eq!(simulator.buffers(), 0);
}
