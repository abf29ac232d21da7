//! What spares a Rust program `unsafe` and bookkeeping.

use vma_core::ash::vk;
use vma_core::{After, AllocationFlags, AllocationOptions, BufferInfo, Error, ImageInfo};

use crate::rig::{allocator, assert_clean, buffer_info, simulator};

fn mappable() -> AllocationOptions<'static> {
    AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM)
}

#[test]
fn no_pointer_of_a_create_info_is_followed_by_safe_code() {
    let wild = std::ptr::without_provenance::<u32>(1);
    macro_rules! check {
        ($ours:ident, $theirs:ident) => {
            let plain = vk::$theirs {
                p_queue_family_indices: wild,
                queue_family_index_count: 9,
                ..Default::default()
            };
            assert!($ours::try_from(&plain).unwrap().queue_families.is_empty());
            let shared = plain.sharing_mode(vk::SharingMode::CONCURRENT);
            for info in [shared, vk::$theirs { p_next: wild.cast(), ..plain }] {
                assert!(matches!($ours::try_from(&info), Err(Error::InvalidArgument(_))));
            }
        };
    }
    check!(BufferInfo, BufferCreateInfo);
    check!(ImageInfo, ImageCreateInfo);
}

#[test]
fn the_usage_setter_still_infers_its_argument() {
    assert!(buffer_info(1).usage(Default::default()).usage.is_empty());
}

#[test]
fn a_description_comes_back_without_its_chain() {
    let allocator = allocator(&simulator("discrete").open().unwrap());
    let mut link = vk::DedicatedAllocationBufferCreateInfoNV::default();
    let raw = vk::BufferCreateInfo::default().size(64).usage(vk::BufferUsageFlags::STORAGE_BUFFER);
    // SAFETY: the chain outlives the call.
    let info = unsafe { BufferInfo::from_raw(&raw.push_next(&mut link)) };
    let buffer = allocator.create_buffer(&info, &Default::default()).unwrap();
    assert_ne!(info, buffer_info(64));
    assert_eq!(allocator.buffer_info(buffer.id), Ok(buffer_info(64)));
    assert!(allocator.image_info(buffer.id).is_err());
}

#[test]
fn a_mapped_slice_has_whole_aligned_values_and_is_flushed_whole() {
    let simulator = simulator("mobile");
    let allocator = allocator(&simulator.open().unwrap());
    let options = mappable().memory_type_bits(1 << 2);
    let buffer = allocator.create_buffer(&buffer_info(10), &options).unwrap();
    let mut mapping = allocator.map(buffer.id).unwrap();
    // SAFETY: nothing else uses the buffer.
    unsafe {
        mapping.as_mut_slice::<u32>().unwrap().copy_from_slice(&[7, 8]);
        assert!(mapping.as_slice::<()>().is_err());
    }
    assert!(!simulator.unflushed().is_empty());
    allocator.flush_whole(buffer.id).unwrap();
    assert!(simulator.unflushed().is_empty());
    let place = buffer.allocation;
    simulator.write_device(place.memory, place.offset, &9u32.to_ne_bytes()).unwrap();
    allocator.invalidate_whole(buffer.id).unwrap();
    // SAFETY: as above.
    assert_eq!(unsafe { mapping.as_slice::<u32>() }, Ok(&[9, 8][..]));
}

#[test]
fn a_misaligned_mapping_gives_no_slice() {
    let allocator = allocator(&simulator("discrete").open().unwrap());
    let needs = vma_core::Requirements::new(9, 1).kind(vma_core::ResourceKind::Buffer);
    let both = [(); 2].map(|()| allocator.allocate(&needs, &mappable()).unwrap());
    let odd = both.iter().find(|allocation| allocation.offset % 2 == 1).unwrap();
    let mapping = allocator.map(odd.id).unwrap();
    // SAFETY: nothing else uses the allocation.
    assert!(matches!(unsafe { mapping.as_slice::<u32>() }, Err(Error::InvalidArgument(_))));
}

#[test]
fn an_owner_frees_once_and_never_under_a_mapping() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let make = || allocator.own(allocator.create_buffer(&buffer_info(64), &mappable()).unwrap().id);
    let (mapped, stale, retired, kept) = (make(), make(), make(), make().into_id());
    let mapping = allocator.map(mapped.id()).unwrap();
    allocator.destroy(stale.id()).unwrap();
    retired.retire(After::frames()).unwrap();
    drop((mapped, stale));
    assert_eq!((simulator.buffers(), allocator.allocations().len()), (3, 1));
    drop(mapping);
    assert_eq!(simulator.buffers(), 2);
    allocator.set_frame_index(1);
    allocator.destroy(kept).unwrap();
    assert_eq!((simulator.buffers(), allocator.close().unwrap().len()), (0, 0));
    assert_clean(&simulator);
}
