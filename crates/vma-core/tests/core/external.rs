//! Memory that is shared with another device or with the host.

use std::ptr::NonNull;

use vma_core::ash::vk::ExternalMemoryHandleTypeFlags as HandleTypes;
use vma_core::{
    AllocationFlags, AllocationId, AllocationOptions, Allocator, Device, Error, Import,
    PoolOptions, Requirements,
};
use vma_sim::{Profile, Simulator};

use crate::model::pool::pattern;
use crate::rig::{
    allocator, assert_clean, assert_holds, buffer_info, filled, on_real_driver, simulator,
};

/// Exports a dedicated buffer and one in a pool, and checks bytes in both directions.
fn share(
    from: &Device,
    to: &Device,
    kind: HandleTypes,
    carry: impl Fn(&Allocator, AllocationId, &dyn Fn(Import)),
) {
    let (exporter, importer, options) =
        (allocator(from), allocator(to), AllocationOptions::default());
    let pool = exporter.create_pool(PoolOptions::new(0).block_size(65536).export(kind)).unwrap();
    let _ = filled(&exporter, &options.pool(pool), 0, 4096);
    for options in [options.export(kind), options.pool(pool)] {
        let buffer = filled(&exporter, &options, 1, 4096);
        let info = exporter.allocation_info(buffer.allocation.id).unwrap();
        carry(&exporter, buffer.allocation.id, &|import| {
            let needs = Requirements::new(info.memory_size, 1)
                .memory_type_bits(1 << info.allocation.memory_type);
            // SAFETY: the size and memory type are those of the exported object.
            let options = unsafe { AllocationOptions::default().import(import) };
            let whole = importer.allocate(&needs, &options).unwrap();
            let twin = importer
                .create_aliasing_buffer(whole.id, info.allocation.offset, &buffer_info(4096))
                .unwrap();
            assert_holds(&importer, twin.id, 1, 4096);
            importer.write(twin.id, 0, pattern(2, 4096)).unwrap();
            importer.free(whole.id).unwrap();
        });
        assert_holds(&exporter, buffer.id, 2, 4096);
    }
}

#[cfg(unix)]
fn share_by_descriptor(from: &Device, to: &Device) {
    use std::os::fd::AsFd;
    share(from, to, HandleTypes::OPAQUE_FD, |exporter, id, import| {
        let descriptor = exporter.export_fd(id).unwrap();
        import(Import::Fd(descriptor.as_fd()));
        assert!(descriptor.try_clone().is_ok(), "the caller still owns the descriptor");
    });
}

#[test]
#[cfg(unix)]
fn a_descriptor_shows_the_same_bytes_on_another_simulator() {
    let (from, to) = (simulator("discrete"), simulator("discrete"));
    share_by_descriptor(&from.open().unwrap(), &to.open().unwrap());
    assert_clean(&from);
    assert_clean(&to);
}

#[test]
#[cfg(unix)]
fn a_descriptor_shows_the_same_bytes_on_another_real_device() {
    on_real_driver(|from| on_real_driver(|to| share_by_descriptor(from, to)));
}

#[test]
fn a_win32_handle_shows_the_same_bytes_to_another_allocator() {
    let mut profile = Profile::preset("discrete").unwrap();
    profile.extensions.push("VK_KHR_external_memory_win32".into());
    let simulator = Simulator::new(profile).unwrap();
    let device = simulator.open().unwrap();
    share(&device, &device, HandleTypes::OPAQUE_WIN32, |exporter, id, import| {
        import(Import::Win32Handle(exporter.export_win32_handle(id).unwrap()))
    });
    assert_clean(&simulator);
}

#[test]
fn exporting_needs_the_extension_and_the_option() {
    let allocator = allocator(&simulator("discrete").open().unwrap());
    let (needs, options) = (Requirements::new(64, 1), AllocationOptions::default());
    let error = allocator.allocate(&needs, &options.export(HandleTypes::OPAQUE_WIN32)).unwrap_err();
    assert!(error.to_string().contains("VK_KHR_external_memory_win32"), "{error}");
    let plain = allocator.allocate(&needs, &options).unwrap();
    assert!(matches!(allocator.export_win32_handle(plain.id), Err(Error::State(_))));
}

fn import_host_memory(device: &Device) {
    #[repr(align(65536))]
    struct Pages([u8; 65536]);

    let mut pages = Box::new(Pages([0; 65536]));
    pages.0.copy_from_slice(pattern(3, 65536));
    let (allocator, start) = (allocator(device), NonNull::from(&mut pages.0).cast());
    let options = AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM);
    // SAFETY: the pages outlive the allocation.
    let options = unsafe { options.import(Import::HostPointer(start)) };
    let ragged = allocator.allocate(&Requirements::new(100, 1), &options);
    assert!(matches!(ragged, Err(Error::InvalidArgument(_))));
    let buffer = allocator.create_buffer(&buffer_info(65536), &options).unwrap();
    assert_holds(&allocator, buffer.id, 3, 65536);
    allocator.write(buffer.id, 0, pattern(4, 65536)).unwrap();
    allocator.destroy(buffer.id).unwrap();
    assert!(pages.0 == pattern(4, 65536));
}

#[test]
fn imported_host_memory_is_not_copied() {
    let simulator = simulator("discrete");
    import_host_memory(&simulator.open().unwrap());
    assert_clean(&simulator);
    on_real_driver(import_host_memory);
}
