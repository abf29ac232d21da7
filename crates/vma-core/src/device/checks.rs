//! Refuses buffers that a driver need not survive being asked for, and has what images share.
//!
//! On a borrowed device, what is newer than we know passes: the caller may have enabled it.

use ash::vk::{self, BufferUsageFlags2KHR as Usage, ExternalMemoryHandleTypeFlags as HandleTypes};

use super::chain::unchangeable;
use super::resource_info::NARROW_USAGES;
use super::{BufferInfo, Device, Group};
use crate::error::{Result, out_of_memory, require};

/// Sparse binding, residency and aliasing: the same bits for buffers and images.
const SPARSE: u32 = 0x7;

/// The usages that need no feature, and those that `Device::open` enables.
const PLAIN_USAGES: u64 = 0x1ff;
const OWN_USAGES: u64 = PLAIN_USAGES | Usage::SHADER_DEVICE_ADDRESS.as_raw();
/// Every usage and flag that is registered.
const KNOWN_USAGES: u64 = 0x3_bffb_ffff;
const KNOWN_FLAGS: u32 = 0x7f;

/// `VK_BUFFER_USAGE_TILE_MEMORY_BIT_QCOM`.
pub(super) const TILE_MEMORY: u64 = 1 << 27;
/// Transfer, texel, uniform, storage and device address.
const SHADER_USAGES: u64 = 0x2_003f;
/// Those, and video decode source, video encode destination and descriptor heap.
const PROTECTED_USAGES: u64 = SHADER_USAGES | 1 << 13 | 1 << 15 | 1 << 28;

pub(super) fn check_not_sparse(flags: u32) -> Result<()> {
    require!(
        flags & SPARSE == 0,
        "a sparse resource has no single allocation: create it yourself and bind memory from \
         allocate_pages"
    );
    Ok(())
}

/// Refuses handle types that a structure in a chain's fixed part would have to declare.
pub(super) fn check_declared(declared: Option<HandleTypes>, needed: HandleTypes) -> Result<()> {
    match declared {
        Some(declared) if !declared.contains(needed) => {
            Err(unchangeable("external-memory structure", needed & !declared))
        }
        _ => Ok(()),
    }
}

impl BufferInfo {
    /// The rules that tie the usage, flags and chain to each other.
    fn check_combinations(&self) -> Result<()> {
        let (usage, flags, chain) = (self.usage.as_raw() & KNOWN_USAGES, self.flags, self.chain);
        require!(
            usage & TILE_MEMORY == 0
                || (usage & !(TILE_MEMORY | SHADER_USAGES) == 0
                    && flags.as_raw() & KNOWN_FLAGS == 0),
            "TILE_MEMORY goes with uniform, storage, texel, address and transfer usages and no \
             flags, not with usage {usage:#x} and flags {:#x}",
            flags.as_raw()
        );
        require!(
            !flags.contains(vk::BufferCreateFlags::PROTECTED) || usage & !PROTECTED_USAGES == 0,
            "a PROTECTED buffer cannot have the usage {:#x}",
            usage & !PROTECTED_USAGES
        );
        require!(
            !self.usage.contains(Usage::PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER_EXT)
                || self.usage.intersects(
                    Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT
                ),
            "PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER needs a resource or sampler descriptor usage"
        );
        chain.check()?;
        let address = chain.find::<vk::BufferOpaqueCaptureAddressCreateInfo>();
        let older = chain.find::<vk::BufferDeviceAddressCreateInfoEXT>();
        require!(
            flags.contains(vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY)
                || (address.is_none_or(|link| link.opaque_capture_address == 0)
                    && older.is_none_or(|link| link.device_address == 0)),
            "a buffer that asks for its address needs the flag DEVICE_ADDRESS_CAPTURE_REPLAY"
        );
        let external = chain.fixed_part().find::<vk::ExternalMemoryBufferCreateInfo>();
        check_declared(external.map(|link| link.handle_types), self.handle_types)
    }
}

impl Device {
    pub(super) fn check_families(&self, families: &[u32]) -> Result<()> {
        if !families.is_empty() {
            self.check_functions(Group::Families)?;
        }
        let repeats = (1..families.len()).any(|index| families[..index].contains(&families[index]));
        let count = self.0.queue_families.len() as u32;
        require!(
            (families.len() != 1 || self.0.features.lone_family)
                && !repeats
                && families.iter().all(|&family| family < count),
            "concurrent sharing needs two or more different queue families, of the device's \
             {count}, not {families:?}"
        );
        Ok(())
    }

    /// Refuses bits outside `enabled` on a device of our own. On a borrowed one they may belong to
    /// a feature that we were not told of.
    pub(super) fn check_bits(&self, what: &str, bits: u64, enabled: u64) -> Result<()> {
        require!(
            !self.is_own() || bits & !enabled == 0,
            "{what} {:#x} is unknown, or needs a feature that this device has not enabled; give \
             that to Device.open, or create the device yourself and use from_handles",
            bits & !enabled
        );
        Ok(())
    }

    #[inline]
    pub(super) fn check_buffer(&self, info: &BufferInfo) -> Result<()> {
        let usages = if self.0.features.device_address { OWN_USAGES } else { PLAIN_USAGES };
        // `&`, not `&&`: one branch for the lot. Wrapping also rules out a size of 0.
        let is_plain = (info.size.wrapping_sub(1) < self.0.features.largest_buffer)
            & !info.usage.is_empty()
            & (info.usage.as_raw() & !usages == 0)
            & info.flags.is_empty()
            & info.queue_families.is_empty()
            & info.chain.is_empty();
        if is_plain { Ok(()) } else { self.check_unusual_buffer(info) }
    }

    #[inline(never)]
    fn check_unusual_buffer(&self, info: &BufferInfo) -> Result<()> {
        let (size, most) = (info.size, self.0.features.largest_buffer);
        require!(size > 0, "a buffer's size must be at least 1");
        require!(!info.usage.is_empty(), "a buffer needs at least one usage bit");
        check_not_sparse(info.flags.as_raw())?;
        self.check_families(&info.queue_families)?;
        let wide = info.usage.as_raw() & !NARROW_USAGES;
        if wide != 0 && !self.0.features.wide_usage {
            return Err(Self::missing("VK_KHR_maintenance5", &format!("buffer usage {wide:#x}")));
        }
        if info.usage.contains(Usage::SHADER_DEVICE_ADDRESS) && !self.0.features.device_address {
            return Err(Self::missing(
                "VK_KHR_buffer_device_address",
                "SHADER_DEVICE_ADDRESS usage",
            ));
        }
        let unlocked = self.0.handles.enabled.bits;
        self.check_bits("buffer usage", info.usage.as_raw(), OWN_USAGES | unlocked.buffer_usage)?;
        self.check_bits("buffer flag", info.flags.as_raw().into(), unlocked.buffer_flags)?;
        info.check_combinations()?;
        if size > most {
            return Err(out_of_memory!(
                "a buffer of {size} bytes exceeds the {most} that this device allows; split it"
            ));
        }
        Ok(())
    }
}
