//! Structures of features, laid out by the registry's table, since ash does not know them all.

use ash::vk;

use super::registry::Structure;

/// More than any structure has.
const MOST_FEATURES: usize = 64;

/// With its own `kind` it is `VkPhysicalDeviceFeatures2`, or any structure that extends that.
#[repr(C)]
pub(super) struct FeatureLink {
    kind: vk::StructureType,
    next: *mut FeatureLink,
    pub values: [vk::Bool32; MOST_FEATURES],
}

impl FeatureLink {
    pub fn new(kind: vk::StructureType) -> Self {
        Self { kind, next: std::ptr::null_mut(), values: [vk::FALSE; MOST_FEATURES] }
    }

    /// Whether these are the features of Vulkan 1.0, which need no chain.
    pub fn is_base(kind: vk::StructureType) -> bool {
        kind == vk::StructureType::PHYSICAL_DEVICE_FEATURES_2
    }

    /// What a device supports of a structure.
    ///
    /// # Safety
    ///
    /// The device is the instance's. Unless the structure is the base, it has that and Vulkan 1.1.
    pub unsafe fn query(
        instance: &ash::Instance,
        device: vk::PhysicalDevice,
        structure: &Structure,
    ) -> Self {
        let mut link = Self::new(structure.kind);
        // SAFETY: the caller's promise, and the link has room for any structure.
        unsafe {
            if Self::is_base(link.kind) {
                let query = instance.fp_v1_0().get_physical_device_features;
                query(device, link.values.as_mut_ptr().cast());
            } else {
                let p_next = (&raw mut link).cast();
                let mut all = vk::PhysicalDeviceFeatures2 { p_next, ..Default::default() };
                instance.get_physical_device_features2(device, &mut all);
            }
        }
        link
    }
}

/// The features to enable.
#[derive(Default)]
pub(super) struct FeatureChain(Vec<FeatureLink>);

impl FeatureChain {
    pub fn enable(&mut self, kind: vk::StructureType, index: usize) {
        let place = self.0.iter().position(|link| link.kind == kind).unwrap_or_else(|| {
            self.0.push(FeatureLink::new(kind));
            self.0.len() - 1
        });
        self.0[place].values[index] = vk::TRUE;
    }

    /// A create-info that points into this.
    pub fn create_info(&mut self) -> vk::DeviceCreateInfo<'_> {
        let mut info = vk::DeviceCreateInfo::default();
        for link in &mut self.0 {
            if FeatureLink::is_base(link.kind) {
                info.p_enabled_features = link.values.as_ptr().cast();
            } else {
                link.next = info.p_next.cast_mut().cast();
                info.p_next = std::ptr::from_mut(link).cast();
            }
        }
        info
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::registry::{feature_names, places_of};

    #[test]
    fn a_link_has_room_for_every_feature() {
        assert!(feature_names().flat_map(places_of).all(|(_, index)| index < MOST_FEATURES));
    }

    #[test]
    fn the_table_puts_a_feature_where_ash_does() {
        type Known = vk::PhysicalDeviceVulkan12Features<'static>;
        let (structure, index) = places_of("timelineSemaphore").next().unwrap();
        assert_eq!(structure.kind, Known::default().s_type);
        assert_eq!(
            std::mem::offset_of!(FeatureLink, values) + 4 * index,
            std::mem::offset_of!(Known, timeline_semaphore)
        );
    }
}
