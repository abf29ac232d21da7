//! `vkCmdFillBuffer`.

use ash::prelude::VkResult;
use ash::vk::{self, QueueFlags as Can};

use super::effects::Effect;
use super::execution::{Bound, Execution};
use super::regions::End;
use super::{Command, record};
use crate::driver::Dispatch;
use crate::model::storage::fits;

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
    run.memory_mut(bound)?.neighbours.copied(id, &range);
    run.hazards.copy(read, written.clone());
    run.perform(Effect::Fill(written, word))
}
