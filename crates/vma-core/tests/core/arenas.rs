//! What only Rust can do with an arena: keep a slice beyond its arena or its allocator, or give it to another.

use vma_core::ash::vk::BufferUsageFlags as Usage;
use vma_core::{After, ArenaInfo, Error};

use crate::rig::{allocator, assert_clean, simulator};

#[test]
fn a_slice_is_refused_by_another_arena_or_allocator_and_once_it_has_ended() {
    let simulator = simulator("discrete");
    let [ours, theirs] = [(); 2].map(|()| allocator(&simulator.open().unwrap()));
    let info = ArenaInfo::new(Usage::VERTEX_BUFFER);
    let [arena, other] = [(); 2].map(|()| ours.create_arena(&info, &Default::default()).unwrap());
    let [slice, twin] = [&arena, &other].map(|it| it.allocate_with_data(b"abcd", 1).unwrap());
    assert!(matches!(other.free(slice), Err(Error::InvalidArgument(_))));
    assert!(matches!(theirs.write(slice, 0, b"x"), Err(Error::InvalidArgument(_))));
    assert!(ours.write(vma_core::Slice::default(), 0, b"x").is_err());

    let mut found = [0u16; 2];
    ours.write_slice(twin, 2, &[0u16]).unwrap();
    ours.copy((twin, 2), (slice, 0), 2).unwrap();
    ours.read_slice(slice, 0, &mut found).unwrap();
    assert_eq!(found, [0, u16::from_ne_bytes(*b"cd")]);

    ours.retire_slice(slice, After::frames()).unwrap();
    assert!(matches!(arena.free(slice), Err(Error::State(_))));
    assert_eq!(ours.collect_all(), Ok(1));
    other.close().unwrap();
    let error = ours.read(twin, 0, &mut [0]).unwrap_err();
    assert!(error.to_string().contains("arena has been closed"), "{error}");
    assert_eq!(ours.close(), Ok(Vec::new()));
    assert_clean(&simulator);
}

#[test]
fn an_arena_does_not_keep_its_allocator_alive() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let info = ArenaInfo::new(Usage::UNIFORM_BUFFER).per_frame(true);
    let arena = allocator.create_arena(&info, &Default::default()).unwrap();
    let slice = arena.allocate(64, 1).unwrap();
    drop(allocator);
    assert_clean(&simulator);
    assert!(arena.allocate(64, 1).is_err() && arena.check(slice).is_err());
    assert_eq!(arena.close(), Ok(()));
}
