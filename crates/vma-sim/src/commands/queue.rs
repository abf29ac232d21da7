//! Queues and fences. Work counts as running until the host has learnt that it is done.

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::backlog::Batch;
use super::execution::Execution;
use super::hazards::Used;
use crate::commands::{Phase, timelines};
use crate::driver::arguments::{Chain, Out, array};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Call, Dispatch, State, enter, fallible, infallible};

pub struct Fence {
    /// The submission's serial number; 0 if the fence was created signalled.
    signalled_by: Option<u64>,
    host_allocation: HostAllocation,
}

pub extern "system" fn get(device: Dispatch, family: u32, index: u32, out: Out<vk::Queue>) {
    let out = out.write(vk::Queue::null());
    infallible(device, "vkGetDeviceQueue", |call, _| {
        require!(
            call,
            (family as usize) < call.driver.queues.len() && index == 0,
            "there is no queue {index} in family {family}"
        );
        *out = call.driver.queues[family as usize].handle();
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
                call.find(&state.fences, fence)?.signalled_by.is_none(),
                "fence {fence:?} is already signalled"
            );
        }
        let serial = state.hazards.begin();
        // SAFETY: Vulkan requires `count` batches.
        for batch in unsafe { array(batches, count) } {
            // SAFETY: Vulkan requires a valid chain.
            let protection = unsafe { Chain::new(batch.p_next) }.get::<vk::ProtectedSubmitInfo>();
            let mut held = state.backlog.hold();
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
                let pool = call.find(&state.command_pools, buffer.pool)?;
                let (family, is_protected) = (pool.family, pool.is_protected);
                check!(
                    call,
                    queue.is_some_and(|queue| std::ptr::eq(
                        queue,
                        &call.driver.queues[family as usize]
                    )),
                    "command buffer {handle:?} is for queue family {family}, and this queue is not"
                );
                check!(
                    call,
                    is_protected
                        == protection.is_some_and(|link| link.protected_submit != vk::FALSE),
                    "command buffer {handle:?} and its submission must both be protected, or neither"
                );
                state.hazards.uses(Used::Commands(handle));
                state.hazards.uses(Used::Pool(buffer.pool));
                let mut execution = Execution {
                    call: Call { driver: call.driver, name: call.name },
                    pool,
                    resources: &mut state.resources,
                    memories: &mut state.memories,
                    hazards: &mut state.hazards,
                    held: held.as_mut(),
                };
                // Nobody waits for a submission that failed.
                execution.run(&buffer.commands).inspect_err(|_| state.hazards.finish(serial))?;
            }
            let [waits, signals] = timelines::of_batch(call, state, batch)?;
            state.enqueue(call, Batch { serial, waits, signals, held });
        }
        if count == 0 {
            // Its fence is as late as any other.
            state.enqueue(call, Batch { serial, held: state.backlog.hold(), ..Batch::default() });
        }
        if let Some(found) = state.fences.get_mut(&fence) {
            found.signalled_by = Some(serial);
            state.hazards.uses(Used::Fence(fence));
        }
        Ok(())
    })
}

/// The work counts as waited for even if the call fails: a program has nothing left to try.
fn wait_for_all(handle: Dispatch, name: &'static str) -> vk::Result {
    enter(handle, name, |call, state| {
        state.wait_idle(call);
        state.faults.next(name)
    })
}

pub extern "system" fn wait_idle(queue: Dispatch) -> vk::Result {
    wait_for_all(queue, "vkQueueWaitIdle")
}

pub extern "system" fn device_wait_idle(device: Dispatch) -> vk::Result {
    wait_for_all(device, "vkDeviceWaitIdle")
}

/// Whether a fence is signalled. If so, the host has learnt that its submission is done.
fn observe(call: &Call, state: &mut State, fence: vk::Fence) -> VkResult<bool> {
    let signalled_by = call.find(&state.fences, fence)?.signalled_by;
    let signalled_by = signalled_by.filter(|&serial| !state.backlog.is_unfinished(serial));
    Ok(signalled_by.map(|serial| state.hazards.finish(serial)).is_some())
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
            signalled_by: info.flags.contains(vk::FenceCreateFlags::SIGNALED).then_some(0),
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
            state.hazards.check_idle(call, Used::Fence(fence));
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
            state.hazards.check_idle(call, Used::Fence(fence));
            call.find_mut(&mut state.fences, fence)?.signalled_by = None;
        }
        Ok(())
    })
}

pub extern "system" fn fence_status(device: Dispatch, fence: vk::Fence) -> vk::Result {
    fallible(device, "vkGetFenceStatus", |call, state| {
        if observe(call, state, fence)? { Ok(()) } else { Err(vk::Result::NOT_READY) }
    })
}

pub extern "system" fn wait_for_fences(
    device: Dispatch,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    timeout: u64,
) -> vk::Result {
    fallible(device, "vkWaitForFences", |call, state| {
        let needed = if all == vk::FALSE { 1 } else { count };
        state.wait_until(call, timeout, |state| {
            let mut signalled = 0;
            // SAFETY: Vulkan requires `count` fences.
            for &fence in unsafe { array(fences, count) } {
                signalled += u32::from(observe(call, state, fence)?);
            }
            Ok(signalled >= needed)
        })
    })
}
