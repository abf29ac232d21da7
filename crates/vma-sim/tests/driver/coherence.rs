//! Non-coherent memory gives wrong bytes unless it is flushed and invalidated.

use ash::vk::{self, Handle};

use crate::rig::*;

#[test]
fn the_device_sees_only_what_was_flushed() {
    let rig = preset("mobile");
    let memory = rig.memory(32 << 20, 2);
    rig.write(memory, 4032, &pattern(128));
    assert_eq!(rig.sim().read_device(memory, 4032, 128).unwrap(), [0; 128]);
    assert_eq!(rig.sim().unflushed(), [(memory.as_raw(), 4032, 128)]);
    rig.map(memory).unwrap();
    unsafe { rig.device.flush_mapped_memory_ranges(&range(memory, 4032, 64)) }.unwrap();
    assert_eq!(
        rig.sim().read_device(memory, 4032, 128).unwrap(),
        [pattern(64), vec![0; 64]].concat()
    );
    rig.free(memory);
    assert_eq!(rig.sim().unflushed(), [(memory.as_raw(), 4096, 64)]);
    rig.reported(&[]);
}

#[test]
fn the_host_sees_only_what_was_invalidated() {
    let rig = preset("mobile");
    let memory = rig.memory(4096, 2);
    rig.sim().write_device(memory, 0, &pattern(128)).unwrap();
    assert_eq!(rig.read(memory, 0, 128), [0; 128]);
    assert_eq!(rig.sim().unflushed(), []);
    rig.write(memory, 10, &[200]);
    rig.map(memory).unwrap();
    unsafe {
        rig.device.invalidate_mapped_memory_ranges(&range(memory, 0, 64)).unwrap();
        rig.device.unmap_memory(memory);
    }
    assert_eq!(rig.read(memory, 0, 128), [pattern(64), vec![0; 64]].concat());
    assert_eq!(rig.sim().invalidated_ranges(), [(memory.as_raw(), 0, 64)]);
    assert_eq!(
        rig.sim().unflushed(),
        [(memory.as_raw(), 10, 1)],
        "the invalidation dropped a write"
    );
}

#[test]
fn coherent_memory_needs_neither() {
    let rig = preset("mobile");
    let memory = rig.memory(64, 1);
    rig.write(memory, 0, &[1]);
    rig.sim().write_device(memory, 1, &[2]).unwrap();
    assert_eq!(rig.sim().read_device(memory, 0, 2).unwrap(), [1, 2]);
    assert_eq!((rig.read(memory, 0, 2), rig.sim().unflushed()), (vec![1, 2], vec![]));
    assert!(rig.sim().read_device(memory, 1, u64::MAX).is_err());
    assert!(rig.sim().write_device(vk::DeviceMemory::null(), 0, &[1]).is_err());
}
