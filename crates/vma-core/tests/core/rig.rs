//! Devices that complain at the end of a test, and buffers with known contents.

use std::path::PathBuf;

use vma_core::ash::vk;
use vma_core::{AllocationOptions, Allocator, Buffer, BufferInfo, Device, OpenOptions, ResourceId};
use vma_sim::{Profile, Simulator};

use crate::model::pool::pattern;

pub fn simulator(preset: &str) -> Simulator {
    Simulator::new(Profile::preset(preset).unwrap()).unwrap()
}

pub fn allocator(device: &Device) -> Allocator {
    Allocator::new(device, Default::default()).unwrap()
}

#[track_caller]
pub fn assert_clean(simulator: &Simulator) {
    assert_eq!(simulator.violations(), [""; 0]);
    assert_eq!((simulator.memory_objects(), simulator.buffers(), simulator.images()), (0, 0, 0));
}

/// Runs `test` on this machine's driver, and expects the validation layer to stay silent.
pub fn on_real_driver(test: impl FnOnce(&Device)) {
    let validation = std::env::var_os("PYVMA_TEST_WITHOUT_LAYER").is_none();
    let device = match Device::open(&OpenOptions::default().validation(validation)) {
        Ok(device) => device,
        Err(error) => {
            let required = ["CI", "PYVMA_REQUIRE_DRIVER"].map(std::env::var_os);
            assert!(required.iter().all(Option::is_none), "a driver is required: {error}");
            return eprintln!("skipped: {error}");
        }
    };
    let log = device.validation_log();
    test(&device);
    drop(device);
    assert_eq!(log.messages(), [""; 0]);
}

/// The folder of real devices' data, if it is there.
pub fn test_data() -> Option<PathBuf> {
    let beside = || concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data").into();
    let folder = std::env::var_os("PYVMA_TEST_DATA").map_or_else(beside, PathBuf::from);
    if !folder.is_dir() {
        eprintln!("skipped: no test data at {}; set PYVMA_TEST_DATA", folder.display());
    }
    folder.is_dir().then_some(folder)
}

pub fn buffer_info(size: u64) -> BufferInfo {
    BufferInfo::new(size, vk::BufferUsageFlags::STORAGE_BUFFER)
}

/// A buffer that holds `pattern(seed, size)`.
pub fn filled(
    allocator: &Allocator,
    options: &AllocationOptions,
    seed: usize,
    size: u64,
) -> Buffer {
    let buffer = allocator.create_buffer(&buffer_info(size), options).unwrap();
    allocator.write(buffer.id, 0, pattern(seed, size)).unwrap();
    buffer
}

#[track_caller]
pub fn assert_holds(allocator: &Allocator, buffer: ResourceId, seed: usize, size: u64) {
    let mut bytes = vec![0; size as usize];
    allocator.read(buffer, 0, &mut bytes).unwrap();
    assert!(bytes == pattern(seed, size), "the contents of buffer {seed} changed");
}
