//! Drivers that have only part of Vulkan, such as MoltenVK, say which part through
//! `VK_KHR_portability_subset`. Two of its features bear on creating an image.

use ash::vk;

use super::ImageInfo;
use crate::error::{Result, require};

/// What a device of our own lacks. A whole implementation lacks nothing, and on a borrowed device
/// the caller keeps to what it enabled.
#[derive(Clone, Copy, Default)]
pub(super) struct Gaps {
    layered_views_of_volumes: bool,
    multisampled_arrays: bool,
}

impl Gaps {
    pub fn left_by(features: &[&str]) -> Self {
        Self {
            layered_views_of_volumes: !features.contains(&"imageView2DOn3DImage"),
            multisampled_arrays: !features.contains(&"multisampleArrayImage"),
        }
    }

    pub fn check_image(self, info: &ImageInfo) -> Result<()> {
        require!(
            !self.layered_views_of_volumes
                || !info.flags.contains(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE),
            "2D_ARRAY_COMPATIBLE needs imageView2DOn3DImage, which this device's portability \
             subset lacks"
        );
        require!(
            !self.multisampled_arrays
                || info.samples == vk::SampleCountFlags::TYPE_1
                || info.array_layers == 1,
            "a multisampled image of several layers needs multisampleArrayImage, which this \
             device's portability subset lacks"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests;
