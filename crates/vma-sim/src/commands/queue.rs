//! The queue and its fences. Work is done at submission, so there is never anything to wait for.

use ash::vk::{self, Handle};

use super::copies;
use crate::commands::Phase;
use crate::driver::arguments::{Out, array};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Dispatch, fallible, infallible};

/// A general family and a transfer one, so that concurrent sharing can be valid. They share a queue.
pub const FAMILIES: u32 = 2;

pub struct Fence {
    signalled: bool,
    host_allocation: HostAllocation,
}

pub extern "system" fn get(device: Dispatch, family: u32, index: u32, out: Out<vk::Queue>) {
    let out = out.write(vk::Queue::null());
    infallible(device, "vkGetDeviceQueue", |call, _| {
        require!(
            call,
            family < FAMILIES && index == 0,
            "there is no queue {index} in family {family}"
        );
        *out = call.driver.queue.handle();
        Ok(())
    });
}

pub extern "system" fn submit(
    queue: Dispatch,
    count: u32,
    batches: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    fallible(queue, "vkQueueSubmit", |call, state| {
        if !fence.is_null() {
            check!(
                call,
                !call.find(&state.fences, fence)?.signalled,
                "fence {fence:?} is already signalled"
            );
        }
        // SAFETY: Vulkan requires `count` batches.
        for batch in unsafe { array(batches, count) } {
            // SAFETY: Vulkan requires the array to match its count.
            for &handle in unsafe { array(batch.p_command_buffers, batch.command_buffer_count) } {
                let buffer = call.find_mut(&mut state.command_buffers, handle)?;
                let phase = buffer.phase;
                require!(
                    call,
                    phase == Phase::Executable,
                    "command buffer {handle:?} is {phase:?}, not executable"
                );
                if buffer.one_time {
                    buffer.phase = Phase::Spent;
                }
                copies::execute(
                    call.driver,
                    &buffer.commands,
                    &mut state.resources,
                    &state.memories,
                )?;
            }
        }
        if let Some(fence) = state.fences.get_mut(&fence) {
            fence.signalled = true;
        }
        Ok(())
    })
}

pub extern "system" fn wait_idle(queue: Dispatch) -> vk::Result {
    fallible(queue, "vkQueueWaitIdle", |_, _| Ok(()))
}

pub extern "system" fn device_wait_idle(device: Dispatch) -> vk::Result {
    fallible(device, "vkDeviceWaitIdle", |_, _| Ok(()))
}

pub extern "system" fn create_fence(
    device: Dispatch,
    info: &vk::FenceCreateInfo,
    callbacks: Callbacks,
    out: Out<vk::Fence>,
) -> vk::Result {
    let out = out.write(vk::Fence::null());
    fallible(device, "vkCreateFence", |call, state| {
        let fence = Fence {
            signalled: info.flags.contains(vk::FenceCreateFlags::SIGNALED),
            host_allocation: HostAllocation::new(call, callbacks)?,
        };
        *out = state.new_handle();
        state.fences.insert(*out, fence);
        Ok(())
    })
}

pub extern "system" fn destroy_fence(device: Dispatch, fence: vk::Fence, callbacks: Callbacks) {
    infallible(device, "vkDestroyFence", |call, state| {
        if !fence.is_null() {
            call.remove(&mut state.fences, fence)?.host_allocation.free(call, callbacks);
        }
        Ok(())
    });
}

pub extern "system" fn reset_fences(
    device: Dispatch,
    count: u32,
    fences: *const vk::Fence,
) -> vk::Result {
    fallible(device, "vkResetFences", |call, state| {
        // SAFETY: Vulkan requires `count` fences.
        for &fence in unsafe { array(fences, count) } {
            call.find_mut(&mut state.fences, fence)?.signalled = false;
        }
        Ok(())
    })
}

pub extern "system" fn fence_status(device: Dispatch, fence: vk::Fence) -> vk::Result {
    fallible(device, "vkGetFenceStatus", |call, state| {
        if call.find(&state.fences, fence)?.signalled { Ok(()) } else { Err(vk::Result::NOT_READY) }
    })
}

/// Times out at once where a real driver would block.
pub extern "system" fn wait_for_fences(
    device: Dispatch,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    _: u64,
) -> vk::Result {
    fallible(device, "vkWaitForFences", |call, state| {
        let mut signalled = 0;
        // SAFETY: Vulkan requires `count` fences.
        for &fence in unsafe { array(fences, count) } {
            signalled += u32::from(call.find(&state.fences, fence)?.signalled);
        }
        let needed = if all == vk::FALSE { 1 } else { count };
        if signalled >= needed { Ok(()) } else { Err(vk::Result::TIMEOUT) }
    })
}
