//! One GPU's memory over another. A simulator stands in for a real driver with separate heaps.

use ash::vk;
use vma_core::Device;
use vma_sim::{Error, Profile, Simulator, emulate};

const DEVICE_ONLY: u32 = 0;
const NON_COHERENT: u32 = 2;

/// The driver underneath, then the emulated device and its simulator.
fn mobile_over_discrete() -> (Simulator, Device, Simulator) {
    let real = Simulator::new(Profile::preset("discrete").unwrap()).unwrap();
    let (device, emulation) =
        emulate(&real.open().unwrap(), Profile::preset("mobile").unwrap()).unwrap();
    (real, device, emulation)
}

fn allocate(device: &Device, memory_type: u32) -> ash::prelude::VkResult<vk::DeviceMemory> {
    let info = vk::MemoryAllocateInfo::default().allocation_size(4096);
    // SAFETY: the request is valid.
    unsafe { device.raw().allocate_memory(&info.memory_type_index(memory_type), None) }
}

#[test]
fn device_only_memory_cannot_be_mapped() {
    let (real, device, emulation) = mobile_over_discrete();
    let memory = allocate(&device, DEVICE_ONLY).unwrap();
    // SAFETY: the emulation refuses the call.
    let mapped = unsafe { device.raw().map_memory(memory, 0, 64, Default::default()) };
    assert_eq!(mapped, Err(vk::Result::ERROR_MEMORY_MAP_FAILED));
    assert_eq!((emulation.violations().len(), real.violations().len()), (1, 0));
}

#[test]
fn a_refusal_by_the_real_driver_takes_no_room() {
    let (real, device, emulation) = mobile_over_discrete();
    for call in ["vkAllocateMemory", "vkMapMemory"] {
        real.fail(call, 0, 1, vk::Result::ERROR_OUT_OF_HOST_MEMORY).unwrap();
        assert_eq!(allocate(&device, NON_COHERENT), Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY));
        assert_eq!(
            (emulation.reserved_bytes(), emulation.memory_objects(), real.memory_objects()),
            (0, 0, 0)
        );
    }
}

#[test]
fn a_binding_must_meet_the_profiles_alignment() {
    let real = Simulator::new(Profile::preset("discrete").unwrap()).unwrap();
    let mut profile = Profile::preset("mobile").unwrap();
    profile.buffer_alignment = Some(1024);
    let (device, emulation) = emulate(&real.open().unwrap(), profile).unwrap();
    let memory = allocate(&device, DEVICE_ONLY).unwrap();
    let info = vk::BufferCreateInfo::default().size(16).usage(vk::BufferUsageFlags::TRANSFER_SRC);
    // SAFETY: the place is valid for the driver underneath.
    unsafe {
        let buffer = device.raw().create_buffer(&info, None).unwrap();
        device.raw().bind_buffer_memory(buffer, memory, 256).unwrap();
    }
    assert!(emulation.violations()[0].contains("not aligned to 1024"));
    assert!(real.violations().is_empty());
}

#[test]
fn leaked_memory_cannot_be_reached_once_the_device_has_gone() {
    let (_, device, emulation) = mobile_over_discrete();
    let memory = allocate(&device, NON_COHERENT).unwrap();
    assert_eq!(emulation.read_device(memory, 0, 1), Ok(vec![0]));
    drop(device);
    assert!(matches!(emulation.read_device(memory, 0, 1), Err(Error::Unavailable(_))));
    assert!(emulation.unflushed().is_empty());
}
