//! How far the device has come with the caller's own submissions.

use ash::vk;

use super::Device;
use crate::error::{Called, Result};

impl Device {
    pub(crate) fn has_signalled(&self, fence: vk::Fence) -> Result<bool> {
        // SAFETY: the module's rule.
        unsafe { self.raw().get_fence_status(fence) }.called("vkGetFenceStatus")
    }

    fn timeline_query(&self) -> Result<vk::PFN_vkGetSemaphoreCounterValue> {
        let missing = || Self::missing("Vulkan 1.2 or VK_KHR_timeline_semaphore", "a timeline");
        self.0.calls.semaphore_value.ok_or_else(missing)
    }

    pub(crate) fn check_timelines(&self) -> Result<()> {
        self.timeline_query().map(drop)
    }

    pub(crate) fn timeline_value(&self, semaphore: vk::Semaphore) -> Result<u64> {
        let (query, mut value) = (self.timeline_query()?, 0);
        // SAFETY: the module's rule.
        let result = unsafe { query(self.raw().handle(), semaphore, &mut value) };
        result.result_with_success(value).called("vkGetSemaphoreCounterValue")
    }

    /// Lets the work on our queue finish, if we have one. After a failure nothing is left to try.
    pub(crate) fn drain_queue(&self) {
        if let Some((queue, _)) = self.queue() {
            let _turn = self.0.queue_lock.lock();
            // SAFETY: the queue is locked, and the caller keeps off it meanwhile.
            let _ = unsafe { self.raw().queue_wait_idle(queue) };
        }
    }
}
