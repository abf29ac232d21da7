//! Leaving out a flush, an invalidation or a barrier to the host gives wrong bytes.

use ash::vk::{self, Handle};

use crate::rig::*;

/// Memory that is not coherent, and stays mapped.
struct Cached {
    rig: Rig,
    memory: vk::DeviceMemory,
    base: *mut u8,
}

impl Cached {
    fn new(size: u64) -> Self {
        let rig = preset("mobile");
        let memory = rig.memory(size, 2);
        Self { base: rig.map(memory).unwrap(), memory, rig }
    }

    fn write(&self, offset: usize, data: &[u8]) {
        unsafe { self.base.add(offset).copy_from(data.as_ptr(), data.len()) }
    }

    fn host(&self, offset: usize, size: usize) -> Vec<u8> {
        unsafe { std::slice::from_raw_parts(self.base.add(offset), size) }.to_vec()
    }

    fn device(&self, offset: u64, size: u64) -> Vec<u8> {
        self.rig.sim().read_device(self.memory, offset, size).unwrap()
    }

    fn flush(&self, offset: u64, size: u64) {
        unsafe { self.rig.device.flush_mapped_memory_ranges(&range(self.memory, offset, size)) }
            .unwrap()
    }

    fn invalidate(&self, offset: u64, size: u64) {
        unsafe {
            self.rig.device.invalidate_mapped_memory_ranges(&range(self.memory, offset, size))
        }
        .unwrap()
    }
}

#[test]
fn the_device_sees_only_what_was_flushed() {
    let it = Cached::new(32 << 20);
    it.write(4032, &pattern(128));
    assert_eq!(it.device(4032, 128), [0; 128]);
    assert_eq!(it.rig.sim().unflushed(), [(it.memory.as_raw(), 4032, 128)]);
    it.flush(4032, 64);
    assert_eq!(it.device(4032, 128), [pattern(64), vec![0; 64]].concat());
    it.rig.free(it.memory);
    assert_eq!(it.rig.sim().unflushed(), [(it.memory.as_raw(), 4096, 64)]);
    it.rig.reported(&[]);
}

#[test]
fn the_host_sees_only_what_was_invalidated() {
    let it = Cached::new(4096);
    it.rig.sim().write_device(it.memory, 0, &pattern(128)).unwrap();
    let stale = it.host(0, 128);
    assert!(stale.iter().all(|&byte| byte >= 0x80) && stale != pattern(128));
    assert_eq!(it.rig.sim().unflushed(), []);
    it.write(10, &[7]);
    it.invalidate(0, 64);
    assert_eq!(it.host(0, 128), [&pattern(64), &stale[64..]].concat());
    assert_eq!(it.rig.sim().invalidated_ranges(), [(it.memory.as_raw(), 0, 64)]);
    assert_eq!(
        it.rig.sim().unflushed(),
        [(it.memory.as_raw(), 10, 1)],
        "the invalidation dropped a write"
    );
}

#[test]
fn unmapping_loses_what_was_not_flushed() {
    let it = Cached::new(4096);
    it.write(0, b"kept");
    it.flush(0, 64);
    it.write(128, b"lost");
    unsafe { it.rig.device.unmap_memory(it.memory) };
    it.rig.map(it.memory).unwrap();
    it.flush(0, vk::WHOLE_SIZE);
    assert_eq!((it.device(0, 4), it.device(128, 4)), (b"kept".to_vec(), vec![0; 4]));
    assert_eq!(it.rig.sim().unflushed(), [(it.memory.as_raw(), 128, 4)]);
}

#[test]
fn a_flush_leaves_what_the_device_wrote_beside_the_hosts_bytes() {
    let it = Cached::new(32 << 20);
    it.rig.sim().write_device(it.memory, 3, &pattern(9000)).unwrap();
    it.write(0, b"abc");
    it.write(16, b"body");
    it.flush(0, vk::WHOLE_SIZE);
    let mut expected = [b"abc".to_vec(), pattern(9000)].concat();
    expected[16..20].copy_from_slice(b"body");
    assert_eq!(it.device(0, 9003), expected);
}

