//! Pipeline barriers: their masks, what they order, and layout transitions.

use ash::prelude::VkResult;
use ash::vk::{
    self, AccessFlags as Access, ImageAspectFlags as Aspect, ImageLayout as Layout,
    PipelineStageFlags as Stage, QueueFlags as Can,
};

use super::effects::Effect;
use super::execution::{Bound, Execution, go_on};
use super::hazards::Side;
use super::{Command, layouts, record};
use crate::driver::Dispatch;
use crate::driver::arguments::array;
use crate::model::stamps::Place;
use crate::model::storage::fits;

/// One `vkCmdPipelineBarrier`. Each pair has the source first.
pub struct Dependency {
    stages: [Stage; 2],
    barriers: Vec<([Access; 2], Scope)>,
}

enum Scope {
    Everything,
    Buffer { buffer: vk::Buffer, offset: u64, size: u64, families: [u32; 2] },
    Image { image: vk::Image, range: vk::ImageSubresourceRange, layouts: [Layout; 2] },
}

pub extern "system" fn pipeline_barrier(
    commands: Dispatch,
    source_stages: Stage,
    target_stages: Stage,
    _: vk::DependencyFlags,
    global_count: u32,
    globals: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    // SAFETY: Vulkan requires each array to match its count.
    let (globals, buffers, images) = unsafe {
        (array(globals, global_count), array(buffers, buffer_count), array(images, image_count))
    };
    let globals =
        globals.iter().map(|b| ([b.src_access_mask, b.dst_access_mask], Scope::Everything));
    let buffers = buffers.iter().map(|b| {
        let families = [b.src_queue_family_index, b.dst_queue_family_index];
        let scope = Scope::Buffer { buffer: b.buffer, offset: b.offset, size: b.size, families };
        ([b.src_access_mask, b.dst_access_mask], scope)
    });
    let images = images.iter().map(|b| {
        let scope = Scope::Image {
            image: b.image,
            range: b.subresource_range,
            layouts: [b.old_layout, b.new_layout],
        };
        ([b.src_access_mask, b.dst_access_mask], scope)
    });
    let barriers = globals.chain(buffers).chain(images).collect();
    record(
        commands,
        Command::Barrier(Dependency { stages: [source_stages, target_stages], barriers }),
    );
}

/// Vulkan 1.0's stages that a queue family has.
fn stages_of(run: &Execution) -> Stage {
    let mut stages = Stage::TOP_OF_PIPE | Stage::BOTTOM_OF_PIPE | Stage::HOST | Stage::ALL_COMMANDS;
    for (can, more) in [
        (Can::GRAPHICS | Can::COMPUTE | Can::TRANSFER, Stage::TRANSFER),
        (Can::COMPUTE, Stage::DRAW_INDIRECT | Stage::COMPUTE_SHADER),
        (Can::GRAPHICS, GRAPHICS | Stage::ALL_GRAPHICS),
    ] {
        if run.family().has_any(can) {
            stages |= more;
        }
    }
    stages
}

/// From `DRAW_INDIRECT` to `COLOR_ATTACHMENT_OUTPUT`.
const GRAPHICS: Stage = Stage::from_raw(0x7FE);
/// From `VERTEX_SHADER` to `FRAGMENT_SHADER`, and `COMPUTE_SHADER`.
const SHADERS: Stage = Stage::from_raw(0x8F8);
const VULKAN_1_0: Stage = Stage::from_raw(0x1_FFFF);

fn check_access(run: &Execution, Side { stages, access }: Side) {
    // The accesses of the stages that extensions add are not known here.
    if !VULKAN_1_0.contains(stages) {
        return;
    }
    let mut reached = stages;
    if stages.contains(Stage::ALL_COMMANDS) {
        reached |= stages_of(run) & !Stage::HOST;
    }
    if stages.contains(Stage::ALL_GRAPHICS) {
        reached |= GRAPHICS;
    }
    for (accesses, needed) in [
        (Access::INDIRECT_COMMAND_READ, Stage::DRAW_INDIRECT),
        (Access::INDEX_READ | Access::VERTEX_ATTRIBUTE_READ, Stage::VERTEX_INPUT),
        (Access::UNIFORM_READ | Access::SHADER_READ | Access::SHADER_WRITE, SHADERS),
        (Access::INPUT_ATTACHMENT_READ, Stage::FRAGMENT_SHADER),
        (
            Access::COLOR_ATTACHMENT_READ | Access::COLOR_ATTACHMENT_WRITE,
            Stage::COLOR_ATTACHMENT_OUTPUT,
        ),
        (
            Access::DEPTH_STENCIL_ATTACHMENT_READ | Access::DEPTH_STENCIL_ATTACHMENT_WRITE,
            Stage::EARLY_FRAGMENT_TESTS | Stage::LATE_FRAGMENT_TESTS,
        ),
        (Access::TRANSFER_READ | Access::TRANSFER_WRITE, Stage::TRANSFER),
        (Access::HOST_READ | Access::HOST_WRITE, Stage::HOST),
    ] {
        let asked = access & accesses;
        check!(
            run.call,
            asked.is_empty() || reached.intersects(needed),
            "access {asked:?} is not supported by stages {stages:?} on this queue"
        );
    }
}

