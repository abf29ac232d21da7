//! Copies on the device: recording them with their barriers, and running them on our queue.

use ash::vk::{self, AccessFlags as Access, ImageLayout, PipelineStageFlags as Stage};

use super::{Device, ImageInfo};
use crate::error::{Called, Result, state};

#[derive(Debug)]
pub(crate) struct BufferCopy {
    pub from: vk::Buffer,
    pub to: vk::Buffer,
    pub region: vk::BufferCopy,
}

/// Every level and layer of an image in `layout`, into a new image that ends in the same layout.
#[derive(Debug)]
pub(crate) struct ImageCopy {
    pub from: vk::Image,
    pub to: vk::Image,
    pub layout: ImageLayout,
    pub info: ImageInfo,
}

/// Copies that are independent: none writes what another reads or writes.
#[derive(Debug, Default)]
pub(crate) struct Copies {
    pub buffers: Vec<BufferCopy>,
    pub images: Vec<ImageCopy>,
}

impl ImageCopy {
    /// Transitions for both images: into the transfer layouts, or back out of them. They name
    /// only the copy's own accesses; the memory barriers around them cover everyone else's.
    fn transitions(&self, back: bool) -> [vk::ImageMemoryBarrier<'static>; 2] {
        let range = vk::ImageSubresourceRange::default()
            .aspect_mask(self.info.aspects())
            .level_count(self.info.mip_levels)
            .layer_count(self.info.array_layers);
        let (read, write, none) = (Access::TRANSFER_READ, Access::TRANSFER_WRITE, Access::empty());
        [
            (self.from, self.layout, ImageLayout::TRANSFER_SRC_OPTIMAL, read),
            (self.to, ImageLayout::UNDEFINED, ImageLayout::TRANSFER_DST_OPTIMAL, write),
        ]
        .map(|(image, before, during, access)| {
            let (old, new) = if back { (during, self.layout) } else { (before, during) };
            let (earlier, later) = if back { (access & write, none) } else { (none, access) };
            vk::ImageMemoryBarrier::default()
                .image(image)
                .subresource_range(range)
                .old_layout(old)
                .new_layout(new)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .src_access_mask(earlier)
                .dst_access_mask(later)
        })
    }

    fn regions(&self) -> Vec<vk::ImageCopy> {
        let vk::Extent3D { width, height, depth } = self.info.extent;
        let level = |level| {
            let layers = vk::ImageSubresourceLayers::default()
                .aspect_mask(self.info.aspects())
                .mip_level(level)
                .layer_count(self.info.array_layers);
            let [width, height, depth] = [width, height, depth].map(|side| (side >> level).max(1));
            vk::ImageCopy::default()
                .src_subresource(layers)
                .dst_subresource(layers)
                .extent(vk::Extent3D { width, height, depth })
        };
        (0..self.info.mip_levels).map(level).collect()
    }
}

impl Copies {
    pub fn is_empty(&self) -> bool {
        self.buffers.is_empty() && self.images.is_empty()
    }
}

impl Device {
    /// Records copies after all earlier work and before all later work, the host's included. With
    /// no copies, that still lets the host see all that the device has written.
    ///
    /// The command buffer must be recording, outside a render pass.
    pub(crate) fn record(&self, commands: vk::CommandBuffer, copies: &Copies) {
        if !copies.is_empty() {
            let access = Access::TRANSFER_READ | Access::TRANSFER_WRITE;
            self.record_barrier(commands, Stage::TRANSFER, access);
            self.record_transitions(commands, copies, false);
            self.record_copies(commands, copies);
            self.record_transitions(commands, copies, true);
        }
        let host = Access::HOST_READ | Access::HOST_WRITE;
        let access = Access::MEMORY_READ | Access::MEMORY_WRITE | host;
        self.record_barrier(commands, Stage::ALL_COMMANDS | Stage::HOST, access);
    }

