//! Command pools and command buffers. Recording only stores commands; submission judges them.

pub mod backlog;
pub mod barriers;
pub mod blits;
mod copies;
mod effects;
mod execution;
pub mod fills;
pub mod hazards;
mod layouts;
pub mod ownership;
pub mod queue;
mod regions;
pub mod timelines;

use std::collections::HashSet;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use self::hazards::Used;
use crate::driver::arguments::{Out, array};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Anchor, Call, Dispatch, State, fallible, infallible};

pub type ImageIn = (vk::Image, vk::ImageLayout);

pub enum Command {
    CopyBuffer(vk::Buffer, vk::Buffer, Vec<vk::BufferCopy>),
    CopyImage(ImageIn, ImageIn, Vec<vk::ImageCopy>),
    CopyBufferToImage(vk::Buffer, ImageIn, Vec<vk::BufferImageCopy>),
    CopyImageToBuffer(ImageIn, vk::Buffer, Vec<vk::BufferImageCopy>),
    Fill(fills::Fill),
    Blit(ImageIn, ImageIn, Vec<vk::ImageBlit>, vk::Filter),
    Barrier(barriers::Dependency),
}

impl Command {
    pub fn name(&self) -> &'static str {
        match self {
            Self::CopyBuffer(..) => "vkCmdCopyBuffer",
            Self::CopyImage(..) => "vkCmdCopyImage",
            Self::CopyBufferToImage(..) => "vkCmdCopyBufferToImage",
            Self::CopyImageToBuffer(..) => "vkCmdCopyImageToBuffer",
            Self::Fill(..) => "vkCmdFillBuffer",
            Self::Blit(..) => "vkCmdBlitImage",
            Self::Barrier(..) => "vkCmdPipelineBarrier",
        }
    }
}

pub struct CommandPool {
    resettable: bool,
    family: u32,
    is_protected: bool,
    buffers: HashSet<vk::CommandBuffer>,
    host_allocation: HostAllocation,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Initial,
    Recording,
    Executable,
    Spent,
}

pub struct CommandBuffer {
    pool: vk::CommandPool,
    pub phase: Phase,
    pub one_time: bool,
    pub commands: Vec<Command>,
}

impl CommandBuffer {
    fn new(pool: vk::CommandPool) -> Self {
        Self { pool, phase: Phase::Initial, one_time: false, commands: Vec::new() }
    }
}

fn handle_of(commands: Dispatch) -> vk::CommandBuffer {
    commands.map(Anchor::handle).unwrap_or_default()
}

pub extern "system" fn create_pool(
    device: Dispatch,
    info: &vk::CommandPoolCreateInfo,
    callbacks: Callbacks,
    out: Out<vk::CommandPool>,
) -> vk::Result {
    let out = out.write(vk::CommandPool::null());
    fallible(device, "vkCreateCommandPool", |call, state| {
        let family = info.queue_family_index;
        let families = &call.driver.families;
        require!(call, (family as usize) < families.len(), "there is no queue family {family}");
        let is_protected = info.flags.contains(vk::CommandPoolCreateFlags::PROTECTED);
        check!(
            call,
            !is_protected || families[family as usize].has_any(vk::QueueFlags::PROTECTED),
            "queue family {family} cannot run protected commands"
        );
        let pool = CommandPool {
            family,
            is_protected,
            buffers: HashSet::new(),
            resettable: info.flags.contains(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER),
            host_allocation: HostAllocation::new(call, callbacks)?,
        };
        *out = state.new_handle();
        state.command_pools.insert(*out, pool);
        Ok(())
    })
}

pub extern "system" fn destroy_pool(device: Dispatch, pool: vk::CommandPool, callbacks: Callbacks) {
    infallible(device, "vkDestroyCommandPool", |call, state| {
        if !pool.is_null() {
            state.hazards.check_idle(call, Used::Pool(pool));
            let pool = call.remove(&mut state.command_pools, pool)?;
            pool.host_allocation.free(call, callbacks);
            for handle in &pool.buffers {
                state.command_buffers.remove(handle);
            }
        }
        Ok(())
    });
}

pub extern "system" fn reset_pool(
    device: Dispatch,
    pool: vk::CommandPool,
    _: vk::CommandPoolResetFlags,
) -> vk::Result {
    fallible(device, "vkResetCommandPool", |call, state| {
        let buffers = &call.find(&state.command_pools, pool)?.buffers;
        state.hazards.check_idle(call, Used::Pool(pool));
        for &handle in buffers {
            state.command_buffers.insert(handle, CommandBuffer::new(pool));
        }
        Ok(())
    })
}

pub extern "system" fn allocate(
    device: Dispatch,
    info: &vk::CommandBufferAllocateInfo,
    out: *mut vk::CommandBuffer,
) -> vk::Result {
    let count = info.command_buffer_count as usize;
    // SAFETY: Vulkan requires room for `count` handles, and zero is the null handle.
    unsafe { out.write_bytes(0, count) };
    fallible(device, "vkAllocateCommandBuffers", |call, state| {
        call.find(&state.command_pools, info.command_pool)?;
        for index in 0..count {
            let handle = state.new_dispatchable_handle(call.driver);
            state.command_buffers.insert(handle, CommandBuffer::new(info.command_pool));
            call.find_mut(&mut state.command_pools, info.command_pool)?.buffers.insert(handle);
            // SAFETY: as above.
            unsafe { out.add(index).write(handle) };
        }
        Ok(())
    })
}

