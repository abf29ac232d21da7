//! Chosen calls fail on request, and then have no effect.

use ash::vk;

use crate::rig::*;

const LOST: vk::Result = vk::Result::ERROR_DEVICE_LOST;

#[test]
fn a_call_fails_after_and_as_often_as_asked() {
    let rig = preset("discrete");
    let sim = rig.sim();
    sim.fail("vkAllocateMemory", 1, 2, LOST).unwrap();
    rig.buffer(&buffer_info(64));
    let results = [(); 4].map(|()| rig.allocate(&memory_info(64, 0)).err());
    assert_eq!(results, [None, Some(LOST), Some(LOST), None]);
    assert_eq!((sim.memory_objects(), sim.injected_failures(), sim.fallible_calls()), (2, 2, 5));
    assert_eq!(sim.calls()["vkAllocateMemory"], 4);
    rig.reported(&[]);
}

#[test]
fn a_bind_failure_covers_its_variants() {
    let rig = preset("discrete");
    let (buffer, memory) = (rig.buffer(&buffer_info(64)), rig.memory(128, 0));
    let binds =
        [vk::BindBufferMemoryInfo::default().buffer(buffer).memory(memory).memory_offset(64)];
    rig.sim().fail("vkBindBufferMemory", 0, 1, LOST).unwrap();
    assert_eq!(unsafe { rig.device.bind_buffer_memory2(&binds) }, Err(LOST));
    assert_eq!(rig.sim().buffer_info(buffer).unwrap().binding, None);
    unsafe { rig.device.bind_buffer_memory2(&binds) }.unwrap();
    assert_eq!(rig.sim().buffer_info(buffer).unwrap().binding, Some((memory, 64)));
}

#[test]
fn a_star_fails_any_call_until_cleared() {
    let rig = preset("discrete");
    rig.sim().fail("*", 1, u64::MAX, LOST).unwrap();
    let memory = rig.memory(64, 1);
    assert_eq!(rig.map(memory), Err(LOST));
    assert_eq!(unsafe { rig.device.device_wait_idle() }, Err(LOST));
    rig.sim().clear_failures();
    assert!(rig.map(memory).is_ok());
}

#[test]
fn only_fallible_calls_and_error_results_are_accepted() {
    let rig = preset("discrete");
    for (call, result) in
        [("vkFreeMemory", LOST), ("vk", LOST), ("", LOST), ("vkMapMemory", vk::Result::TIMEOUT)]
    {
        assert!(rig.sim().fail(call, 0, 1, result).is_err(), "{call}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn an_fd_crosses_simulators_and_changes_hands_only_on_success() {
    let (from, to) = (preset("discrete"), preset("discrete"));
    let kind = vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD;
    let memory = from
        .allocate(
            &memory_info(4096, 0)
                .push_next(&mut vk::ExportMemoryAllocateInfo::default().handle_types(kind)),
        )
        .unwrap();
    from.sim().write_device(memory, 9, &[42]).unwrap();
    let extension = ash::khr::external_memory_fd::Device::new(&from.instance, &from.device);
    let fd = unsafe {
        extension.get_memory_fd(&vk::MemoryGetFdInfoKHR::default().memory(memory).handle_type(kind))
    }
    .unwrap();
    let import = |fd, size| {
        to.allocate(
            &memory_info(size, 0)
                .push_next(&mut vk::ImportMemoryFdInfoKHR::default().handle_type(kind).fd(fd)),
        )
    };
    // Other tests may reuse the number at once, so look at which file it names.
    let inode = || {
        std::fs::metadata(format!("/proc/self/fd/{fd}"))
            .ok()
            .map(|file| std::os::unix::fs::MetadataExt::ino(&file))
    };
    let original = inode();
    for (fd, size) in [(-1, 4096), (i32::MAX, 4096), (fd, 8192)] {
        assert_eq!(import(fd, size), Err(vk::Result::ERROR_INVALID_EXTERNAL_HANDLE));
    }
    to.sim().fail("vkAllocateMemory", 0, 1, LOST).unwrap();
    assert_eq!((import(fd, 4096), inode()), (Err(LOST), original));
    let imported = import(fd, 4096).unwrap();
    assert_ne!(inode(), original);
    drop(from);
    assert_eq!(to.sim().read_device(imported, 9, 1).unwrap(), [42]);
}
