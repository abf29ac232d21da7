//! `vkCmdFillBuffer`.

use ash::prelude::VkResult;
use ash::vk::{self, QueueFlags as Can};

use super::execution::{Bound, Execution};
use super::regions::End;
use super::{Command, record};
use crate::driver::Dispatch;
use crate::model::storage::{CHUNK, chunks, fits, length};

pub struct Fill {
    buffer: vk::Buffer,
    offset: u64,
    size: u64,
    word: u32,
}

pub extern "system" fn fill_buffer(
    commands: Dispatch,
    buffer: vk::Buffer,
    offset: u64,
    size: u64,
    word: u32,
) {
    record(commands, Command::Fill(Fill { buffer, offset, size, word }));
}

pub fn execute(run: &mut Execution, &Fill { buffer, offset, size, word }: &Fill) -> VkResult<()> {
    let bound @ Bound { id, memory, .. } = run.bound(buffer)?;
    let (call, family) = (&run.call, run.family());
    let can_fill = family.has_any(Can::GRAPHICS | Can::COMPUTE)
        || family.has_any(Can::TRANSFER) && call.driver.supports(1, "VK_KHR_maintenance1");
    require!(call, can_fill, "queue family {} cannot fill (apiVersion-07894)", run.pool.family);
    let resource = call.find(run.resources, id)?;
    check!(
        call,
        resource.info.usage & End::Destination as u64 != 0,
        "{id:?} lacks TRANSFER_DST usage"
    );
    require!(
        call,
        resource.is_protected() == run.pool.is_protected,
        "{id:?} and the command buffer must both be protected, or neither"
    );
    let size = if size == vk::WHOLE_SIZE { bound.size.saturating_sub(offset) & !3 } else { size };
    require!(
        call,
        size > 0 && (offset | size).is_multiple_of(4) && fits(offset, size, bound.size),
        "{size} bytes at {offset} are not whole words inside {id:?}"
    );
    let range = bound.offset + offset..bound.offset + offset + size;
    let (read, written) = ((memory, 0..0), (memory, range.clone()));
    if let Some(did) = run.hazards.conflict(&read, &written) {
        call.violate(format_args!(
            "the fill of {id:?} touches bytes that an earlier transfer {did}, with no barrier between"
        ));
    }
    run.own_to_write(bound, range.clone());
    let (target, pattern) = (run.memory_mut(bound)?, word.to_ne_bytes().repeat(CHUNK / 4 + 1));
    target.neighbours.copied(id, &range);
    if word != 0 || !target.contents.is_blank() {
        for part in chunks(range.clone()) {
            let phase = ((part.start - range.start) % 4) as usize;
            target.contents.write(part.start, &pattern[phase..][..length(&part)])?;
        }
    }
    run.hazards.copy(read, written);
    Ok(())
}
