//! `VK_EXT_host_image_copy`: which images the host can fill at no cost to the device, and the calls.

use ash::vk::{self, ImageCreateFlags as Flags, ImageLayout as Layout, ImageUsageFlags as Usage};

use super::entry_points::HostCopyCalls;
use super::{Device, ImageInfo};
use crate::error::{Called, Result};

impl ImageInfo {
    /// Whether it is a colour texture of which the driver's queries can be told everything. An
    /// attachment is none: an imageless framebuffer must be given its exact usage.
    fn is_plain_texture(&self) -> bool {
        let usages = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED | Usage::STORAGE;
        let flags = Flags::CUBE_COMPATIBLE | Flags::MUTABLE_FORMAT;
        (usages | Usage::HOST_TRANSFER_EXT).contains(self.usage)
            && flags.contains(self.flags)
            && self.tiling == vk::ImageTiling::OPTIMAL
            && self.samples == vk::SampleCountFlags::TYPE_1
            && self.initial_layout == Layout::UNDEFINED
            && self.aspects() == vk::ImageAspectFlags::COLOR
            && !self.is_ycbcr()
            && self.chain.is_empty()
            && self.view_formats.is_empty()
            && self.handle_types.is_empty()
    }

    fn is_within(&self, limits: &vk::ImageFormatProperties) -> bool {
        let (extent, most) = (self.extent, limits.max_extent);
        extent.width <= most.width
            && extent.height <= most.height
            && extent.depth <= most.depth
            && self.mip_levels <= limits.max_mip_levels
            && self.array_layers <= limits.max_array_layers
    }
}

impl Device {
    fn host_copy_calls(&self) -> Result<HostCopyCalls> {
        let missing = || Self::missing("VK_EXT_host_image_copy", "the host's copy to an image");
        self.0.calls.host_copy.ok_or_else(missing)
    }

    /// A checked image with the usage for the host's copies, if the host can fill it in `layout`
    /// and the driver says that the device is no slower for it.
    pub(crate) fn for_host_copy(&self, info: &ImageInfo, layout: Layout) -> Option<ImageInfo> {
        let calls = self.0.calls.host_copy.filter(|_| info.is_plain_texture())?;
        let asked = vk::PhysicalDeviceImageFormatInfo2::default()
            .format(info.format)
            .ty(info.image_type)
            .tiling(info.tiling)
            .usage(info.usage | Usage::HOST_TRANSFER_EXT)
            .flags(info.flags);
        let mut features = vk::FormatProperties3::default();
        let mut speed = vk::HostImageCopyDevicePerformanceQueryEXT::default();
        let mut of_format = vk::FormatProperties2::default().push_next(&mut features);
        let mut of_image = vk::ImageFormatProperties2::default().push_next(&mut speed);
        // SAFETY: the image has been checked, and the extension brings the chained structures.
        unsafe {
            (calls.format_properties)(self.physical_device(), info.format, &mut of_format);
            (calls.image_properties)(self.physical_device(), &asked, &mut of_image)
                .result()
                .ok()?;
        }
        let can_copy = vk::FormatFeatureFlags2::HOST_IMAGE_TRANSFER_EXT;
        let suits = info.is_within(&of_image.image_format_properties)
            && features.optimal_tiling_features.contains(can_copy)
            && speed.optimal_device_access != vk::FALSE
            && self.host_can_write_in(layout);
        suits.then(|| ImageInfo { hidden_usage: Usage::HOST_TRANSFER_EXT, ..info.clone() })
    }

    fn host_can_write_in(&self, layout: Layout) -> bool {
        let Some(properties2) = self.0.calls.properties2 else { return false };
        // Vulkan has about half as many layouts.
        let mut layouts = [Layout::UNDEFINED; 64];
        let mut listed =
            vk::PhysicalDeviceHostImageCopyPropertiesEXT::default().copy_dst_layouts(&mut layouts);
        let mut all = vk::PhysicalDeviceProperties2::default().push_next(&mut listed);
        // SAFETY: the device has the extension, and the array has the stated length.
        unsafe { properties2(self.physical_device(), &mut all) };
        layouts.contains(&layout)
    }

    /// Puts a new, bound image from `for_host_copy` in the layout that was given there.
    pub(crate) fn transition_on_host(
        &self,
        (image, layout): (vk::Image, Layout),
        whole: vk::ImageSubresourceRange,
    ) -> Result<()> {
        let calls = self.host_copy_calls()?;
        let info = vk::HostImageLayoutTransitionInfoEXT::default()
            .image(image)
            .new_layout(layout)
            .subresource_range(whole);
        // SAFETY: the image has the usage, nothing uses it yet, and the driver lists the layout.
        let result = unsafe { (calls.transition)(self.raw().handle(), 1, &info) };
        result.result().called("vkTransitionImageLayoutEXT")
    }

    /// Writes a region of an image that has had `transition_on_host`.
    ///
    /// # Safety
    ///
    /// The region lies in the image, and `texels` points to all its bytes, packed tightly.
    pub(crate) unsafe fn copy_on_host(
        &self,
        (image, layout): (vk::Image, Layout),
        region: vk::BufferImageCopy,
        texels: *const u8,
    ) -> Result<()> {
        let calls = self.host_copy_calls()?;
        let regions = [vk::MemoryToImageCopyEXT::default()
            .host_pointer(texels.cast())
            .image_subresource(region.image_subresource)
            .image_offset(region.image_offset)
            .image_extent(region.image_extent)];
        let info = vk::CopyMemoryToImageInfoEXT::default()
            .dst_image(image)
            .dst_image_layout(layout)
            .regions(&regions);
        // SAFETY: the caller's promise.
        let result = unsafe { (calls.copy)(self.raw().handle(), &info) };
        result.result().called("vkCopyMemoryToImageEXT")
    }
}
