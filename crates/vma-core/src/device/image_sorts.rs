//! What is known of each sort of image, such as the driver's limits: found out once, and then read
//! without a lock.

use std::sync::OnceLock;

use ash::vk;

use super::ImageInfo;
use crate::error::Result;

/// A program uses some dozens of sorts. One that finds no slot is asked for each time.
const SLOTS: usize = 256;
const PROBES: usize = 16;

/// The format, type, tiling, usage and flags.
type Sort = [u32; 5];

/// A value for each sort of image.
pub(super) struct BySort<T>(Box<[OnceLock<(Sort, T)>; SLOTS]>);

impl<T: Copy> BySort<T> {
    pub fn new() -> Self {
        Self(Box::new([const { OnceLock::new() }; SLOTS]))
    }

    #[inline(always)]
    fn slots(&self, sort: Sort) -> impl Iterator<Item = &OnceLock<(Sort, T)>> {
        let [format, image_type, tiling, usage, flags] = sort;
        let mixed = format ^ usage << 8 ^ image_type << 18 ^ tiling << 20 ^ flags << 21;
        let first = (mixed.wrapping_mul(0x9e37_79b1) >> (32 - SLOTS.ilog2())) as usize;
        (first..first + PROBES).map(|index| &self.0[index % SLOTS])
    }

    #[inline(always)]
    pub fn get(&self, sort: Sort) -> Option<&T> {
        let mut held = self.slots(sort).map_while(OnceLock::get);
        held.find(|entry| entry.0 == sort).map(|entry| &entry.1)
    }

    /// If another thread takes the slot first, a later call finds the next one.
    pub fn insert(&self, sort: Sort, value: T) {
        let slot = self.slots(sort).find(|slot| slot.get().is_none_or(|entry| entry.0 == sort));
        slot.into_iter().for_each(|slot| _ = slot.set((sort, value)));
    }

    pub fn get_or_ask(&self, sort: Sort, ask: impl FnOnce() -> Result<T>) -> Result<T> {
        self.get(sort)
            .map_or_else(|| ask().inspect(|&value| self.insert(sort, value)), |&value| Ok(value))
    }
}

impl ImageInfo {
    #[inline(always)]
    pub(super) fn sort(&self) -> Sort {
        let enums = [self.format.as_raw(), self.image_type.as_raw(), self.tiling.as_raw()];
        let [format, image_type, tiling] = enums.map(|number| number as u32);
        [format, image_type, tiling, self.usage.as_raw(), self.flags.as_raw()]
    }
}

/// The sizes at which a plain image is valid, given that one of its sort has been.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub width: u32,
    pub height: u32,
    pub levels: u32,
    pub layers: u32,
    /// In all the layers of its first level.
    pub texels: u64,
}

impl Envelope {
    #[inline(always)]
    pub fn holds(&self, info: &ImageInfo) -> bool {
        let vk::Extent3D { width, height, .. } = info.extent;
        let full_chain = (width | height | 1).ilog2() + 1;
        // Wrapping also rules out 0.
        let within = |count: u32, most| count.wrapping_sub(1) < most;
        within(width, self.width)
            & within(height, self.height)
            & within(info.mip_levels, self.levels.min(full_chain))
            & within(info.array_layers, self.layers)
            & ((u64::from(width) * u64::from(height)).saturating_mul(info.array_layers.into())
                <= self.texels)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sort_gets_its_own_limits_and_the_first_ones_are_asked_for_once() {
        let (cache, mut asked) = (BySort::new(), [0; 1000]);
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
