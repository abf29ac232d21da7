//! A command buffer of the caller's own.

use vma_core::Device;
use vma_core::ash::vk;

/// Lets `record` fill a command buffer, then runs it and waits.
pub fn submit<R>(
    device: &Device,
    record: impl FnOnce(vk::CommandBuffer) -> R,
) -> Result<R, vk::Result> {
    let (raw, (queue, family)) = (device.raw(), device.queue().unwrap());
    // SAFETY: the objects are made here, and callers use the queue from one thread.
    unsafe {
        let info = vk::CommandPoolCreateInfo::default().queue_family_index(family);
        let pool = raw.create_command_pool(&info, None)?;
        let info =
            vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let outcome = raw.allocate_command_buffers(&info).and_then(|commands| {
            raw.begin_command_buffer(commands[0], &Default::default())?;
            let recorded = record(commands[0]);
            raw.end_command_buffer(commands[0])?;
            let work = vk::SubmitInfo::default().command_buffers(&commands);
            raw.queue_submit(queue, &[work], vk::Fence::null())?;
            raw.queue_wait_idle(queue).map(|()| recorded)
        });
        raw.destroy_command_pool(pool, None);
        outcome
    }
}
