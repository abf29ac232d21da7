//! What only Rust callers have: their own handles, callbacks and chains, and calls without locks.

use std::ffi::c_void;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use vma_core::ash::vk;
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions, BufferInfo, Device,
    DeviceHandles, Error, Event, PoolOptions, Requirements, SkipReason, VirtualBlock,
};
use vma_sim::{Profile, Simulator};

use crate::images::texture;
use crate::rig::{allocator, assert_clean, assert_holds, buffer_info, filled, simulator};

/// Creates, stages, moves and destroys, with one dedicated image.
fn exercise(device: &Device) {
    let (allocator, options) = (allocator(device), AllocationOptions::default());
    let buffers: Vec<_> = (0..4).map(|seed| filled(&allocator, &options, seed, 1000)).collect();
    assert_eq!(allocator.find_memory_type_for_buffer(&buffer_info(64), &options), Ok(0));
    assert_eq!(allocator.find_memory_type_for_image(&texture(), &options), Ok(0));
    let _ = allocator.create_image(&texture(), &options.flags(Flags::DEDICATED_MEMORY)).unwrap();
    allocator.destroy(buffers[0].id).unwrap();
    assert_eq!(allocator.defragment(&Default::default()).unwrap().moved.len(), 1);
    (1..4).for_each(|seed| assert_holds(&allocator, buffers[seed].id, seed, 1000));
    assert_eq!(allocator.close().unwrap().len(), 4);
}

#[test]
fn each_vulkan_version_is_called_through_the_entry_points_that_it_has() {
    let khr = [
        "VK_KHR_get_physical_device_properties2",
        "VK_KHR_get_memory_requirements2",
        "VK_KHR_dedicated_allocation",
        "VK_KHR_bind_memory2",
        "VK_EXT_memory_budget",
    ];
    let (plain, second) = ("vkGetBufferMemoryRequirements", "vkGetBufferMemoryRequirements2");
    for (version, extensions, expected) in [
        ("1.0", &[][..], plain),
        ("1.0", &khr[..2], plain),
        ("1.0", &khr, "vkGetBufferMemoryRequirements2KHR"),
        ("1.1", &[], second),
        ("1.2", &["VK_KHR_maintenance4"], "vkGetDeviceBufferMemoryRequirementsKHR"),
        ("1.3", &[], "vkGetDeviceBufferMemoryRequirements"),
        ("1.4", &["VK_KHR_buffer_device_address"], "vkGetDeviceBufferMemoryRequirements"),
    ] {
        let mut profile = Profile::preset("discrete").unwrap();
        profile.api_version = version.into();
        profile.extensions = extensions.iter().map(|&name| name.into()).collect();
        let simulator = Simulator::new(profile).unwrap();
        exercise(&simulator.open().unwrap());
        assert!(simulator.calls().contains_key(expected), "{version}: {:?}", simulator.calls());
        assert_clean(&simulator);
    }
}

#[derive(Default)]
struct HostUse {
    taken: AtomicUsize,
    returned: AtomicUsize,
}

unsafe extern "system" fn take(
    user: *mut c_void,
    size: usize,
    _: usize,
    _: vk::SystemAllocationScope,
) -> *mut c_void {
    // SAFETY: the test passes a `HostUse` that outlives the device.
    unsafe { &*user.cast::<HostUse>() }.taken.fetch_add(1, Relaxed);
    Box::into_raw(Box::new(vec![0u8; size])).cast()
}

unsafe extern "system" fn give_back(user: *mut c_void, block: *mut c_void) {
    // SAFETY: as above, and the block came from `take`.
    unsafe {
        (*user.cast::<HostUse>()).returned.fetch_add(1, Relaxed);
        drop(Box::from_raw(block.cast::<Vec<u8>>()));
    }
}

#[test]
fn host_allocation_callbacks_reach_every_object() {
    let (simulator, host) = (simulator("discrete"), HostUse::default());
    let callbacks = vk::AllocationCallbacks::default()
        .user_data((&raw const host).cast_mut().cast())
        .pfn_allocation(Some(take))
        .pfn_free(Some(give_back));
    let handles = DeviceHandles::new(
        simulator.instance(),
        simulator.physical_device(),
        simulator.device(),
        simulator.api_version(),
    )
    .extensions(simulator.extensions())
    .queue((simulator.queue(), 0))
    .get_instance_proc_addr(simulator.get_instance_proc_addr())
    .allocation_callbacks(callbacks);
    // SAFETY: the handles are the simulator's, and it and `host` outlive the device.
    exercise(&unsafe { Device::from_handles(handles) }.unwrap());
    let creates = |name: &str| name.starts_with("vkCreate") || name == "vkAllocateMemory";
    let objects: u64 =
        simulator.calls().iter().filter(|call| creates(call.0)).map(|call| call.1).sum();
    assert_eq!([host.taken.into_inner(), host.returned.into_inner()], [objects as usize; 2]);
    assert_clean(&simulator);
}

#[test]
fn the_observer_hears_of_refusals_allocations_and_frees() {
    let (simulator, events) = (simulator("discrete"), Arc::new(Mutex::new(Vec::new())));
    let heard = events.clone();
    let options = AllocatorOptions::default()
        .observer(Arc::new(move |event| heard.lock().unwrap().push(event)));
    let allocator = Allocator::new(&simulator.open().unwrap(), options).unwrap();
    simulator.fail("vkAllocateMemory", 0, 1, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY).unwrap();
    let options = AllocationOptions::default().flags(Flags::DEDICATED_MEMORY);
    let found = allocator.allocate(&Requirements::new(512, 1), &options).unwrap();
    drop(allocator);
    let (memory, memory_type, size) = (found.memory, found.memory_type, 512);
    let reason = "vkAllocateMemory failed with VK_ERROR_OUT_OF_DEVICE_MEMORY".into();
    let expected = [
        Event::Refused { memory_type: 0, size, reason },
        Event::Allocated { memory, memory_type, size },
        Event::Freed { memory, memory_type, size },
    ];
    assert_eq!(*events.lock().unwrap(), expected);
}

