//! What the queue family that runs a copy is able and allowed to copy.

use ash::vk::{self, QueueFlags};

use super::{Device, ImageInfo, Shape};

/// Graphics and compute families can copy whether or not they say so.
const COPYING: QueueFlags = QueueFlags::from_raw(
    QueueFlags::GRAPHICS.as_raw() | QueueFlags::COMPUTE.as_raw() | QueueFlags::TRANSFER.as_raw(),
);

/// The families on which a copy may come to run. It must be valid on each.
#[derive(Debug, Default)]
pub(crate) struct Families(Vec<(u32, QueueFlags)>);

impl Families {
    /// Whether there is nothing to copy with.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn indexes(&self) -> Vec<u32> {
        self.0.iter().map(|&(index, _)| index).collect()
    }

    /// False for a concurrent resource whose list leaves one of them out. Who owns an exclusive
    /// one is the caller's to arrange.
    pub fn may_access(&self, shape: &Shape) -> bool {
        let sharers = match shape {
            Shape::Buffer(info) => &info.queue_families,
            Shape::Image(info) => &info.queue_families,
        };
        sharers.is_empty() || self.0.iter().all(|(family, _)| sharers.contains(family))
    }

    pub fn all_have(&self, ability: QueueFlags) -> bool {
        self.0.iter().all(|(_, flags)| flags.intersects(ability))
    }

    /// Multisampled depth and stencil need graphics. A family's transfer granularity never stands
    /// in the way, since every family can copy whole mip levels.
    pub fn can_copy(&self, image: &ImageInfo) -> bool {
        image.samples == vk::SampleCountFlags::TYPE_1
            || image.aspects() == vk::ImageAspectFlags::COLOR
            || self.all_have(QueueFlags::GRAPHICS)
    }
}

impl Device {
    /// Every family that can copy: a caller's command buffer does not say which it is from.
    pub(crate) fn copying_families(&self) -> Families {
        let all = (0..).zip(self.0.queue_families.iter().map(|family| family.queue_flags));
        Families(all.filter(|(_, flags)| flags.intersects(COPYING)).collect())
    }

    /// Whether `vkCmdFillBuffer` may be used. No families stand for one that is not known.
    pub(crate) fn can_fill(&self, families: &Families) -> bool {
        vk::api_version_minor(self.api_version()) >= 1
            || !families.is_empty() && families.all_have(QueueFlags::GRAPHICS | QueueFlags::COMPUTE)
    }

    /// The `minImageTransferGranularity` of the device's own queue.
    pub(crate) fn transfer_granularity(&self) -> Option<[u32; 3]> {
        let steps = self.0.queue_families[self.queue()?.1 as usize].min_image_transfer_granularity;
        Some([steps.width, steps.height, steps.depth])
    }

    /// The family of the device's own queue, if it has one that can copy.
    pub(crate) fn own_family(&self) -> Families {
        let mut families = self.copying_families();
        families.0.retain(|&(family, _)| self.queue().is_some_and(|(_, own)| own == family));
        families
    }
}
