//! Maps that are counted, and that follow their allocation through defragmentation.

use vma_core::{
    AllocationFlags as Flags, AllocationId, AllocationOptions, Allocator, Error, MoveOperation,
    Requirements,
};

use crate::rig::{allocator, assert_clean, simulator};

const SIZE: u64 = 4096;

fn allocate(allocator: &Allocator, flags: Flags) -> AllocationId {
    let options = AllocationOptions::default().flags(Flags::HOST_ACCESS_RANDOM | flags);
    allocator.allocate(&Requirements::new(SIZE, 256), &options).unwrap().id
}

fn first_byte(allocator: &Allocator, id: AllocationId) -> Option<u8> {
    // SAFETY: the allocation is mapped there, and nothing else is using it.
    allocator.allocation_info(id).unwrap().mapped().map(|address| unsafe { address.read() })
}

#[test]
fn an_allocation_is_mapped_until_its_last_unmap_or_for_life() {
    let gpu = simulator("discrete");
    let allocator = allocator(&gpu.open().unwrap());
    for flags in [Flags::empty(), Flags::MAPPED, Flags::DEDICATED_MEMORY] {
        let id = allocate(&allocator, flags);
        let address = allocator.map_counted(id).unwrap();
        assert_eq!(allocator.map_counted(id), Ok(address));
        allocator.unmap_counted(id).unwrap();
        assert_eq!(allocator.allocation_info(id).unwrap().mapped(), Some(address));
        allocator.unmap_counted(id).unwrap();
        assert_eq!(first_byte(&allocator, id).is_some(), flags == Flags::MAPPED);
        assert!(matches!(allocator.unmap_counted(id), Err(Error::State(_))));
        allocator.map_counted(id).unwrap();
        allocator.free(id).unwrap();
        allocator.validate().unwrap();
    }
    assert!(allocator.map_counted(allocate(&allocator, Flags::CAN_BECOME_LOST)).is_err());
    allocator.trim();
    assert_eq!(gpu.mapped_bytes(), 0);
    drop(allocator);
    assert_clean(&gpu);
}

#[test]
fn a_map_follows_a_move_whenever_either_end_is_mapped_or_unmapped() {
    for case in 0..32 {
        let [before, after, destination_stays, is_ignored, is_persistent] =
            [0, 1, 2, 3, 4].map(|bit| case >> bit & 1 == 1);
        let gpu = simulator("mobile");
        let allocator = allocator(&gpu.open().unwrap());
        let gap = allocate(&allocator, Flags::empty());
        let id = allocate(&allocator, if is_persistent { Flags::MAPPED } else { Flags::empty() });
        allocator.write(id, 0, &[7]).unwrap();
        allocator.free(gap).unwrap();
        before.then(|| allocator.map_counted(id).unwrap());

        let mut run = allocator.begin_defragmentation(None, &Default::default()).unwrap();
        let destination = run.begin_pass().unwrap()[0].destination;
        allocator.map_counted(destination.id).unwrap();
        allocator.write(destination.id, 0, &[7]).unwrap();
        (!destination_stays).then(|| allocator.unmap_counted(destination.id).unwrap());
        (after && !before).then(|| allocator.map_counted(id).unwrap());
        (before && !after).then(|| allocator.unmap_counted(id).unwrap());
        is_ignored.then(|| run.set_operation(0, MoveOperation::Ignore).unwrap());
        run.end_pass().unwrap();

        let offset = allocator.allocation_info(id).unwrap().allocation.offset;
        assert_eq!(offset == destination.offset, !is_ignored);
        assert_eq!(first_byte(&allocator, id), (after || is_persistent).then_some(7), "{case}");
        assert_eq!(allocator.unmap_counted(id).is_ok(), after);
        assert_eq!(first_byte(&allocator, id).is_some(), is_persistent);
        allocator.validate().unwrap();
        drop((run, allocator));
        assert_clean(&gpu);
    }
}

#[test]
fn a_map_follows_a_move_that_the_allocator_copies() {
    let gpu = simulator("mobile");
    let allocator = allocator(&gpu.open().unwrap());
    let [gap, id] = [(); 2].map(|()| allocate(&allocator, Flags::empty()));
    // SAFETY: the allocation is mapped there.
    unsafe { allocator.map_counted(id).unwrap().write(9) };
    allocator.free(gap).unwrap();
    let named = [id];
    let options = vma_core::DefragmentOptions::default().allocations(&named);
    assert_eq!(allocator.defragment(&options).unwrap().moved, named);
    assert_eq!(first_byte(&allocator, id), Some(9));
    allocator.unmap_counted(id).unwrap();
    assert_eq!((first_byte(&allocator, id), allocator.validate()), (None, Ok(())));
}