#[test]
fn exclusive_use_needs_the_only_handle() {
    let mut allocator = allocator(&simulator("discrete").open().unwrap());
    let (needs, options) = (Requirements::new(1024, 1), AllocationOptions::default());
    let mut exclusive = allocator.exclusive().unwrap();
    let [first, second] = [(); 2].map(|()| exclusive.allocate(&needs, &options).unwrap());
    assert_eq!((first.offset, second.offset), (0, 1024));
    exclusive.free(first.id).unwrap();
    assert!(matches!(exclusive.free(first.id), Err(Error::State(_))));
    let mappable = exclusive.allocate(&needs, &options.flags(Flags::HOST_ACCESS_RANDOM)).unwrap();

    let view = allocator.map(mappable.id).unwrap();
    assert!(allocator.exclusive().is_err());
    drop(view);
    let clone = allocator.clone();
    assert!(allocator.exclusive().is_err());
    drop(clone);
    allocator.exclusive().unwrap().free(second.id).unwrap();
    assert_eq!(allocator.statistics().total.allocation_count, 1);
}

#[test]
fn ids_from_elsewhere_are_refused() {
    let device = simulator("discrete").open().unwrap();
    let [(ours, ..), (_theirs, pool, buffer)] = [(); 2].map(|()| {
        let allocator = allocator(&device);
        let pool = allocator.create_pool(PoolOptions::new(1)).unwrap();
        let buffer = filled(&allocator, &AllocationOptions::default().pool(pool), 0, 64);
        (allocator, pool, buffer)
    });
    let (before, id) = (ours.statistics(), buffer.allocation.id);
    for outcome in [
        ours.free(id),
        ours.destroy(buffer.id),
        ours.write(buffer.id, 0, &[1]),
        ours.map(id).map(drop),
        ours.touch(id).map(drop),
        ours.close_pool(pool),
        ours.begin_defragmentation(Some(pool), &Default::default()).map(drop),
        ours.allocate(&Requirements::new(1, 1), &AllocationOptions::default().pool(pool)).map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::State(_))), "{outcome:?}");
    }
    assert_eq!(ours.statistics(), before);

    let [(mut block, _), (_, foreign)] = [(); 2].map(|()| {
        let mut block = VirtualBlock::new(64, &Default::default()).unwrap();
        let id = block.allocate(8, 1, Flags::empty()).unwrap().id;
        (block, id)
    });
    assert!(matches!(block.free(foreign), Err(Error::State(_))));
}

#[test]
fn a_copied_create_info_outlives_its_chain_and_an_unknown_chain_pins_its_buffer() {
    let simulator = simulator("discrete");
    let (allocator, options) =
        (allocator(&simulator.open().unwrap()), AllocationOptions::default());
    let raw = vk::BufferCreateInfo::default().size(256).usage(vk::BufferUsageFlags::INDEX_BUFFER);
    let usage = vk::BufferUsageFlags2KHR::VERTEX_BUFFER;
    let copied = {
        let mut wide = vk::BufferUsageFlags2CreateInfoKHR::default().usage(usage);
        // SAFETY: the chain is valid, and holds only what is copied.
        unsafe { BufferInfo::from_raw(&raw.push_next(&mut wide)) }
    };
    let mut unknown = vk::BufferOpaqueCaptureAddressCreateInfo::default();
    // SAFETY: the chain outlives the result.
    let chained = unsafe { BufferInfo::from_raw(&raw.push_next(&mut unknown)) };
    let [first, fixed, movable] =
        [&copied, &chained, &copied].map(|info| allocator.create_buffer(info, &options).unwrap());
    allocator.destroy(first.id).unwrap();

    let result = allocator.defragment(&Default::default()).unwrap();
    assert_eq!(result.moved, [movable.allocation.id]);
    assert_eq!(result.skipped, [(fixed.allocation.id, SkipReason::NotCopyable)]);
    let recreated = simulator.buffer_info(allocator.buffer(movable.id).unwrap().handle).unwrap();
    assert_eq!(recreated.usage, usage.as_raw() | 0x3);
    drop(allocator);
    assert_clean(&simulator);
}

#[test]
fn a_callers_allocate_chain_takes_the_place_of_ours() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let link = vk::MemoryPriorityAllocateInfoEXT::default().priority(0.25);
    let chain = (&raw const link).cast();
    // SAFETY: the chain is valid, and outlives the allocator.
    let (pool, chained) =
        unsafe { (PoolOptions::new(0).next(chain), AllocationOptions::default().next(chain)) };
    let (pool, needs) = (allocator.create_pool(pool).unwrap(), Requirements::new(64, 1));
    for options in [chained, AllocationOptions::default().pool(pool)] {
        let memory = allocator.allocate(&needs, &options).unwrap().memory;
        assert_eq!(simulator.memory_info(memory).unwrap().priority, Some(0.25));
    }
    assert!(matches!(
        allocator.allocate(&needs, &chained.pool(pool)),
        Err(Error::InvalidArgument(_))
    ));
    drop(allocator);
    assert_clean(&simulator);
}
