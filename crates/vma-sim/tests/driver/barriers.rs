//! What barriers order, and the rules of their masks and layouts.

use ash::vk::{
    self, AccessFlags as Access, ImageAspectFlags as Aspect, ImageLayout as Layout,
    PipelineStageFlags as Stage,
};

use crate::rig::*;

#[test]
fn each_kind_of_hazard_needs_its_own_kind_of_barrier() {
    let rig = preset("discrete");
    let (buffer, _) = rig.host_buffer(1024);
    let (read_after_write, write_after_write, write_after_read) =
        (region(100, 500, 8), region(500, 100, 8), region(500, 0, 8));
    let only = |stage| (stage, Access::NONE);
    let shader = (Stage::COMPUTE_SHADER, Access::SHADER_READ);
    for (second, between, found) in [
        (read_after_write, &[(WRITES, READS)][..], &[][..]),
        (read_after_write, &[(WRITES, WRITES)], &["wrote"]),
        (read_after_write, &[(WRITES, shader)], &["wrote"]),
        (read_after_write, &[(WRITES, shader), (only(shader.0), READS)], &[]),
        (read_after_write, &[(only(Stage::TRANSFER), READS)], &["wrote"]),
        (write_after_write, &[(WRITES, WRITES)], &[]),
        (write_after_write, &[(WRITES, READS)], &["wrote"]),
        (write_after_read, &[], &["read, with no barrier"]),
        (write_after_read, &[(only(Stage::TRANSFER), only(Stage::TRANSFER))], &[]),
        (write_after_read, &[(only(Stage::TOP_OF_PIPE), WRITES)], &["read, with no barrier"]),
        (write_after_read, &[(READS, shader)], &["read, with no barrier"]),
        (write_after_read, &[(READS, shader), (shader, WRITES)], &[]),
    ] {
        rig.adds(found, || {
            rig.run(|c| unsafe {
                rig.device.cmd_copy_buffer(c, buffer, buffer, &[region(0, 100, 100)]);
                between.iter().for_each(|&(from, to)| rig.order(c, from, to));
                rig.device.cmd_copy_buffer(c, buffer, buffer, &[second]);
            })
        });
    }
}

#[test]
fn work_is_running_until_the_host_has_waited_for_it() {
    let rig = preset("discrete");
    let ((buffer, memory), device) = (rig.host_buffer(1024), &rig.device);
    let copy = |from, to| {
        let copy = |c| unsafe { device.cmd_copy_buffer(c, buffer, buffer, &[region(from, to, 8)]) };
        let (pool, commands) = rig.record(&Default::default(), copy);
        (pool, rig.start(0, commands))
    };
    let (first, _) = (copy(0, 100), copy(0, 200));
    unsafe {
        device.wait_for_fences(&[first.1], true, 0).unwrap();
        rig.adds(&[], || device.destroy_command_pool(first.0, None));
        rig.adds(&[], || _ = copy(100, 300));
        rig.adds(&["wrote"], || _ = copy(200, 400));
        device.device_wait_idle().unwrap();
        let (pool, fence) = copy(400, 0);
        rig.adds(&["not waited for"; 4], || {
            device.destroy_fence(fence, None);
            device.destroy_command_pool(pool, None);
            device.destroy_buffer(buffer, None);
            rig.free(memory);
        });
    }
}

#[test]
fn accesses_must_be_of_their_stages() {
    let rig = preset("mobile");
    for (to, found) in [
        ((Stage::ALL_COMMANDS, Access::SHADER_READ), &[][..]),
        ((Stage::ALL_GRAPHICS, Access::INDEX_READ), &[]),
        ((Stage::BOTTOM_OF_PIPE, Access::MEMORY_READ), &[]),
        ((Stage::TRANSFER, Access::SHADER_READ), &["SHADER_READ is not supported"]),
        ((Stage::ALL_COMMANDS, Access::HOST_READ), &["HOST_READ is not supported"]),
        ((Stage::NONE, Access::NONE), &["synchronization2"]),
    ] {
        rig.adds(found, || rig.run(|c| rig.order(c, WRITES, to)));
    }
}