pub fn execute(run: &mut Execution, Dependency { stages, barriers }: &Dependency) -> VkResult<()> {
    for &stages in stages {
        let (foreign, family) = (stages & VULKAN_1_0 & !stages_of(run), run.pool.family);
        check!(run.call, foreign.is_empty(), "queue family {family} has no stage {foreign:?}");
        let may_be_empty = run.call.driver.supports(3, "VK_KHR_synchronization2");
        check!(
            run.call,
            may_be_empty || !stages.is_empty(),
            "a stage mask of 0 needs synchronization2"
        );
    }
    for (access, scope) in barriers {
        let sides = [0, 1].map(|side| Side { stages: stages[side], access: access[side] });
        sides.into_iter().for_each(|side| check_access(run, side));
        go_on(apply(run, scope, sides))?;
    }
    run.hazards.order_reads(stages[0], stages[1]);
    Ok(())
}

fn apply(run: &mut Execution, scope: &Scope, sides: [Side; 2]) -> VkResult<()> {
    match *scope {
        Scope::Everything => {
            run.hazards.make_available(None, sides[0]);
            make_visible(run, None, sides[1])
        }
        Scope::Buffer { buffer, offset, size, families } => {
            let bound @ Bound { id, memory, offset: base, size: total } = run.bound(buffer)?;
            let size = if size == vk::WHOLE_SIZE { total.saturating_sub(offset) } else { size };
            require!(
                run.call,
                size > 0 && fits(offset, size, total),
                "{size} bytes at {offset} are outside {id:?}"
            );
            let place = (memory, base + offset..base + offset + size);
            run.transfer_ownership(bound, place.1.clone(), families);
            run.hazards.make_available(Some(&place), sides[0]);
            make_visible(run, Some(&place), sides[1])
        }
        Scope::Image { image, range, layouts } => {
            let bound = run.bound(image)?;
            let subresources = subresources(run, bound, &range)?;
            check_layouts(run, bound, range.aspect_mask, layouts, sides)?;
            transition(run, bound, &subresources, layouts, sides)
        }
    }
}

fn make_visible(run: &mut Execution, scope: Option<&Place>, target: Side) -> VkResult<()> {
    run.hazards.make_visible(scope, target);
    if !target.covers_host_reads() {
        return Ok(());
    }
    let unavailable = run.hazards.unavailable(scope);
    run.perform(Effect::ShowHost { scope: scope.cloned(), unavailable })
}

fn check_layouts(
    run: &Execution,
    bound: Bound,
    aspects: Aspect,
    [old, new]: [Layout; 2],
    sides: [Side; 2],
) -> VkResult<()> {
    let (call, id) = (&run.call, bound.id);
    let planes = run.image(bound)?.geometry.planes.iter();
    let all = planes.fold(Aspect::empty(), |all, plane| all | plane.aspect);
    let suits = match all.intersects(Aspect::DEPTH | Aspect::STENCIL) {
        true => aspects == all || (all.contains(aspects) && call.driver.has_separate_layouts()),
        false => aspects == Aspect::COLOR,
    };
    check!(
        call,
        suits,
        "a barrier cannot name aspects {aspects:?} of {id:?}, which has {all:?} (image-03320, image-09242)"
    );
    if old == new {
        // Not a transition, and then the layouts are ignored.
        return Ok(());
    }
    require!(
        call,
        !matches!(new, Layout::UNDEFINED | Layout::PREINITIALIZED),
        "{id:?} cannot go to layout {new:?}"
    );
    let usage = vk::ImageUsageFlags::from_raw(call.find(run.resources, id)?.info.usage as u32);
    for (layout, Side { access, .. }) in [old, new].into_iter().zip(sides) {
        layouts::check(call, id, layout, aspects, usage);
        if layouts::accesses(layout).is_some_and(|possible| !possible.contains(access)) {
            let warning =
                format_args!("access {access:?} does not suit layout {layout:?} of {id:?}");
            call.driver.warnings.push(call.name, warning);
        }
    }
    Ok(())
}

fn transition(
    run: &mut Execution,
    bound: Bound,
    subresources: &[(usize, u32, u32)],
    [old, new]: [Layout; 2],
    [source, target]: [Side; 2],
) -> VkResult<()> {
    let (id, mut mismatch, mut conflict) = (bound.id, None, None);
    for &subresource in subresources {
        let (image, (plane, level, layer)) = (run.image_mut(bound)?, subresource);
        let (offset, size) = image.geometry.subresource(plane, level, layer);
        let place = (bound.memory, bound.offset + offset..bound.offset + offset + size);
        let (actual, aspect) = (image.layout(subresource), image.geometry.planes[plane].aspect);
        if old != Layout::UNDEFINED
            && layouts::for_aspect(actual, aspect) != layouts::for_aspect(old, aspect)
        {
            mismatch = mismatch.or(Some(actual));
        }
        if old != new {
            image.layouts.insert(subresource, new);
        }
        run.hazards.make_available(Some(&place), source);
        if old != new {
            conflict = conflict.or(run.hazards.transition(place.clone(), source));
            // A real GPU may discard what an image held when told its layout is undefined.
            if old == Layout::UNDEFINED && actual != old {
                run.perform(Effect::Fill(place.clone(), 0))?;
            }
        }
        make_visible(run, Some(&place), target)?;
    }
    if let Some(actual) = mismatch {
        run.call.violate(format_args!("{id:?} is in layout {actual:?}, not {old:?}"));
    }
    if let Some(did) = conflict {
        run.call.violate(format_args!(
            "the transition of {id:?} does not wait for an earlier transfer that {did} it"
        ));
    }
    Ok(())
}

/// As plane, level and layer.
fn subresources(
    run: &Execution,
    bound: Bound,
    range: &vk::ImageSubresourceRange,
) -> VkResult<Vec<(usize, u32, u32)>> {
    let all = run.image(bound)?.geometry.subresources(range);
    require!(run.call, !all.is_empty(), "{range:?} is outside {:?}", bound.id);
    Ok(all)
}
