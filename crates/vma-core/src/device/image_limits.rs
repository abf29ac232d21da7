//! The driver's limits for each sort of image.

use ash::vk;

use super::{Device, Group, ImageInfo};
use crate::error::{Error, Result, invalid};

impl Device {
    /// The limits for an image whose enumerations have been checked.
    #[inline]
    pub(super) fn image_limits(&self, info: &ImageInfo) -> Result<vk::ImageFormatProperties> {
        let ImageInfo { format, image_type, tiling, usage, flags, .. } = *info;
        self.0.image_limits.get_or_ask(info.sort(), || {
            self.check_functions(Group::Images)?;
            // RADV approves any format with this flag, and then crashes on one that it lacks.
            if flags.contains(vk::ImageCreateFlags::EXTENDED_USAGE)
                && matches!(tiling, vk::ImageTiling::OPTIMAL | vk::ImageTiling::LINEAR)
                && self.check_functions(Group::Transfers).is_ok()
                && self.format_features(info).is_empty()
            {
                let format = info.format_name();
                return Err(invalid!("this device has no {tiling:?} images of format {format}"));
            }
            let (instance, physical) = (self.instance(), self.physical_device());
            // SAFETY: the physical device belongs to the instance.
            let limits = unsafe {
                instance.get_physical_device_image_format_properties(
                    physical, format, image_type, tiling, usage, flags,
                )
            };
            limits.map_err(|result| match result {
                vk::Result::ERROR_FORMAT_NOT_SUPPORTED => invalid!(
                    "this device has no {tiling:?} images of format {} with usage {usage:?}",
                    info.format_name()
                ),
                _ => Error::driver("vkGetPhysicalDeviceImageFormatProperties", result),
            })
        })
    }
}
