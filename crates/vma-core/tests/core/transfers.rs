//! Batches, tickets and images' texels.

use vma_core::ash::vk::{self, ImageUsageFlags as Usage};
use vma_core::{
    AllocationOptions, Error, ImageInfo, ImageRegion, Import, MemoryUsage, Requirements,
};

use crate::model::pool::pattern;
use crate::rig::{allocator, assert_clean, buffer_info, on_real_driver, simulator};

#[test]
fn a_batch_fills_a_mipmapped_volume_and_a_buffer_on_the_real_driver() {
    on_real_driver(|device| {
        let (allocator, options) = (allocator(device), AllocationOptions::default());
        let extent = vk::Extent3D { width: 4, height: 4, depth: 2 };
        let info = ImageInfo::new(extent, vk::Format::R8_UNORM, Usage::TRANSFER_SRC).mip_levels(3);
        let image = allocator.create_image_with_data(&info, &options, &[9; 32]).unwrap().id;
        let buffer = allocator.create_buffer_with_data(&buffer_info(6), &options, b"abcdef");
        let (buffer, mut batch) = (buffer.unwrap().id, allocator.transfers().unwrap());
        batch.generate_mipmaps(image, Some(vk::ImageLayout::TRANSFER_SRC_OPTIMAL)).unwrap();
        batch.copy((buffer, 0), (buffer, 4), 2).unwrap();
        let last = batch.read_image(image, &ImageRegion::default().mip_level(2)).unwrap();
        let bytes = batch.read(buffer, 2, vk::WHOLE_SIZE).unwrap();
        assert!(matches!(bytes.ticket(), Err(Error::State(_))));
        batch.submit().unwrap().wait().unwrap();
        assert_eq!((last.result(), bytes.result()), (Ok(vec![9]), Ok(b"cdab".to_vec())));
        assert_eq!(allocator.image_layout(image), Ok(Some(vk::ImageLayout::TRANSFER_SRC_OPTIMAL)));
        let short = allocator.read_image(image, &ImageRegion::default(), &mut [0; 31]);
        assert!(short.unwrap_err().to_string().starts_with("expected 32 bytes, not 31"));
    });
}

#[test]
fn a_ticket_outlives_its_allocator() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let buffer = allocator.create_buffer(&buffer_info(99), &Default::default()).unwrap().id;
    let mut batch = allocator.transfers().unwrap();
    batch.write(buffer, 0, pattern(1, 99)).unwrap();
    let (found, ticket) = (batch.read(buffer, 0, 99).unwrap(), batch.submit().unwrap());
    drop(allocator);
    assert_clean(&simulator);
    assert!(ticket.is_done());
    assert_eq!(found.result().unwrap(), pattern(1, 99));
}

#[test]
fn the_callers_own_memory_is_not_freed_under_a_batch() {
    #[repr(align(65536))]
    struct Page([u8; 65536]);

    let (simulator, mut page) = (simulator("discrete"), Box::new(Page([0; 65536])));
    let allocator = allocator(&simulator.open().unwrap());
    let import = Import::HostPointer(std::ptr::NonNull::from(&mut *page).cast());
    // SAFETY: the page is read and dropped only once the allocation has been freed.
    let options = unsafe { AllocationOptions::default().import(import) };
    let options = options.memory_usage(MemoryUsage::CpuOnly);
    let imported = allocator.allocate(&Requirements::new(65536, 1), &options).unwrap().id;
    let mut batch = allocator.transfers().unwrap();
    batch.write(imported, 0, b"late").unwrap();
    assert!(matches!(allocator.free(imported), Err(Error::Pinned(_))));
    batch.submit().unwrap();
    allocator.free(imported).unwrap();
    assert_eq!(&page.0[..4], b"late");
    drop(allocator);
    assert_clean(&simulator);
}

#[test]
fn a_batch_reads_into_the_callers_own_memory_and_retires_its_source() {
    let simulator = simulator("discrete");
    let allocator = allocator(&simulator.open().unwrap());
    let buffer = allocator.create_buffer_with_data(&buffer_info(6), &Default::default(), b"abcdef");
    let (buffer, mut batch) = (buffer.unwrap().id, allocator.transfers().unwrap());
    let found = batch.read_into(buffer, 2, [0; 3]).unwrap();
    assert!(matches!(batch.read_into(buffer, 2, vec![0; 5]), Err(Error::InvalidArgument(_))));
    batch.retire(buffer).unwrap();
    assert_eq!(allocator.statistics().total.retired_bytes, allocator.budgets()[0].allocation_bytes);
    batch.finish().unwrap();
    assert_eq!(&found.result().unwrap(), b"cde");
    assert_eq!(allocator.statistics().total.allocation_count, 0);
    allocator.close().unwrap();
    assert_clean(&simulator);
}

#[test]
fn an_image_is_made_with_each_level_given_or_generated() {
    let simulator = simulator("discrete");
    let (allocator, options) = (allocator(&simulator.open().unwrap()), Default::default());
    let extent = vk::Extent3D { width: 2, height: 2, depth: 1 };
    let info = ImageInfo::new(extent, vk::Format::R8_UNORM, Usage::TRANSFER_SRC).mip_levels(2);
    assert!(allocator.create_image_with_levels(&info, &options, &[&[9; 4]]).is_err());
    let images = [
        allocator.create_image_with_levels(&info, &options, &[&[9; 4], &[5]]),
        allocator.create_image_with_mipmaps(&info, &options, &[9; 4]),
    ];
    let last = images.map(|image| {
        let (region, mut texel) = (ImageRegion::default().mip_level(1), [0]);
        allocator.read_image(image.unwrap().id, &region, &mut texel).map(|()| texel[0]).unwrap()
    });
    assert_eq!(last, [5, 9]);
    allocator.close().unwrap();
    assert_clean(&simulator);
}