fn transition(
    image: vk::Image,
    aspects: Aspect,
    old: Layout,
    new: Layout,
) -> vk::ImageMemoryBarrier<'static> {
    let range =
        vk::ImageSubresourceRange::default().aspect_mask(aspects).level_count(1).layer_count(1);
    vk::ImageMemoryBarrier::default()
        .image(image)
        .subresource_range(range)
        .old_layout(old)
        .new_layout(new)
}

#[test]
fn layouts_must_suit_each_aspect_and_the_usage() {
    let info = image_info(8)
        .format(vk::Format::D24_UNORM_S8_UINT)
        .usage(vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT);
    let (both, fresh) = (Aspect::DEPTH | Aspect::STENCIL, Layout::UNDEFINED);
    let rig = preset("discrete");
    let (image, _) = rig.bound_image(&info);
    for (aspects, old, new, found) in [
        (both, fresh, Layout::DEPTH_ATTACHMENT_OPTIMAL, &["08703"][..]),
        (Aspect::DEPTH, fresh, Layout::STENCIL_READ_ONLY_OPTIMAL, &["08702"]),
        (both, fresh, Layout::SHADER_READ_ONLY_OPTIMAL, &["usage among"]),
        (Aspect::DEPTH, fresh, Layout::DEPTH_ATTACHMENT_OPTIMAL, &[]),
        (Aspect::STENCIL, fresh, Layout::STENCIL_READ_ONLY_OPTIMAL, &[]),
        (both, Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL, Layout::GENERAL, &[]),
        (
            Aspect::STENCIL,
            Layout::STENCIL_READ_ONLY_OPTIMAL,
            Layout::GENERAL,
            &["is in layout GENERAL"],
        ),
    ] {
        rig.adds(found, || {
            rig.run(|c| rig.barriers(c, &[], &[], &[transition(image, aspects, old, new)]))
        });
    }
    let rig = preset("mobile");
    let (image, _) = rig.bound_image(&info);
    rig.run(|c| {
        rig.barriers(c, &[], &[], &[transition(image, Aspect::DEPTH, fresh, Layout::GENERAL)])
    });
    rig.reported(&["03320"]);
}

#[test]
fn a_transition_is_a_write() {
    let rig = preset("discrete");
    let ((image, _), (buffer, _)) = (rig.bound_image(&image_info(8)), rig.host_buffer(256));
    let whole = [vk::BufferImageCopy::default()
        .image_subresource(layers(0, 0, 1))
        .image_extent(extent(8, 8, 1))];
    let during = Layout::TRANSFER_DST_OPTIMAL;
    for (before, after, found) in [
        (WRITES.1, WRITES.1, &[][..]),
        (Access::NONE, WRITES.1, &["no barrier between"]),
        (WRITES.1, Access::NONE, &["transition"]),
    ] {
        let enter =
            transition(image, Aspect::COLOR, Layout::UNDEFINED, during).dst_access_mask(before);
        let leave =
            transition(image, Aspect::COLOR, during, Layout::GENERAL).src_access_mask(after);
        rig.adds(found, || {
            rig.run(|c| unsafe {
                rig.barriers(c, &[], &[], &[enter]);
                rig.device.cmd_copy_buffer_to_image(c, buffer, image, during, &whole);
                rig.barriers(c, &[], &[], &[leave]);
            })
        });
    }
    assert_eq!(rig.sim().warnings(), [""; 0]);
    let broad = transition(image, Aspect::COLOR, Layout::GENERAL, during)
        .dst_access_mask(Access::MEMORY_WRITE);
    rig.adds(&[], || rig.run(|c| rig.barriers(c, &[], &[], &[broad])));
    assert!(rig.sim().warnings()[0].contains("does not suit layout TRANSFER_DST_OPTIMAL"));
}
