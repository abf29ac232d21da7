//! The driver's limits for each sort of image, asked for once and then read without a lock.

use std::sync::OnceLock;

use ash::vk;

use super::{Device, ImageInfo};
use crate::error::{Error, Result, invalid};

/// A program uses some dozens of sorts. One that finds no slot is asked for each time.
const SLOTS: usize = 256;
const PROBES: usize = 16;

/// The format, type, tiling, usage and flags.
type Sort = [u32; 5];

pub(super) struct ImageLimits(Box<[OnceLock<(Sort, vk::ImageFormatProperties)>]>);

impl ImageLimits {
    pub fn new() -> Self {
        Self((0..SLOTS).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    fn get_or_ask(
        &self,
        sort: Sort,
        ask: impl FnOnce() -> Result<vk::ImageFormatProperties>,
    ) -> Result<vk::ImageFormatProperties> {
        let mix = |hash: u32, part: &u32| (hash ^ hash >> 15 ^ part).wrapping_mul(0x9e37_79b1);
        let hash = sort.iter().fold(0, mix);
        let first = (hash >> (32 - SLOTS.ilog2())) as usize;
        for slot in (first..first + PROBES).map(|index| &self.0[index % SLOTS]) {
            match slot.get() {
                Some(&(held, limits)) if held == sort => return Ok(limits),
                Some(_) => {}
                // If another thread takes the slot first, a later call finds the next one.
                None => return ask().inspect(|&limits| _ = slot.set((sort, limits))),
            }
        }
        ask()
    }
}

impl Device {
    /// The limits for an image whose enumerations have been checked.
    #[inline]
    pub(super) fn image_limits(&self, info: &ImageInfo) -> Result<vk::ImageFormatProperties> {
        let ImageInfo { format, image_type, tiling, usage, flags, .. } = *info;
        let [a, b, c] = [format.as_raw(), image_type.as_raw(), tiling.as_raw()].map(|n| n as u32);
        self.0.image_limits.get_or_ask([a, b, c, usage.as_raw(), flags.as_raw()], || {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sort_gets_its_own_limits_and_the_first_ones_are_asked_for_once() {
        let (cache, mut asked) = (ImageLimits::new(), [0; 1000]);
        for number in (0..1000).chain(0..1000) {
            let mut sort = [0; 5];
            sort[number as usize % 5] = number;
            let limits = cache.get_or_ask(sort, || {
                asked[number as usize] += 1;
                Ok(vk::ImageFormatProperties::default().max_mip_levels(number))
            });
            assert_eq!(limits.unwrap().max_mip_levels, number);
        }
        assert_eq!((&asked[..100], asked[999]), (&[1; 100][..], 2));
    }
}