pub extern "system" fn free(
    device: Dispatch,
    pool: vk::CommandPool,
    count: u32,
    handles: *const vk::CommandBuffer,
) {
    infallible(device, "vkFreeCommandBuffers", |call, state| {
        // SAFETY: Vulkan requires `count` handles.
        for &handle in unsafe { array(handles, count) }.iter().filter(|handle| !handle.is_null()) {
            let buffer = call.remove(&mut state.command_buffers, handle)?;
            call.find_mut(&mut state.command_pools, buffer.pool)?.buffers.remove(&handle);
            state.hazards.check_idle(call, Used::Commands(handle));
            check!(call, buffer.pool == pool, "command buffer {handle:?} is from another pool");
        }
        Ok(())
    });
}

fn clear<'s>(
    call: &Call,
    state: &'s mut State,
    handle: vk::CommandBuffer,
) -> VkResult<&'s mut CommandBuffer> {
    let buffer = call.find_mut(&mut state.command_buffers, handle)?;
    state.hazards.check_idle(call, Used::Commands(handle));
    let allowed =
        buffer.phase == Phase::Initial || call.find(&state.command_pools, buffer.pool)?.resettable;
    check!(call, allowed, "command buffer {handle:?} is from a pool without RESET_COMMAND_BUFFER");
    *buffer = CommandBuffer::new(buffer.pool);
    Ok(buffer)
}

fn recording<'s>(
    call: &Call,
    state: &'s mut State,
    handle: vk::CommandBuffer,
) -> VkResult<&'s mut CommandBuffer> {
    let buffer = call.find_mut(&mut state.command_buffers, handle)?;
    require!(call, buffer.phase == Phase::Recording, "command buffer {handle:?} is not recording");
    Ok(buffer)
}

pub extern "system" fn begin(commands: Dispatch, info: &vk::CommandBufferBeginInfo) -> vk::Result {
    let handle = handle_of(commands);
    fallible(commands, "vkBeginCommandBuffer", |call, state| {
        let phase = call.find(&state.command_buffers, handle)?.phase;
        check!(call, phase != Phase::Recording, "command buffer {handle:?} is already recording");
        let buffer = clear(call, state, handle)?;
        buffer.phase = Phase::Recording;
        buffer.one_time = info.flags.contains(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        Ok(())
    })
}

pub extern "system" fn end(commands: Dispatch) -> vk::Result {
    let handle = handle_of(commands);
    let result = fallible(commands, "vkEndCommandBuffer", |call, state| {
        recording(call, state, handle)?.phase = Phase::Executable;
        Ok(())
    });
    // A failed end leaves the buffer invalid rather than recording, so it may be begun again.
    if let Some(anchor) = commands.filter(|_| result != vk::Result::SUCCESS)
        && let Some(buffer) = anchor.driver().state.lock().command_buffers.get_mut(&handle)
    {
        buffer.phase = Phase::Spent;
    }
    result
}

pub extern "system" fn reset(commands: Dispatch, _: vk::CommandBufferResetFlags) -> vk::Result {
    fallible(commands, "vkResetCommandBuffer", |call, state| {
        clear(call, state, handle_of(commands)).map(drop)
    })
}

fn record(commands: Dispatch, command: Command) {
    infallible(commands, command.name(), |call, state| {
        let buffer = recording(call, state, handle_of(commands))?;
        if call.driver.checked {
            buffer.commands.push(command);
        }
        Ok(())
    });
}

pub extern "system" fn copy_buffer(
    commands: Dispatch,
    source: vk::Buffer,
    target: vk::Buffer,
    count: u32,
    regions: *const vk::BufferCopy,
) {
    // SAFETY: Vulkan requires `count` regions.
    let regions = unsafe { array(regions, count) }.to_vec();
    record(commands, Command::CopyBuffer(source, target, regions));
}

pub extern "system" fn copy_image(
    commands: Dispatch,
    source: vk::Image,
    source_layout: vk::ImageLayout,
    target: vk::Image,
    target_layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::ImageCopy,
) {
    // SAFETY: Vulkan requires `count` regions.
    let regions = unsafe { array(regions, count) }.to_vec();
    record(commands, Command::CopyImage((source, source_layout), (target, target_layout), regions));
}

pub extern "system" fn copy_buffer_to_image(
    commands: Dispatch,
    buffer: vk::Buffer,
    image: vk::Image,
    layout: vk::ImageLayout,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    // SAFETY: Vulkan requires `count` regions.
    let regions = unsafe { array(regions, count) }.to_vec();
    record(commands, Command::CopyBufferToImage(buffer, (image, layout), regions));
}

pub extern "system" fn copy_image_to_buffer(
    commands: Dispatch,
    image: vk::Image,
    layout: vk::ImageLayout,
    buffer: vk::Buffer,
    count: u32,
    regions: *const vk::BufferImageCopy,
) {
    // SAFETY: Vulkan requires `count` regions.
    let regions = unsafe { array(regions, count) }.to_vec();
    record(commands, Command::CopyImageToBuffer((image, layout), buffer, regions));
}
