//! What the simulator counts of the host's use of memory, and what the allocator tells it.

use vma_core::{AllocationFlags, AllocationOptions, Allocator, BufferInfo, MemoryUsage};

use crate::rig::*;

#[test]
fn mapped_bytes_are_counted_until_unmapped_or_freed() {
    let rig = preset("mobile");
    let (first, second) = (rig.memory(4096, 1), rig.memory(100, 2));
    let counts = || (rig.sim().mapped_bytes(), rig.sim().peak_mapped_bytes());
    rig.map(first).unwrap();
    rig.map(second).unwrap();
    unsafe { rig.device.unmap_memory(first) };
    assert_eq!(counts(), (100, 4196));
    rig.free(second);
    assert_eq!(counts(), (0, 4196));
}

#[test]
fn the_allocators_reads_count_where_memory_is_uncached() {
    let rig = preset("mobile");
    let allocator = Allocator::new(&rig.sim().open().unwrap(), Default::default()).unwrap();
    for flags in
        [AllocationFlags::HOST_ACCESS_SEQUENTIAL_WRITE, AllocationFlags::HOST_ACCESS_RANDOM]
    {
        let options = AllocationOptions::default().memory_usage(MemoryUsage::Auto).flags(flags);
        let buffer = allocator.create_buffer(&BufferInfo::new(1000, TRANSFER), &options).unwrap();
        allocator.write(buffer.id, 0, &[1; 1000]).unwrap();
        allocator.read(buffer.id, 8, &mut [0; 100]).unwrap();
        assert_eq!(rig.sim().uncached_bytes_read(), 100);
    }
    assert!(rig.sim().calls().keys().all(|name| !name.contains("PYVMA")));
}