#[test]
fn the_host_can_write_again_what_it_had_before_the_device_wrote() {
    let it = Cached::new(16384);
    // Each value meets the noise somewhere.
    for value in 0..=255 {
        for _ in 0..2 {
            it.write(0, &[value; 4099]);
            it.flush(0, 8192);
            assert_eq!(it.device(0, 4099), [value; 4099]);
            it.rig.sim().write_device(it.memory, 0, &[!value; 4096]).unwrap();
        }
    }
}

#[test]
fn the_host_sees_device_writes_only_after_a_barrier_to_it() {
    use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
    for memory_type in [1, 2] {
        let rig = preset("mobile");
        let ((source, upload), memory) = (rig.host_buffer(256), rig.memory(256, memory_type));
        let target = rig.buffer_at(256, memory, 0);
        rig.write(upload, 0, &pattern(256));
        let base = rig.map(memory).unwrap();
        let seen = |offset: usize| unsafe {
            rig.device.invalidate_mapped_memory_ranges(&range(memory, 0, 256)).unwrap();
            std::slice::from_raw_parts(base.add(offset), 128) == &pattern(256)[offset..][..128]
        };
        rig.submit(0, |c| unsafe {
            rig.device.cmd_copy_buffer(c, source, target, &[region(0, 0, 256)]);
            // It does not wait for the copy.
            rig.order(c, (Stage::TOP_OF_PIPE, Access::NONE), (Stage::HOST, Access::HOST_READ));
            rig.order(c, WRITES, (Stage::ALL_COMMANDS, Access::MEMORY_READ));
            rig.order(c, WRITES, (Stage::HOST, Access::HOST_WRITE));
        });
        assert!(!seen(0) && !seen(128));
        assert_eq!(rig.sim().read_device(memory, 0, 256).unwrap(), pattern(256));
        let half = vk::BufferMemoryBarrier::default()
            .buffer(target)
            .size(128)
            .dst_access_mask(Access::HOST_READ);
        rig.submit(0, |c| rig.barriers(c, &[], &[half], &[]));
        assert!(seen(0) && !seen(128));
        rig.run(|_| {});
        assert!(seen(0) && seen(128));
        rig.reported(&[]);
    }
}

#[test]
fn a_host_write_outlasts_the_withheld_bytes_under_it() {
    let rig = preset("mobile");
    let memory = rig.memory(64, 1);
    rig.sim().write_device_without_barrier(memory, 0, b"cardcard").unwrap();
    assert_ne!(rig.read(memory, 0, 8), b"cardcard");
    rig.write(memory, 0, &[0; 4]);
    rig.run(|_| {});
    assert_eq!(rig.read(memory, 0, 8), b"\0\0\0\0card");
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

#[cfg(unix)]
#[test]
fn shared_memory_keeps_the_writes_of_both_sides() {
    let rig =
        edited("mobile", |profile| profile.extensions.push("VK_KHR_external_memory_fd".into()));
    let kind = vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD;
    let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(kind);
    let theirs = rig.allocate(&memory_info(64, 2).push_next(&mut export)).unwrap();
    let request = vk::MemoryGetFdInfoKHR::default().memory(theirs).handle_type(kind);
    let fd = unsafe {
        ash::khr::external_memory_fd::Device::new(&rig.instance, &rig.device)
            .get_memory_fd(&request)
    };
    let mut import = vk::ImportMemoryFdInfoKHR::default().handle_type(kind).fd(fd.unwrap());
    let memory = rig.allocate(&memory_info(64, 2).push_next(&mut import)).unwrap();
    rig.sim().write_device(theirs, 0, b"earlysoon").unwrap();
    let it = Cached { base: rig.map(memory).unwrap(), memory, rig };
    it.rig.sim().write_device(theirs, 16, b"latelate").unwrap();
    it.write(0, &[0; 4]);
    it.write(16, &[1, 0, 0, 0]);
    it.flush(0, 64);
    assert_eq!(
        (it.device(0, 9), it.device(16, 8)),
        (b"\0\0\0\0ysoon".to_vec(), b"\x01\0\0\0late".to_vec())
    );
}
