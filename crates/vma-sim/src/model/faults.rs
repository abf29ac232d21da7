//! Fault injection: which calls can fail, and which of them should fail next.

use ash::vk;

use crate::Error;

const FALLIBLE: &[&str] = &[
    "vkAllocateMemory",
    "vkMapMemory",
    "vkFlushMappedMemoryRanges",
    "vkInvalidateMappedMemoryRanges",
    "vkCreateBuffer",
    "vkCreateImage",
    "vkBindBufferMemory",
    "vkBindBufferMemory2",
    "vkBindBufferMemory2KHR",
    "vkBindImageMemory",
    "vkBindImageMemory2",
    "vkBindImageMemory2KHR",
    "vkGetMemoryFdKHR",
    "vkGetMemoryHostPointerPropertiesEXT",
    "vkGetMemoryWin32HandleKHR",
    "vkGetPhysicalDeviceImageFormatProperties",
    "vkGetPhysicalDeviceImageFormatProperties2",
    "vkGetPhysicalDeviceImageFormatProperties2KHR",
    "vkCreateCommandPool",
    "vkResetCommandPool",
    "vkAllocateCommandBuffers",
    "vkBeginCommandBuffer",
    "vkEndCommandBuffer",
    "vkResetCommandBuffer",
    "vkCreateFence",
    "vkResetFences",
    "vkGetFenceStatus",
    "vkWaitForFences",
    "vkCreateSemaphore",
    "vkGetSemaphoreCounterValue",
    "vkGetSemaphoreCounterValueKHR",
    "vkSignalSemaphore",
    "vkSignalSemaphoreKHR",
    "vkWaitSemaphores",
    "vkWaitSemaphoresKHR",
    "vkQueueSubmit",
    "vkQueueWaitIdle",
    "vkDeviceWaitIdle",
    "vkTransitionImageLayoutEXT",
    "vkCopyMemoryToImageEXT",
];

struct Rule {
    /// Empty for any call.
    call: &'static str,
    after: u64,
    times: u64,
    result: vk::Result,
}

#[derive(Default)]
pub struct Faults {
    rules: Vec<Rule>,
    pub fallible_calls: u64,
    pub injected: u64,
}

impl Faults {
    pub fn add(
        &mut self,
        call: &str,
        after: u64,
        times: u64,
        result: vk::Result,
    ) -> Result<(), Error> {
        let call = match FALLIBLE.iter().find(|name| **name == call) {
            Some(name) => name,
            None if call == "*" => "",
            None => {
                let known = FALLIBLE.join(", ");
                return Err(Error::Argument(format!(
                    "{call:?} is not a call that can fail; choose \"*\" or one of {known}"
                )));
            }
        };
        if result.as_raw() >= 0 {
            return Err(Error::Argument(format!(
                "result {} is not an error: Vulkan's error codes are negative",
                result.as_raw()
            )));
        }
        if times > 0 {
            self.rules.push(Rule { call, after, times, result });
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.rules.clear();
    }

    /// Counts one fallible call against every rule that covers it. The oldest due rule decides.
    pub fn next(&mut self, call: &str) -> Result<(), vk::Result> {
        self.fallible_calls += 1;
        let mut failure = None;
        // By prefix, so that a rule also covers the call's 2 and 2KHR variants.
        for rule in self.rules.iter_mut().filter(|rule| call.starts_with(rule.call)) {
            if rule.after > 0 {
                rule.after -= 1;
            } else if failure.is_none() {
                rule.times -= 1;
                failure = Some(rule.result);
            }
        }
        self.rules.retain(|rule| rule.times > 0);
        self.injected += u64::from(failure.is_some());
        failure.map_or(Ok(()), Err)
    }
}
