//! Host allocation callbacks: each object takes one real allocation, and gives it back.

use ash::prelude::VkResult;
use ash::vk;

use crate::driver::Call;

pub type Callbacks<'a> = Option<&'a vk::AllocationCallbacks<'a>>;

/// What an object got from the callbacks it was created with. Addresses are plain numbers here.
#[derive(Default)]
pub struct HostAllocation {
    user_data: Option<usize>,
    block: usize,
}

impl HostAllocation {
    pub fn new(call: &Call, callbacks: Callbacks) -> VkResult<Self> {
        let Some(callbacks) = callbacks else {
            return Ok(Self { user_data: None, block: 0 });
        };
        let (Some(allocate), Some(_)) = (callbacks.pfn_allocation, callbacks.pfn_free) else {
            call.violate("the allocation callbacks lack pfnAllocation or pfnFree");
            return Err(crate::driver::REFUSED);
        };
        // SAFETY: Vulkan lets a driver use the callbacks during the call that was given them.
        let block =
            unsafe { allocate(callbacks.p_user_data, 64, 8, vk::SystemAllocationScope::OBJECT) };
        if block.is_null() {
            return Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY);
        }
        Ok(Self { user_data: Some(callbacks.p_user_data as usize), block: block as usize })
    }

    pub fn free(self, call: &Call, callbacks: Callbacks) {
        let agree = callbacks.map(|callbacks| callbacks.p_user_data as usize) == self.user_data;
        if check!(call, agree, "the allocation callbacks differ from those given at creation")
            && let Some(callbacks) = callbacks
            && let Some(free) = callbacks.pfn_free
        {
            // SAFETY: the block came from these callbacks, and `self` is consumed.
            unsafe { free(callbacks.p_user_data, self.block as *mut _) };
        }
    }
}
