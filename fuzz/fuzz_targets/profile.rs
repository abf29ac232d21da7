//! Reads a device profile, and uses whatever device it describes. Errors are fine; panics, leaks and
//! calls that the driver objects to are not.
#![no_main]

use vma_core::ash::vk;
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, BufferInfo, ImageInfo, Requirements,
};
use vma_sim::{Profile, Simulator};

fn exercise(allocator: &Allocator) {
    let extent = vk::Extent3D { width: 8, height: 8, depth: 1 };
    let image = ImageInfo::new(extent, vk::Format::R8_UNORM, vk::ImageUsageFlags::SAMPLED);
    let buffer = BufferInfo::new(100, vk::BufferUsageFlags::STORAGE_BUFFER);
    for flags in
        [Flags::empty(), Flags::HOST_ACCESS_RANDOM, Flags::DEDICATED_MEMORY | Flags::WITHIN_BUDGET]
    {
        let options = AllocationOptions::default().flags(flags);
        let first = allocator.allocate(&Requirements::new(1000, 8), &options);
        let _ = allocator.create_image(&image, &options);
        let filled = allocator.create_buffer(&buffer, &options).ok();
        let filled = filled.filter(|buffer| allocator.write(buffer.id, 0, &[7; 100]).is_ok());
        if let Ok(first) = first {
            allocator.free(first.id).unwrap();
        }
        let _ = allocator.defragment(&Default::default());
        let mut bytes = [0; 100];
        if filled.is_some_and(|buffer| allocator.read(buffer.id, 0, &mut bytes).is_ok()) {
            assert_eq!(bytes, [7; 100]);
        }
    }
    allocator.validate().unwrap();
    assert!(allocator.dump(true).starts_with('{'));
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let profile = match Profile::from_json(text) {
        Ok(profile) => profile,
        Err(error) => return assert!(!error.to_string().contains('\n')),
    };
    assert_eq!(Profile::from_json(&profile.to_json()).as_ref(), Ok(&profile));
    let simulator = Simulator::new(profile).unwrap();
    exercise(&Allocator::new(&simulator.open().unwrap(), Default::default()).unwrap());
    assert_eq!(simulator.violations(), [""; 0]);
    assert_eq!((simulator.memory_objects(), simulator.buffers(), simulator.images()), (0, 0, 0));
});
