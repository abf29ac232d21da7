//! The rules of create-infos that do not keep the driver from making the resource.

use ash::vk::{
    self, BufferCreateFlags as Create, BufferUsageFlags as Usage, ImageUsageFlags as ImageUsage,
};

use super::host_copy;
use crate::driver::Call;
use crate::driver::arguments::Chain;

const TILE_MEMORY: u64 = 1 << 27;
/// The usages that have no bit in `VkBufferUsageFlagBits`, though they would fit in one.
const ONLY_IN_FLAGS_2: u32 = 1 << 29 | 1 << 31;

fn check_protection(call: &Call, is_protected: bool) {
    let allowed = !is_protected || call.driver.profile.has_protected_memory();
    check!(
        call,
        allowed,
        "PROTECTED needs the protectedMemory feature, and no memory type is protected"
    );
}

pub fn check_buffer(call: &Call, info: &vk::BufferCreateInfo, chain: Chain, usage: u64) {
    call.check_chain(chain);
    check!(call, usage != 0, "the usage is 0");
    check_protection(call, info.flags.contains(Create::PROTECTED));
    check!(
        call,
        info.usage.as_raw() & ONLY_IN_FLAGS_2 == 0
            || chain.get::<vk::BufferUsageFlags2CreateInfoKHR>().is_some(),
        "usage {usage:#x} needs VkBufferUsageFlags2CreateInfo (None-09499)"
    );
    if usage & TILE_MEMORY != 0 {
        let allowed = Usage::UNIFORM_TEXEL_BUFFER
            | Usage::STORAGE_TEXEL_BUFFER
            | Usage::UNIFORM_BUFFER
            | Usage::STORAGE_BUFFER
            | Usage::SHADER_DEVICE_ADDRESS;
        let others = usage & !(TILE_MEMORY | u64::from(allowed.as_raw()));
        check!(call, others == 0, "TILE_MEMORY cannot go with usage {others:#x} (usage-10764)");
        let flags = info.flags;
        check!(call, flags.is_empty(), "TILE_MEMORY cannot go with flags {flags:?} (usage-10763)");
    }
}

pub fn check_image(call: &Call, info: &vk::ImageCreateInfo, chain: Chain) {
    call.check_chain(chain);
    check!(call, !info.usage.is_empty(), "the usage is 0");
    check!(
        call,
        !info.usage.contains(ImageUsage::HOST_TRANSFER_EXT)
            || call.driver.supports(4, host_copy::EXTENSION),
        "HOST_TRANSFER usage needs {}",
        host_copy::EXTENSION
    );
    check_protection(call, info.flags.contains(vk::ImageCreateFlags::PROTECTED));
    let (layout, is_linear) = (info.initial_layout, info.tiling == vk::ImageTiling::LINEAR);
    if layout == vk::ImageLayout::PREINITIALIZED {
        check!(call, is_linear, "PREINITIALIZED needs linear tiling (initialLayout-12478)");
        let external = chain.get::<vk::ExternalMemoryImageCreateInfo>();
        let is_private = external.is_none_or(|link| link.handle_types.is_empty());
        check!(
            call,
            is_private,
            "an image for external memory cannot be PREINITIALIZED (pNext-01443)"
        );
    } else {
        check!(
            call,
            layout == vk::ImageLayout::UNDEFINED,
            "an image cannot start in layout {layout:?}"
        );
    }
    if info.usage.contains(ImageUsage::TRANSIENT_ATTACHMENT) {
        let rest = info.usage & !ImageUsage::TRANSIENT_ATTACHMENT;
        let attachments = ImageUsage::COLOR_ATTACHMENT
            | ImageUsage::DEPTH_STENCIL_ATTACHMENT
            | ImageUsage::INPUT_ATTACHMENT;
        check!(
            call,
            !rest.is_empty() && attachments.contains(rest),
            "a transient image needs an attachment usage and no other (usage-00963, usage-00966)"
        );
    }
    check!(
        call,
        info.samples == vk::SampleCountFlags::TYPE_1
            || (info.mip_levels == 1
                && !is_linear
                && !info.flags.contains(vk::ImageCreateFlags::CUBE_COMPATIBLE)),
        "a multisampled image cannot be linear, a cube or mipmapped (samples-02257)"
    );
}

pub fn check_families(call: &Call, families: &[u32]) {
    check!(call, families.len() > 1, "concurrent sharing needs at least two queue families");
    // A profile that lists no families says nothing of how many its GPU has.
    let count = call.driver.profile.queue_families.as_ref().map_or(usize::MAX, Vec::len);
    let is_valid = |(index, family): (usize, &u32)| {
        (*family as usize) < count && !families[..index].contains(family)
    };
    check!(
        call,
        families.iter().enumerate().all(is_valid),
        "queue families {families:?} repeat or do not exist"
    );
}
