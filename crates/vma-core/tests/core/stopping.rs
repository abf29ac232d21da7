//! Long calls that end early when the caller says so.

use vma_core::{AllocationOptions, DefragmentOptions, PoolOptions, Requirements};

use crate::rig::{allocator, assert_clean, buffer_info, simulator};

const PIECE: usize = 16 << 20;

#[test]
fn a_stopped_transfer_says_how_far_it_got_and_holds_nothing_meanwhile() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let mut data = vec![7; PIECE + 2];
    let info = buffer_info(data.len() as u64);
    let buffer = allocator.create_buffer(&info, &Default::default()).unwrap().id;
    assert_eq!(allocator.write_until(buffer, 0, &data, || true), Ok(PIECE));
    let write_the_end = || allocator.write(buffer, PIECE as u64 + 1, &[9]).is_err();
    assert_eq!(allocator.read_until(buffer, 0, &mut data, write_the_end), Ok(PIECE + 2));
    assert_eq!(data[PIECE - 1..], [7, 0, 9]);
    drop(allocator);
    assert_clean(&simulator);
}

#[test]
fn a_defragmentation_of_large_allocations_stops_by_bytes() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let pools = [allocator.create_pool(PoolOptions::new(0).block_size(128 << 20)).unwrap()];
    let options = AllocationOptions::default().pool(pools[0]);
    let pages = allocator.allocate_pages(16, &Requirements::new(32 << 20, 256), &options).unwrap();
    pages.iter().step_by(2).for_each(|page| allocator.free(page.id).unwrap());
    let options = DefragmentOptions::default().pools(&pools);
    let stopped = allocator.defragment_until(&options, || true).unwrap();
    assert_eq!((stopped.moved.len(), stopped.complete), (2, false));
    allocator.validate().unwrap();
    drop(allocator);
    assert_clean(&simulator);
}
