//! Images keep every level and layer when they are moved.

use vma_core::ash::vk::{self, AccessFlags as Access, ImageLayout as Layout};
use vma_core::{
    AllocationFlags, AllocationOptions, Allocator, DefragmentOptions, Device, ImageInfo,
    PoolOptions, ResourceId, SkipReason,
};

use crate::model::commands::submit;
use crate::model::pool::pattern;
use crate::rig::{
    allocator, assert_clean, assert_holds, buffer_info, filled, on_real_driver, simulator,
};

const LAYERS: u32 = 3;
const LEVELS: [(u32, u32); 3] = [(20, 12), (10, 6), (5, 3)];
const BYTES: u64 = (20 * 12 + 10 * 6 + 5 * 3) * 4 * LAYERS as u64;
const RESTING: Layout = Layout::SHADER_READ_ONLY_OPTIMAL;

pub fn texture() -> ImageInfo {
    use vk::ImageUsageFlags as Usage;
    let extent = vk::Extent3D { width: LEVELS[0].0, height: LEVELS[0].1, depth: 1 };
    let usage = Usage::SAMPLED | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
    ImageInfo::new(extent, vk::Format::R8G8B8A8_UNORM, usage)
        .mip_levels(LEVELS.len() as u32)
        .array_layers(LAYERS)
}

/// Copies the whole of a texture from a buffer or into it, and leaves it at rest.
fn transfer(device: &Device, image: vk::Image, buffer: vk::Buffer, upload: bool) {
    let (raw, color) = (device.raw(), vk::ImageAspectFlags::COLOR);
    let (mut regions, mut offset) = (Vec::new(), 0);
    for (level, (width, height)) in (0..).zip(LEVELS) {
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(color)
            .mip_level(level)
            .layer_count(LAYERS);
        let region = vk::BufferImageCopy::default().buffer_offset(offset).image_subresource(layers);
        regions.push(region.image_extent(vk::Extent3D { width, height, depth: 1 }));
        offset += u64::from(width * height * 4 * LAYERS);
    }
    let range = vk::ImageSubresourceRange::default()
        .aspect_mask(color)
        .level_count(LEVELS.len() as u32)
        .layer_count(LAYERS);
    let barrier = vk::ImageMemoryBarrier::default()
        .image(image)
        .subresource_range(range)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED);
    let access = |layout| match layout {
        RESTING => Access::SHADER_READ,
        _ => Access::MEMORY_READ | Access::MEMORY_WRITE,
    };
    // SAFETY: the command buffer is recording, and the resources outlive the wait.
    let record = |commands| unsafe {
        let turn = |old, new| {
            let barrier = barrier.src_access_mask(access(old)).dst_access_mask(access(new));
            let (all, images) =
                (vk::PipelineStageFlags::ALL_COMMANDS, [barrier.old_layout(old).new_layout(new)]);
            raw.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &images)
        };
        turn(if upload { Layout::UNDEFINED } else { RESTING }, Layout::GENERAL);
        if upload {
            raw.cmd_copy_buffer_to_image(commands, buffer, image, Layout::GENERAL, &regions);
        } else {
            raw.cmd_copy_image_to_buffer(commands, image, Layout::GENERAL, buffer, &regions);
        }
        turn(Layout::GENERAL, RESTING);
        let written = vk::MemoryBarrier::default().src_access_mask(Access::TRANSFER_WRITE);
        let (copy, host) = (vk::PipelineStageFlags::TRANSFER, vk::PipelineStageFlags::HOST);
        let visible = [written.dst_access_mask(Access::HOST_READ)];
        raw.cmd_pipeline_barrier(commands, copy, host, Default::default(), &visible, &[], &[]);
    };
    submit(device, record).unwrap();
}

fn host_memory() -> AllocationOptions<'static> {
    AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM)
}

pub fn upload(allocator: &Allocator, image: ResourceId, seed: usize) {
    let source = filled(allocator, &host_memory(), seed, BYTES);
    transfer(allocator.device(), allocator.image(image).unwrap().handle, source.handle, true);
    allocator.destroy(source.id).unwrap();
    allocator.set_image_layout(image, Some(RESTING)).unwrap();
}

pub fn assert_shows(allocator: &Allocator, image: ResourceId, seed: usize) {
    let target = allocator.create_buffer(&buffer_info(BYTES), &host_memory()).unwrap();
    allocator.write(target.id, 0, pattern(seed + 1, BYTES)).unwrap();
    transfer(allocator.device(), allocator.image(image).unwrap().handle, target.handle, false);
    assert_holds(allocator, target.id, seed, BYTES);
    allocator.destroy(target.id).unwrap();
}

fn move_images(device: &Device, is_recorded: bool) {
    let allocator = allocator(device);
    let pool = allocator.create_pool(PoolOptions::new(0).block_size(64 << 10)).unwrap();
    let in_pool = AllocationOptions::default().pool(pool);
    let unstated = allocator.create_image(&texture(), &in_pool).unwrap();
    let mut pairs: Vec<_> = (0..24)
        .map(|seed| {
            let image = allocator.create_image(&texture(), &in_pool).unwrap();
            upload(&allocator, image.id, seed);
            (seed, image, filled(&allocator, &in_pool, seed, 3000))
        })
        .collect();
    for (_, image, buffer) in pairs.extract_if(.., |pair| pair.0 % 3 != 0) {
        allocator.destroy(image.id).unwrap();
        allocator.destroy(buffer.id).unwrap();
    }

    let options = DefragmentOptions::default();
    let result = if is_recorded {
        // SAFETY: the command buffer is recording, and has finished before `finish`.
        let record = |commands| unsafe { allocator.record_defragmentation(commands, &options) };
        submit(device, record).unwrap().unwrap().finish().unwrap()
    } else {
        allocator.defragment(&options).unwrap()
    };
    assert!(result.blocks_freed > 0);
    assert_eq!(result.skipped, [(unstated.allocation.id, SkipReason::UnknownLayout)]);
    assert!(pairs.iter().any(|pair| result.moved.contains(&pair.1.allocation.id)));
    for (seed, image, buffer) in pairs {
        assert_shows(&allocator, image.id, seed);
        assert_holds(&allocator, buffer.id, seed, 3000);
    }
}

#[test]
fn moved_images_keep_their_texels_on_the_simulator() {
    let simulator = simulator("discrete");
    move_images(&simulator.open().unwrap(), false);
    move_images(&simulator.open().unwrap(), true);
    assert_clean(&simulator);
}

#[test]
fn moved_images_keep_their_texels_on_a_real_driver() {
    on_real_driver(|device| {
        move_images(device, false);
        move_images(device, true);
    });
}
