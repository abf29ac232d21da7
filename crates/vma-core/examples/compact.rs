//! Fills buffers on this machine's Vulkan device, frees most of them, and defragments the rest.

use vma_core::ash::vk;
use vma_core::{Allocator, AllocatorOptions, BufferInfo, Device, Result};

const COUNT: usize = 16 << 10;

fn main() -> Result<()> {
    let device = Device::open(&Default::default())?;
    let options = AllocatorOptions::default().preferred_block_size(4 << 20);
    let allocator = Allocator::new(&device, options)?;

    let info = vk::BufferCreateInfo::default()
        .size(size_of::<[u32; COUNT]>() as u64)
        .usage(vk::BufferUsageFlags::STORAGE_BUFFER);
    let info = BufferInfo::try_from(&info)?;
    let mut buffers = Vec::new();
    for value in 0..256u32 {
        let buffer = allocator.own(allocator.create_buffer(&info, &Default::default())?.id);
        allocator.write_slice(buffer.id(), 0, &[value; COUNT])?;
        buffers.push((buffer, value));
    }
    // An owned buffer is destroyed when it is dropped.
    buffers.retain(|(_, value)| value % 4 == 0);

    let before = allocator.statistics().total.block_bytes;
    let result = allocator.defragment(&Default::default())?;
    let after = allocator.statistics().total.block_bytes;
    let name = &device.properties().name;
    println!("{name}: moved {} buffers, {before} -> {after} bytes", result.moved.len());

    let mut contents = vec![0u32; COUNT];
    for (buffer, value) in buffers {
        // The id still names the buffer; `allocator.buffer(id)` gives its new handle.
        allocator.read_slice(buffer.id(), 0, &mut contents)?;
        assert!(contents.iter().all(|&word| word == value));
    }
    assert!(after < before && allocator.allocations().is_empty());
    Ok(())
}
