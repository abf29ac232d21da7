//! What a device can do, worked out once, so that no call searches its extensions.

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes};

use super::entry_points::EntryPoints;
use super::{DeviceHandles, DeviceProperties};

/// The handle types that options can name, and the extension that each needs.
pub(super) const HANDLE_TYPES: [(HandleTypes, &str); 5] = [
    (HandleTypes::OPAQUE_FD, "VK_KHR_external_memory_fd"),
    (HandleTypes::OPAQUE_WIN32, "VK_KHR_external_memory_win32"),
    (HandleTypes::OPAQUE_WIN32_KMT, "VK_KHR_external_memory_win32"),
    (HandleTypes::HOST_ALLOCATION_EXT, "VK_EXT_external_memory_host"),
    (HandleTypes::DMA_BUF_EXT, "VK_EXT_external_memory_dma_buf"),
];

pub(super) struct Features {
    pub handle_types: HandleTypes,
    pub memory_priority: bool,
    pub device_address: bool,
    /// Whether it knows `VkBufferUsageFlags2CreateInfo`.
    pub wide_usage: bool,
    /// Whether concurrent sharing may name a single queue family.
    pub lone_family: bool,
    /// The device's limit or its largest heap, whichever is less.
    pub largest_buffer: u64,
    /// The greatest width and height of an attachment.
    pub largest_attachment: (u32, u32),
}

impl Features {
    pub fn new(
        handles: &DeviceHandles,
        calls: &EntryPoints,
        properties: &DeviceProperties,
        limits: &vk::PhysicalDeviceLimits,
    ) -> Self {
        let enabled = HANDLE_TYPES.iter().filter(|(_, extension)| handles.has(extension));
        let heap = properties.heaps.iter().map(|heap| heap.size).max().unwrap_or(0);
        let or_unlimited = |limit| if limit == 0 { u32::MAX } else { limit };
        Self {
            handle_types: enabled.fold(HandleTypes::empty(), |all, &(one, _)| all | one),
            memory_priority: handles.has("VK_EXT_memory_priority"),
            // A table need not list a function that allocating does not call.
            device_address: calls.buffer_address.is_some()
                || (handles.has("VK_KHR_buffer_device_address")
                    && !handles.entry_points.is_empty()),
            wide_usage: vk::api_version_minor(handles.api_version) >= 4
                || handles.has("VK_KHR_maintenance5")
                || handles.has("VK_KHR_extended_flags"),
            lone_family: handles.has("VK_KHR_maintenance11"),
            largest_buffer: heap.min(properties.limits.max_buffer_size),
            largest_attachment: (
                or_unlimited(limits.max_framebuffer_width),
                or_unlimited(limits.max_framebuffer_height),
            ),
        }
    }
}
