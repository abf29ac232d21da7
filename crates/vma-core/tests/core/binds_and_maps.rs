//! VMA's header promises that binds, maps and unmaps of one memory object exclude each other.
//! These are the calls behind the C interface.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use vma_core::ash::vk::{self, Handle as _};
use vma_core::vma_compat::{Key, RawInfo, Settings, VmaAllocator};
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions, PoolOptions,
    Requirements,
};

use crate::rig::{assert_clean, simulator};
use crate::threads::with_watchdog;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Create,
    Alias,
    Bind,
    Map,
    Unmap,
}

/// `offset` keeps two threads' buffers apart.
fn make(call: Call, vma: &VmaAllocator, key: Key, offset: u64) {
    let info = vk::BufferCreateInfo::default().size(256).usage(vk::BufferUsageFlags::VERTEX_BUFFER);
    // SAFETY: the create-info is valid, and each buffer is this call's own and fits its place.
    unsafe {
        let raw = RawInfo::buffer(&info);
        match call {
            Call::Create => {
                let pool = vma.0.allocation_info(vma.id(key).unwrap()).unwrap().pool.unwrap();
                let (buffer, made) =
                    vma.create(raw, &AllocationOptions::default().pool(pool)).unwrap();
                assert_eq!(made.memory, vma.place(key).unwrap().allocation.memory);
                vma.destroy_buffer(vk::Buffer::from_raw(buffer));
                vma.free(Key::of(made.id).unwrap()).unwrap();
            }
            Call::Alias => {
                let buffer = vma.create_alias(key, offset, raw).unwrap();
                vma.destroy_buffer(vk::Buffer::from_raw(buffer));
            }
            Call::Bind => {
                let buffer = vma.0.device().raw().create_buffer(&info, None).unwrap();
                vma.bind_buffer(key, offset, buffer, std::ptr::null()).unwrap();
                vma.destroy_buffer(buffer);
            }
            Call::Map => _ = vma.map(key).unwrap(),
            Call::Unmap => {
                vma.unmap(key).unwrap();
                // A shared block stays mapped until then.
                vma.0.trim();
            }
        }
    }
}

/// Starts `second` on another thread while `first` is in the driver.
fn race(first: Call, second: Call, flags: Flags) {
    let simulator = simulator("integrated");
    let options = AllocatorOptions::default().for_c(Settings::default()).unwrap();
    let vma = VmaAllocator(Allocator::new(&simulator.open().unwrap(), options).unwrap());
    let pool = vma.0.create_pool(PoolOptions::new(1)).unwrap();
    let options = AllocationOptions::default().pool(pool).flags(flags);
    let key = Key::of(vma.allocate(&Requirements::new(4096, 256), &options).unwrap().id).unwrap();
    if [first, second].contains(&Call::Unmap) {
        vma.map(key).unwrap();
    }
    let memory_calls = |simulator: &vma_sim::Simulator| -> u64 {
        let calls = simulator.calls().into_iter();
        calls
            .filter(|(name, _)| name.contains("Bind") || name.ends_with("apMemory"))
            .map(|c| c.1)
            .sum()
    };
    let before = memory_calls(&simulator);
    let ((report, reported), (other, driver)) = (mpsc::channel(), (vma.clone(), simulator.clone()));
    simulator.during_next_memory_call(move || {
        let thread = thread::spawn(move || make(second, &other, key, 2048));
        // Too short a pause could only miss a race, never invent one.
        thread::sleep(Duration::from_millis(20));
        let _ = report.send((thread, memory_calls(&driver)));
    });
    make(first, &vma, key, 0);
    let (thread, meanwhile) = reported.try_recv().expect("the first call reaches the driver");
    thread.join().unwrap();
    assert_eq!(simulator.violations(), [""; 0], "{second:?} during {first:?}");
    assert_eq!(meanwhile, before, "{second:?} reached the driver during {first:?}");
    assert_eq!(memory_calls(&simulator), before + 2);
    vma.0.close().unwrap();
    assert_clean(&simulator);
}

/// Each bind that a memory object allows, before and after each of `others`.
fn race_binds_with(others: &'static [Call]) {
    with_watchdog(move || {
        for (flags, binds) in [
            (Flags::empty(), &[Call::Create, Call::Alias, Call::Bind][..]),
            (Flags::DEDICATED_MEMORY, &[Call::Alias, Call::Bind]),
        ] {
            for (&bind, &other) in
                binds.iter().flat_map(|bind| others.iter().map(move |o| (bind, o)))
            {
                race(bind, other, flags);
                race(other, bind, flags);
            }
        }
    });
}

#[test]
fn a_bind_and_a_map_exclude_each_other() {
    race_binds_with(&[Call::Map]);
}

#[test]
fn a_bind_and_an_unmap_exclude_each_other() {
    race_binds_with(&[Call::Unmap]);
}

/// Vulkan allows these to overlap, so the simulator does not object.
#[test]
fn two_binds_exclude_each_other() {
    race_binds_with(&[Call::Bind]);
}
