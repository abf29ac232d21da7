//! Ids and other threads follow an allocation into a better memory type.

use std::sync::Barrier;
use std::thread;

use vma_core::ash::vk;
use vma_core::vma_compat::{Key, VmaAllocator};
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, DefragmentOptions, Error, MemoryUsage,
};
use vma_sim::{Profile, Simulator};

use crate::images::{assert_shows, texture, upload};
use crate::model::pool::pattern;
use crate::rig::{allocator, assert_clean, assert_holds, buffer_info, filled};

const SIZE: u64 = 1000;

/// Non-coherent memory in three heaps. For `wish`, each type is better than the next.
pub fn tiers() -> Profile {
    let heaps = [1, 1, 0].map(|flags| format!(r#"{{"size": 1073741824, "flags": {flags}}}"#));
    let types = r#"{"heap": 0, "flags": 11}, {"heap": 1, "flags": 3}, {"heap": 2, "flags": 2},
        {"heap": 2, "flags": 6}"#;
    let text = format!(
        r#"{{"heaps": [{}], "types": [{types}], "extensions": ["VK_EXT_memory_budget"]}}"#,
        heaps.join(",")
    );
    Profile::from_json(&text).unwrap()
}

pub fn wish(flags: Flags) -> AllocationOptions<'static> {
    AllocationOptions::default()
        .memory_usage(MemoryUsage::GpuOnly)
        .preferred(vk::MemoryPropertyFlags::HOST_CACHED)
        .flags(flags | Flags::WITHIN_BUDGET)
}

/// Leaves no budget in the heaps before `first`.
pub fn open_from(simulator: &Simulator, first: u32) {
    for heap in 0..3 {
        simulator.set_budget(heap, if heap < first { 1 } else { 1 << 29 }, None).unwrap();
    }
}

pub fn migrating() -> DefragmentOptions<'static> {
    DefragmentOptions::default().migrate(true)
}

fn crowded() -> (Simulator, Allocator) {
    let simulator = Simulator::new(tiers()).unwrap();
    open_from(&simulator, 2);
    let allocator = allocator(&simulator.open().unwrap());
    (simulator, allocator)
}

#[test]
fn the_first_ids_last_through_every_migration_and_end_with_the_allocation() {
    for flags in [Flags::empty(), Flags::DEDICATED_MEMORY] {
        let (simulator, allocator) = crowded();
        let buffer = filled(&allocator, &wish(flags), 1, SIZE);
        let image = allocator.create_image(&texture(), &wish(flags)).unwrap();
        upload(&allocator, image.id, 2);
        let (id, layout) = (buffer.allocation.id, allocator.image_layout(image.id).unwrap());
        for tier in [1, 0] {
            open_from(&simulator, tier);
            let moved = allocator.defragment(&migrating()).unwrap().moved;
            assert!(
                moved.len() == 2 && moved.contains(&id) && moved.contains(&image.allocation.id)
            );
            let now = allocator.buffer(buffer.id).unwrap();
            assert_eq!((now.id, now.allocation.id), (buffer.id, id));
            assert_eq!(now.allocation.memory_type, tier);
            assert_eq!(allocator.allocation_info(id).unwrap().allocation, now.allocation);
            assert_eq!(allocator.image(image.id).unwrap().allocation.memory_type, tier);
            allocator.set_image_layout(image.id, layout).unwrap();
            assert_holds(&allocator, buffer.id, 1, SIZE);
            assert_shows(&allocator, image.id, 2);
        }
        allocator.free(id).unwrap();
        allocator.destroy(image.id).unwrap();
        assert!(matches!(allocator.free(id), Err(Error::State(_))));
        assert!(matches!(allocator.buffer(buffer.id), Err(Error::State(_))));
        assert!(matches!(allocator.destroy(image.id), Err(Error::State(_))));
        assert_eq!(allocator.close().unwrap(), []);
        assert_clean(&simulator);
    }
}

