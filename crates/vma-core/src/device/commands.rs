//! Command buffers: making, submitting and waiting for ours, and recording into anyone's.

use std::time::Duration;

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};

use super::Device;
use crate::error::{Called, Result, state};

/// A command buffer for the device's queue, with its own pool and fence: one thread's at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct CommandSet {
    pool: vk::CommandPool,
    pub commands: vk::CommandBuffer,
    fence: vk::Fence,
}

/// A change of layout.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transition {
    pub image: vk::Image,
    pub range: vk::ImageSubresourceRange,
    pub from: Layout,
    pub to: Layout,
}

impl Device {
    fn own_queue(&self) -> Result<(vk::Queue, u32)> {
        self.queue().ok_or_else(|| state!("this device has no queue"))
    }

    pub(crate) fn create_command_set(&self) -> Result<CommandSet> {
        use vk::CommandPoolCreateFlags as Flags;
        let info = vk::CommandPoolCreateInfo::default()
            .flags(Flags::TRANSIENT | Flags::RESET_COMMAND_BUFFER)
            .queue_family_index(self.own_queue()?.1);
        let (device, mut made) = (self.raw(), CommandSet::default());
        // SAFETY: the objects are new, and this thread's alone.
        let mut make = || unsafe {
            made.pool = device
                .create_command_pool(&info, self.callbacks())
                .called("vkCreateCommandPool")?;
            made.fence = device
                .create_fence(&Default::default(), self.callbacks())
                .called("vkCreateFence")?;
            let info = vk::CommandBufferAllocateInfo::default().command_pool(made.pool);
            let commands = device.allocate_command_buffers(&info.command_buffer_count(1));
            commands.called("vkAllocateCommandBuffers").map(|commands| commands[0])
        };
        let commands = make().inspect_err(|_| self.destroy_command_set(made))?;
        Ok(CommandSet { commands, ..made })
    }

    /// Its work, if it had any, must have finished.
    pub(crate) fn destroy_command_set(&self, command_set: CommandSet) {
        // SAFETY: the module's rule. A null handle is ignored.
        unsafe {
            self.raw().destroy_fence(command_set.fence, self.callbacks());
            self.raw().destroy_command_pool(command_set.pool, self.callbacks());
        }
    }

    /// Starts a command set that is new, or whose work has finished.
    pub(crate) fn begin(&self, command_set: CommandSet) -> Result<()> {
        let info = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the module's rule.
        unsafe { self.raw().begin_command_buffer(command_set.commands, &info) }
            .called("vkBeginCommandBuffer")
    }

    /// Submits command sets, under the fence of the last. Returns the submission's number, from 1.
    pub(crate) fn submit(&self, command_sets: &[CommandSet]) -> Result<u64> {
        let (device, queue) = (self.raw(), self.own_queue()?.0);
        let buffers: Vec<_> = command_sets.iter().map(|one| one.commands).collect();
        let fence = command_sets.last().map(|one| one.fence).unwrap_or_default();
        let submit = [vk::SubmitInfo::default().command_buffers(&buffers)];
        // SAFETY: the module's rule, and the queue is used under its lock.
        unsafe {
            for &commands in &buffers {
                device.end_command_buffer(commands).called("vkEndCommandBuffer")?;
            }
            device.reset_fences(&[fence]).called("vkResetFences")?;
            let mut count = self.0.queue_lock.lock();
            device.queue_submit(queue, &submit, fence).called("vkQueueSubmit")?;
            *count += 1;
            Ok(*count)
        }
    }

    /// Whether a submitted command set's work finished in time. After an error it is over too.
    pub(crate) fn wait(&self, command_set: CommandSet, timeout: Option<Duration>) -> Result<bool> {
        let nanoseconds = timeout.and_then(|timeout| timeout.as_nanos().try_into().ok());
        let (device, queue) = (self.raw(), self.own_queue()?.0);
        // SAFETY: as above.
        unsafe {
            match device.wait_for_fences(
                &[command_set.fence],
                true,
                nanoseconds.unwrap_or(u64::MAX),
            ) {
                Err(vk::Result::TIMEOUT) if timeout.is_some() => Ok(false),
                Ok(()) => Ok(true),
                // A poll that fails has learned nothing, and its caller may not wait.
                Err(result)
                    if nanoseconds == Some(0) && result != vk::Result::ERROR_DEVICE_LOST =>
                {
                    Ok(false)
                }
                Err(result) => {
                    // The work may still be running, and what it uses is about to be let go.
                    let _turn = self.0.queue_lock.lock();
                    // If it has run, failing would tell the caller that nothing was written.
                    match (device.queue_wait_idle(queue), result) {
                        (Err(_), _) | (_, vk::Result::ERROR_DEVICE_LOST) => {
                            Err(result).called("vkWaitForFences")
                        }
                        _ => Ok(true),
                    }
                }
            }
        }
    }

