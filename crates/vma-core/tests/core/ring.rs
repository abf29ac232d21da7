//! Linear pools that run long, and that evict.

use std::collections::VecDeque;

use vma_core::{
    Algorithm, AllocationFlags as Flags, AllocationOptions, PoolOptions, Requirements, ResourceKind,
};

use crate::host_memory::held;
use crate::rig::{allocator, simulator};

#[test]
fn a_ring_holds_no_more_host_memory_as_it_runs() {
    let allocator = allocator(&simulator("discrete").open().unwrap());
    let ring = PoolOptions::new(1).algorithm(Algorithm::Linear).block_size(16384).max_blocks(1);
    let plain = AllocationOptions::default().pool(allocator.create_pool(ring).unwrap());
    let evicting = plain.flags(Flags::CAN_BECOME_LOST | Flags::CAN_MAKE_OTHER_LOST).name("frame");
    // Fifty fit the ring; two hundred do not, so each is lost before it is freed.
    for (options, window) in [(plain, 50), (evicting, 200)] {
        let mut live = VecDeque::with_capacity(window + 1);
        let mut run = |turns| {
            for turn in 0..turns {
                allocator.set_frame_index(allocator.frame_index() + 1);
                let needs = Requirements::new(100 + turn % 200, 4).kind(ResourceKind::Buffer);
                live.push_back(allocator.allocate(&needs, &options).unwrap().id);
                if live.len() > window {
                    allocator.free(live.pop_front().unwrap()).unwrap();
                }
            }
            live.drain(..).for_each(|id| allocator.free(id).unwrap());
            held()
        };
        let warm = run(2_000);
        assert_eq!(run(50_000), warm);
    }
}

#[test]
fn a_linear_pool_evicts_a_later_block_when_the_oldest_is_in_use() {
    let allocator = allocator(&simulator("discrete").open().unwrap());
    let settings = PoolOptions::new(0).algorithm(Algorithm::Linear).block_size(1024).max_blocks(2);
    let options = AllocationOptions::default().pool(allocator.create_pool(settings).unwrap());
    let allocate =
        |flags| allocator.allocate(&Requirements::new(1024, 1), &options.flags(flags)).unwrap();
    let [_, old] = [Flags::empty(), Flags::CAN_BECOME_LOST].map(allocate);
    allocator.set_frame_index(1);
    assert_eq!(allocate(Flags::CAN_MAKE_OTHER_LOST).memory, old.memory);
    assert_eq!(allocator.touch(old.id), Ok(false));
}
