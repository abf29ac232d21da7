//! The program to which release 1's README sent Rust users. Above the test it must never change.

use vma_core::ash::vk;
use vma_core::{Allocator, AllocatorOptions, BufferInfo, Device, Result};

const SIZE: usize = 64 << 10;

fn main() -> Result<()> {
    let device = Device::open(&Default::default())?;
    let options = AllocatorOptions::default().preferred_block_size(4 << 20);
    let allocator = Allocator::new(&device, options)?;

    let info = BufferInfo::new(SIZE as u64, vk::BufferUsageFlags::STORAGE_BUFFER);
    let mut buffers = Vec::new();
    for value in 0..=u8::MAX {
        let buffer = allocator.create_buffer(&info, &Default::default())?;
        allocator.write(buffer.id, 0, &[value; SIZE])?;
        buffers.push((buffer.id, value));
    }
    for (id, _) in buffers.extract_if(.., |(_, value)| *value % 4 != 0) {
        allocator.destroy(id)?;
    }

    let before = allocator.statistics().total.block_bytes;
    let result = allocator.defragment(&Default::default())?;
    let after = allocator.statistics().total.block_bytes;
    let name = &device.properties().name;
    println!("{name}: moved {} buffers, {before} -> {after} bytes", result.moved.len());

    let mut contents = vec![0; SIZE];
    for (id, value) in buffers {
        // The id still names the buffer; `allocator.buffer(id)` gives its new handle.
        allocator.read(id, 0, &mut contents)?;
        assert!(contents.iter().all(|&byte| byte == value));
        allocator.destroy(id)?;
    }
    assert!(after < before);
    Ok(())
}

#[test]
fn its_example_still_compiles_and_runs() {
    crate::rig::on_real_driver(|_| main().unwrap());
}