    /// The command buffer must be recording, outside a render pass, and no other thread's.
    pub(crate) fn encoder(&self, commands: vk::CommandBuffer) -> Encoder<'_> {
        Encoder(self.raw(), commands)
    }
}

/// A command buffer that is recording. Regions must be valid, and images in the transfer layouts.
#[derive(Clone, Copy)]
pub(crate) struct Encoder<'a>(&'a ash::Device, vk::CommandBuffer);

const SOURCE: Layout = Layout::TRANSFER_SRC_OPTIMAL;
const TARGET: Layout = Layout::TRANSFER_DST_OPTIMAL;

impl Encoder<'_> {
    /// Puts all earlier work before the transfers and transitions that follow.
    pub fn barrier_to_transfers(self) {
        self.barrier(Stage::TRANSFER, Access::TRANSFER_READ | Access::TRANSFER_WRITE);
    }

    /// Puts all earlier work before all later work, the host's included.
    pub fn barrier_to_all(self) {
        let host = Access::HOST_READ | Access::HOST_WRITE;
        let access = Access::MEMORY_READ | Access::MEMORY_WRITE | host;
        self.barrier(Stage::ALL_COMMANDS | Stage::HOST, access);
    }

    /// Every family that can copy has the stages used here.
    fn barrier(self, stage: Stage, access: Access) {
        let memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE);
        let (memory, flags) = ([memory.dst_access_mask(access)], vk::DependencyFlags::empty());
        let all = Stage::ALL_COMMANDS;
        // SAFETY: the module's rule, and the type's.
        unsafe { self.0.cmd_pipeline_barrier(self.1, all, stage, flags, &memory, &[], &[]) }
    }

    /// They name only the accesses of transfers, so that they suit any layout. The memory barriers
    /// around them cover everyone else's.
    pub fn transitions(self, transitions: impl IntoIterator<Item = Transition>) {
        let access = |layout| match layout {
            SOURCE => Access::TRANSFER_READ,
            TARGET => Access::TRANSFER_WRITE,
            _ => Access::empty(),
        };
        let barrier = |Transition { image, range, from, to }| {
            vk::ImageMemoryBarrier::default()
                .image(image)
                .subresource_range(range)
                .old_layout(from)
                .new_layout(to)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .src_access_mask(access(from) & Access::TRANSFER_WRITE)
                .dst_access_mask(access(to))
        };
        let changes = transitions.into_iter().filter(|change| change.from != change.to);
        let images: Vec<_> = changes.map(barrier).collect();
        let (stage, flags) = (Stage::TRANSFER, vk::DependencyFlags::empty());
        if !images.is_empty() {
            // SAFETY: as above.
            unsafe { self.0.cmd_pipeline_barrier(self.1, stage, stage, flags, &[], &[], &images) }
        }
    }

    pub fn copy_buffer(self, from: vk::Buffer, to: vk::Buffer, regions: &[vk::BufferCopy]) {
        // SAFETY: as above.
        unsafe { self.0.cmd_copy_buffer(self.1, from, to, regions) }
    }

    pub fn fill_buffer(self, buffer: vk::Buffer, offset: u64, size: u64, word: u32) {
        // SAFETY: as above.
        unsafe { self.0.cmd_fill_buffer(self.1, buffer, offset, size, word) }
    }

    pub fn copy_image(self, from: vk::Image, to: vk::Image, regions: &[vk::ImageCopy]) {
        // SAFETY: as above.
        unsafe { self.0.cmd_copy_image(self.1, from, SOURCE, to, TARGET, regions) }
    }

    pub fn copy_to_image(self, from: vk::Buffer, to: vk::Image, region: vk::BufferImageCopy) {
        // SAFETY: as above.
        unsafe { self.0.cmd_copy_buffer_to_image(self.1, from, to, TARGET, &[region]) }
    }

    pub fn copy_from_image(self, from: vk::Image, to: vk::Buffer, region: vk::BufferImageCopy) {
        // SAFETY: as above.
        unsafe { self.0.cmd_copy_image_to_buffer(self.1, from, SOURCE, to, &[region]) }
    }

    /// From one level of an image to another.
    pub fn blit(self, image: vk::Image, region: vk::ImageBlit, filter: vk::Filter) {
        // SAFETY: as above.
        unsafe { self.0.cmd_blit_image(self.1, image, SOURCE, image, TARGET, &[region], filter) }
    }
}