#[test]
fn the_handle_of_the_c_interface_follows_too() {
    let (simulator, allocator) = crowded();
    let (vma, mut ended) = (VmaAllocator(allocator.clone()), Vec::new());
    // Enough rounds for the slots that ended ones kept to be used again.
    for _ in 0..20 {
        open_from(&simulator, 2);
        let id = filled(&allocator, &wish(Flags::empty()), 1, SIZE).allocation.id;
        let key = Key::of(id).unwrap();
        vma.set_name(key, Some(c"kept")).unwrap();
        for tier in [1, 0] {
            open_from(&simulator, tier);
            assert_eq!(allocator.defragment(&migrating()).unwrap().moved, [id]);
            let (place, info) = (vma.place(key).unwrap(), allocator.allocation_info(id).unwrap());
            assert_eq!((place.allocation, place.allocation.memory_type), (info.allocation, tier));
            assert_eq!((vma.id(key), vma.properties(key)), (Ok(id), Ok(info.properties)));
            assert!(!place.name.is_null());
        }
        vma.free(key).unwrap();
        ended.push(key);
        allocator.trim();
        assert!(ended.iter().all(|&key| matches!(vma.place(key), Err(Error::State(_)))));
        allocator.validate().unwrap();
    }
    assert_eq!(allocator.close().unwrap(), []);
    assert_clean(&simulator);
}

#[test]
fn an_alias_made_between_migrations_keeps_its_id_too() {
    let (simulator, allocator) = crowded();
    let ids = [filled(&allocator, &wish(Flags::CAN_ALIAS), 1, SIZE).allocation.id];
    let mut aliases = Vec::new();
    for tier in [1, 0] {
        aliases.push(allocator.create_aliasing_buffer(ids[0], 0, &buffer_info(SIZE)).unwrap());
        open_from(&simulator, tier);
        assert_eq!(allocator.defragment(&migrating().allocations(&ids)).unwrap().moved, ids);
    }
    for alias in aliases {
        assert_eq!([alias.allocation.id], ids);
        assert_holds(&allocator, alias.id, 1, SIZE);
        allocator.destroy(alias.id).unwrap();
    }
    assert_eq!(allocator.close().unwrap()[0].allocation.id, ids[0]);
    assert_clean(&simulator);
}

#[test]
fn a_stopped_migration_reports_what_has_moved() {
    let (simulator, allocator) = crowded();
    let make = |_| allocator.create_buffer(&buffer_info(16), &wish(Flags::empty())).unwrap();
    let buffers: Vec<_> = (0..1100).map(make).collect();
    open_from(&simulator, 0);
    let result = allocator.defragment_until(&migrating(), || true).unwrap();
    assert_eq!((result.complete, result.moved.len()), (false, 1024));
    for buffer in buffers {
        let now = allocator.buffer(buffer.id).unwrap().allocation;
        assert_eq!(now.memory_type == 0, result.moved.contains(&now.id));
    }
    allocator.validate().unwrap();
}

#[test]
fn frees_reads_flushes_and_another_migration_race_with_a_migration() {
    for round in 0..20 {
        let (simulator, allocator) = crowded();
        let flags = |seed| if seed % 3 == 0 { Flags::DEDICATED_MEMORY } else { Flags::empty() };
        let buffers: Vec<_> =
            (0..24).map(|seed| filled(&allocator, &wish(flags(seed)), seed, SIZE)).collect();
        let (kept, doomed) = buffers.split_at(16);
        let start = Barrier::new(5);
        let migrate = |tier| {
            start.wait();
            open_from(&simulator, tier);
            allocator.defragment(&migrating().prefer_device_copies(round % 2 == 0)).unwrap();
        };
        thread::scope(|scope| {
            let migrations = [1, 0].map(|tier| scope.spawn(move || migrate(tier)));
            let is_over = || migrations.iter().all(|thread| thread.is_finished());
            thread::scope(|scope| {
                scope.spawn(|| {
                    start.wait();
                    while !is_over() {
                        for (seed, buffer) in kept.iter().enumerate() {
                            assert_holds(&allocator, buffer.id, seed, SIZE);
                            allocator.write(buffer.allocation.id, 0, pattern(seed, SIZE)).unwrap();
                        }
                    }
                });
                scope.spawn(|| {
                    let ranges: Vec<_> =
                        kept.iter().map(|kept| (kept.id.into(), 0, SIZE)).collect();
                    start.wait();
                    while !is_over() {
                        allocator.flush(&ranges).unwrap();
                    }
                });
                start.wait();
                for pair in doomed.chunks(2) {
                    allocator.destroy(pair[0].id).unwrap();
                    thread::yield_now();
                    allocator.free(pair[1].allocation.id).unwrap();
                }
            });
        });
        open_from(&simulator, 0);
        allocator.defragment(&migrating()).unwrap();
        allocator.validate().unwrap();
        for (seed, buffer) in kept.iter().enumerate() {
            assert_eq!(allocator.buffer(buffer.id).unwrap().allocation.memory_type, 0);
            assert_holds(&allocator, buffer.id, seed, SIZE);
            allocator.destroy(buffer.id).unwrap();
        }
        assert_eq!(allocator.close().unwrap(), []);
        assert_clean(&simulator);
    }
}
