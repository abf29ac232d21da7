//! Copies. Every kind becomes a list of byte runs between two memory objects, which one routine
//! then checks and carries out.

use std::ops::Range;

use ash::prelude::VkResult;
use ash::vk::{self, QueueFlags as Can};

use super::Command;
use super::effects::Effect;
use super::execution::{Bound, Execution};
use super::regions::End;
use crate::model::ranges::Ranges;
use crate::resources::ResourceId;
use crate::resources::geometry::Window;
use crate::resources::scramble::{self, Key};

/// The bytes that are read and the bytes that are written, as offsets in their memory objects.
type Run = (Range<u64>, Range<u64>);

pub fn execute(run: &mut Execution, command: &Command) -> VkResult<()> {
    let (can_copy, family) =
        (run.family().has_any(Can::GRAPHICS | Can::COMPUTE | Can::TRANSFER), run.pool.family);
    require!(run.call, can_copy, "queue family {family} cannot copy");
    let mut windows = Vec::new();
    let (source, target) = match command {
        Command::CopyBuffer(source, target, regions) => {
            let line = |r: &vk::BufferCopy| {
                (Window::line(r.src_offset, r.size), Window::line(r.dst_offset, r.size))
            };
            windows.extend(regions.iter().map(line));
            ends(run, *source, *target)?
        }
        Command::CopyImage(from, to, regions) => {
            let (source, target) = ends(run, from.0, to.0)?;
            for region in regions {
                windows.extend(run.image_to_image((source, from.1), (target, to.1), region)?);
            }
            inherit_key(run, source, target)?;
            (source, target)
        }
        Command::CopyBufferToImage(buffer, (image, layout), regions) => {
            let (source, target) = ends(run, *buffer, *image)?;
            for region in regions {
                windows.push(run.buffer_and_image((target, *layout), End::Destination, region)?);
            }
            (source, target)
        }
        Command::CopyImageToBuffer((image, layout), buffer, regions) => {
            let (source, target) = ends(run, *image, *buffer)?;
            for region in regions {
                let (in_buffer, in_image) =
                    run.buffer_and_image((source, *layout), End::Source, region)?;
                windows.push((in_image, in_buffer));
            }
            (source, target)
        }
        Command::Blit(from, to, regions, filter) => {
            let (source, target) = ends(run, from.0, to.0)?;
            for region in regions {
                windows.extend(run.blit((source, from.1), (target, to.1), region, *filter)?);
            }
            (source, target)
        }
        Command::Fill(_) | Command::Barrier(_) => return Ok(()),
    };
    require!(run.call, !windows.is_empty(), "there are no regions");
    let runs = runs(run, source, target, &windows)?;
    check_order(run, source, target, &runs);
    for (read, written) in &runs {
        run.own_to_read(source, read.clone())?;
        run.own_to_write(target, written.clone());
    }
    move_bytes(run, source, target, runs)
}

fn ends(
    run: &mut Execution,
    source: impl Into<ResourceId>,
    target: impl Into<ResourceId>,
) -> VkResult<(Bound, Bound)> {
    let (source, target, call) = (run.bound(source)?, run.bound(target)?, &run.call);
    for (id, end, usage) in
        [(source.id, End::Source, "TRANSFER_SRC"), (target.id, End::Destination, "TRANSFER_DST")]
    {
        let resource = call.find(run.resources, id)?;
        check!(call, resource.info.usage & end as u64 != 0, "{id:?} lacks {usage} usage");
        if run.pool.is_protected {
            let allowed = resource.is_protected() || end == End::Source;
            require!(
                call,
                allowed,
                "a protected command buffer cannot write unprotected {id:?} (commandBuffer-01827)"
            );
        } else {
            let allowed = !resource.is_protected();
            require!(
                call,
                allowed,
                "protected {id:?} needs a protected command buffer (commandBuffer-01825)"
            );
        }
    }
    Ok((source, target))
}

fn key(run: &Execution, bound: Bound) -> Key {
    let memory = run.memories.get(&bound.memory)?;
    run.image(bound).ok()?.optimal.then(|| scramble::key_at(bound.memory, memory, bound.offset))
}

fn inherit_key(run: &mut Execution, source: Bound, target: Bound) -> VkResult<()> {
    if let (Some(key), Some(_)) = (key(run, source), key(run, target))
        && !run.image(target)?.is_written
    {
        let memory = run.memory_mut(target)?;
        if !memory.contents.is_external() {
            memory.keys.insert(target.offset, key);
        }
    }
    Ok(())
}

fn runs(
    run: &Execution,
    source: Bound,
    target: Bound,
    windows: &[(Window, Window)],
) -> VkResult<Vec<Run>> {
    let mut runs: Vec<Run> = Vec::new();
    for (read, write) in windows {
        for (Bound { id, size, .. }, window) in [(source, read), (target, write)] {
            let (inside, offset) = (window.end().is_some_and(|end| end <= size), window.offset);
            require!(
                run.call,
                inside,
                "the region at {offset} is empty or outside {id:?} of {size} bytes"
            );
        }
        for (from, to) in read.row_offsets().zip(write.row_offsets()) {
            let (from, to, size) = (source.offset + from, target.offset + to, read.row_bytes);
            match runs.last_mut() {
                Some((a, b)) if (a.end, b.end) == (from, to) => {
                    (a.end, b.end) = (from + size, to + size)
                }
                _ => runs.push((from..from + size, to..to + size)),
            }
        }
    }
    Ok(runs)
}

fn check_order(run: &Execution, source: Bound, target: Bound, runs: &[Run]) {
    let (from, to) = (source.id, target.id);
    let conflict = |(read, written): &Run| {
        run.hazards.conflict(&(source.memory, read.clone()), &(target.memory, written.clone()))
    };
    if let Some(did) = runs.iter().find_map(conflict) {
        run.call.violate(format_args!(
            "the copy from {from:?} to {to:?} touches bytes that an earlier transfer {did}, with no barrier between"
        ));
    }
    let (mut targets, mut overlap) = (Ranges::default(), false);
    for (_, written) in runs {
        overlap |= targets.overlaps(written);
        targets.insert(written.clone());
    }
    overlap |=
        source.memory == target.memory && runs.iter().any(|(read, _)| targets.overlaps(read));
    check!(run.call, !overlap, "regions of the copy from {from:?} to {to:?} overlap in memory");
}

fn move_bytes(run: &mut Execution, source: Bound, target: Bound, runs: Vec<Run>) -> VkResult<()> {
    let keys = [key(run, source), key(run, target)];
    if let Ok(image) = run.image_mut(target) {
        image.is_written = true;
    }
    let mut places = Vec::new();
    for (read, written) in runs {
        for (bound, range) in [(source, &read), (target, &written)] {
            run.memory_mut(bound)?.neighbours.copied(bound.id, range);
        }
        let (read, written) = ((source.memory, read), (target.memory, written));
        run.hazards.copy(read.clone(), written.clone());
        places.push([read, written]);
    }
    run.perform(Effect::Copy { runs: places, keys })
}
