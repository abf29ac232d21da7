//! The programs that release 2 gave Rust users. Above their tests they must never change.

mod readme {
    use vma_core::ash::vk;
    use vma_core::{After, Allocator, AllocatorOptions, BufferInfo, Device};

    fn main() -> vma_core::Result<()> {
        let device = Device::open(&Default::default())?; // or Device::from_handles, for your own
        let allocator = Allocator::new(&device, AllocatorOptions::default().frames_in_use(2))?;

        let info = BufferInfo::new(24, vk::BufferUsageFlags::VERTEX_BUFFER);
        let triangle = allocator.create_buffer(&info, &Default::default())?;
        allocator.write_slice(triangle.id, 0, &[[0.0f32, -0.5], [0.5, 0.5], [-0.5, 0.5]])?;
        // Draw with `triangle.handle`, and then:
        allocator.retire(triangle.id, After::frames())?;
        allocator.set_frame_index(3); // frees it
        Ok(())
    }

    #[test]
    fn still_compiles_and_runs() {
        crate::rig::on_real_driver(|_| main().unwrap());
    }
}

mod example {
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

    #[test]
    fn still_compiles_and_runs() {
        crate::rig::on_real_driver(|_| main().unwrap());
    }
}