    /// Puts all earlier work before `stage`. Every family that can copy has the stages used here.
    fn record_barrier(&self, commands: vk::CommandBuffer, stage: Stage, access: Access) {
        let memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE);
        let (memory, flags) = ([memory.dst_access_mask(access)], vk::DependencyFlags::empty());
        let all = Stage::ALL_COMMANDS;
        // SAFETY: the module's rule, and the state of the command buffer.
        unsafe { self.raw().cmd_pipeline_barrier(commands, all, stage, flags, &memory, &[], &[]) }
    }

    fn record_transitions(&self, commands: vk::CommandBuffer, copies: &Copies, back: bool) {
        let images: Vec<_> = copies.images.iter().flat_map(|copy| copy.transitions(back)).collect();
        let (stage, flags) = (Stage::TRANSFER, vk::DependencyFlags::empty());
        if !images.is_empty() {
            // SAFETY: as above.
            unsafe {
                self.raw().cmd_pipeline_barrier(commands, stage, stage, flags, &[], &[], &images)
            }
        }
    }

    fn record_copies(&self, commands: vk::CommandBuffer, copies: &Copies) {
        let device = self.raw();
        for run in copies.buffers.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to)) {
            let regions: Vec<_> = run.iter().map(|copy| copy.region).collect();
            // SAFETY: as above; the regions lie within the buffers and do not overlap.
            unsafe { device.cmd_copy_buffer(commands, run[0].from, run[0].to, &regions) };
        }
        for copy in &copies.images {
            let (from, to) = (ImageLayout::TRANSFER_SRC_OPTIMAL, ImageLayout::TRANSFER_DST_OPTIMAL);
            // SAFETY: as above; both images were made from `copy.info`.
            unsafe {
                device.cmd_copy_image(commands, copy.from, from, copy.to, to, &copy.regions())
            };
        }
    }

    /// Runs copies on the device's queue and waits for them.
    pub(crate) fn submit(&self, copies: &Copies) -> Result<()> {
        let (queue, family) = self.queue().ok_or_else(|| state!("this device has no queue"))?;
        let device = self.raw();
        // Made for each call, so that nothing of ours lingers on a borrowed device.
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::TRANSIENT)
            .queue_family_index(family);
        // SAFETY: the objects made here are used by this thread alone, and are destroyed only once
        // `run` has waited for the work.
        unsafe {
            let pool = device
                .create_command_pool(&info, self.callbacks())
                .called("vkCreateCommandPool")?;
            let fence = device.create_fence(&Default::default(), self.callbacks());
            let outcome = fence.called("vkCreateFence").and_then(|fence| {
                let outcome = self.run(queue, pool, fence, copies);
                device.destroy_fence(fence, self.callbacks());
                outcome
            });
            device.destroy_command_pool(pool, self.callbacks());
            outcome
        }
    }

    fn run(
        &self,
        queue: vk::Queue,
        pool: vk::CommandPool,
        fence: vk::Fence,
        copies: &Copies,
    ) -> Result<()> {
        let device = self.raw();
        let info =
            vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let begin = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the pool and fence are this thread's, and the queue is used under its lock.
        unsafe {
            let commands =
                device.allocate_command_buffers(&info).called("vkAllocateCommandBuffers")?;
            device.begin_command_buffer(commands[0], &begin).called("vkBeginCommandBuffer")?;
            self.record(commands[0], copies);
            device.end_command_buffer(commands[0]).called("vkEndCommandBuffer")?;
            let submit = [vk::SubmitInfo::default().command_buffers(&commands)];
            let turn = self.0.queue_lock.lock();
            device.queue_submit(queue, &submit, fence).called("vkQueueSubmit")?;
            drop(turn);
            device.wait_for_fences(&[fence], true, u64::MAX).called("vkWaitForFences").inspect_err(
                |_| {
                    // The work may still be running, and its buffers are about to be destroyed.
                    let _turn = self.0.queue_lock.lock();
                    let _ = device.queue_wait_idle(queue);
                },
            )
        }
    }
}
