//! Sizes, budgets, scale and the benchmark mode.

use ash::vk::{self, Format};
use vma_sim::{Profile, Simulator};

use crate::rig::*;

#[test]
fn image_sizes_follow_the_format() {
    let rig = edited("mobile", |p| p.image_alignment = Some(1));
    for (info, size) in [
        (image_info(16).mip_levels(5).array_layers(2), 341 * 4 * 2),
        (image_info(16).samples(vk::SampleCountFlags::TYPE_4), 4096),
        (image_info(16).format(Format::R16G16B16A16_SFLOAT), 2048),
        (image_info(16).format(Format::D24_UNORM_S8_UINT), 1280),
        (image_info(17).format(Format::BC7_SRGB_BLOCK), 400),
        (image_info(16).format(Format::ASTC_10X5_SRGB_BLOCK), 128),
        (image_info(16).format(Format::G8_B8R8_2PLANE_420_UNORM), 384),
        (image_info(16).format(Format::G12X4_B12X4_R12X4_3PLANE_422_UNORM_3PACK16), 1024),
    ] {
        assert_eq!(
            unsafe { rig.device.get_image_memory_requirements(rig.image(&info)) }.size,
            size,
            "{:?}",
            info.format
        );
    }
    for info in [
        image_info(0),
        image_info(u32::MAX),
        image_info(16).mip_levels(6),
        image_info(1).format(Format::UNDEFINED),
    ] {
        assert!(unsafe { rig.device.create_image(&info, None) }.is_err());
    }
    rig.reported(&["width 0", "width 4294967295", "mipLevels 6", "format UNDEFINED"]);
}

#[test]
fn only_transient_images_accept_lazy_memory_and_nothing_ordinary_accepts_protected() {
    let rig =
        edited("mobile", |p| (p.types[0].flags, p.buffer_memory_type_bits) = (33, Some(0b1011)));
    let bits = |info| unsafe { rig.device.get_image_memory_requirements(rig.image(&info)) }.memory_type_bits;
    assert_eq!(bits(image_info(4)), 0b0110);
    assert_eq!(bits(image_info(4).usage(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT)), 0b1110);
    let buffer = rig.buffer(&buffer_info(1).usage(vk::BufferUsageFlags::UNIFORM_BUFFER));
    let needs = unsafe { rig.device.get_buffer_memory_requirements(buffer) };
    assert_eq!((needs.size, needs.alignment, needs.memory_type_bits), (256, 256, 0b0010));
}

#[test]
fn budgets_are_reported_as_given() {
    let rig = edited("discrete", |p| p.heaps[0].budget = Some(u64::MAX));
    let report = || {
        let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
        let mut properties = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
        unsafe { rig.instance.get_physical_device_memory_properties2(rig.gpu, &mut properties) };
        [0, 1].map(|heap| (budget.heap_budget[heap], budget.heap_usage[heap]))
    };
    rig.memory(100, 1);
    assert_eq!(report(), [(u64::MAX, 0), (16 << 30, 100)]);
    rig.sim().set_budget(1, 0, Some(0)).unwrap();
    assert_eq!(report()[1], (0, 0));
    assert!(rig.sim().set_budget(2, 0, None).is_err());
}

#[test]
fn enormous_sizes_give_errors_and_untouched_memory_costs_nothing() {
    let rig = edited("discrete", |p| {
        p.max_memory_allocation_size = None;
        p.heaps.iter_mut().for_each(|heap| heap.size = u64::MAX);
    });
    let (local, visible) = (rig.memory(u64::MAX, 0), rig.memory(u64::MAX, 1));
    assert_eq!(rig.sim().reserved_bytes(), u64::MAX);
    assert!(rig.allocate(&memory_info(u64::MAX, 0)).is_err());
    assert_eq!(rig.map(visible), Err(vk::Result::ERROR_MEMORY_MAP_FAILED));
    assert!(
        rig.sim().write_device(local, 0, &[1]).is_err()
            && rig.sim().read_device(local, 0, u64::MAX).is_err()
    );
    assert!(unsafe { rig.device.create_buffer(&buffer_info(u64::MAX), None) }.is_err());
    let [source, target] = [local, visible].map(|memory| rig.buffer_at(1 << 63, memory, 1 << 62));
    rig.run(|commands| unsafe {
        rig.device.cmd_copy_buffer(commands, source, target, &[region(0, 0, 1 << 63)])
    });
    rig.reported(&[]);
}

#[test]
fn threads_can_bind_twenty_thousand_buffers_to_one_block() {
    let rig = &preset("discrete");
    let memory = rig.memory(20_000 * 256, 0);
    std::thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || {
                (first..20_000)
                    .step_by(4)
                    .for_each(|slot| _ = rig.buffer_at(256, memory, slot * 256))
            });
        }
    });
    assert_eq!(rig.sim().buffers(), 20_000);
    rig.reported(&[]);
}

#[test]
fn the_unchecked_mode_counts_but_does_not_judge() {
    let rig = Rig::on(Simulator::unchecked(Profile::preset("discrete").unwrap()).unwrap());
    let sim = rig.sim();
    let (buffer, memory) = rig.host_buffer(1000);
    let image = rig.image_at(&image_info(8), memory, 0);
    rig.write(memory, 4, &[1, 2]);
    assert_eq!(rig.read(memory, 4, 2), [1, 2]);
    rig.free(rig.memory(5000, 0));
    assert_eq!(
        (sim.reserved_bytes(), sim.peak_reserved_bytes(), sim.calls()["vkAllocateMemory"]),
        (1008, 6008, 2)
    );
    assert_eq!((sim.memory_objects(), sim.buffers(), sim.images()), (1, 1, 1));
    unsafe {
        rig.device.destroy_buffer(buffer, None);
        rig.device.destroy_image(image, None);
    }
    rig.free(memory);
    assert_eq!((sim.memory_objects(), sim.buffers(), sim.images()), (0, 0, 0));
    assert!(sim.fail("*", 0, 1, vk::Result::ERROR_UNKNOWN).is_err());
    rig.reported(&[]);
}
