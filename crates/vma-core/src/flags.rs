//! The intent behind an allocation, with VMA's numeric values.

use crate::error::{Result, invalid};
use crate::metadata::{Request, Strategy};

/// What an allocation is for. Prefer the `Auto` values; the others come from VMA 1 and 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
#[non_exhaustive]
pub enum MemoryUsage {
    /// No intent: only the required and preferred properties count.
    Unknown = 0,
    /// Device-local where possible.
    GpuOnly = 1,
    /// Host-visible and coherent.
    CpuOnly = 2,
    /// Host-visible, and device-local where possible.
    CpuToGpu = 3,
    /// Host-visible, and cached where possible.
    GpuToCpu = 4,
    /// Not device-local where possible.
    CpuCopy = 5,
    /// Lazily allocated, for transient attachments. Always dedicated.
    GpuLazilyAllocated = 6,
    /// Chosen from the resource's usage and the `HOST_ACCESS` flags.
    #[default]
    Auto = 7,
    /// As `Auto`, leaning to device memory.
    AutoPreferDevice = 8,
    /// As `Auto`, leaning to host memory.
    AutoPreferHost = 9,
}

impl MemoryUsage {
    pub(crate) const ALL: [Self; 10] = [
        Self::Unknown,
        Self::GpuOnly,
        Self::CpuOnly,
        Self::CpuToGpu,
        Self::GpuToCpu,
        Self::CpuCopy,
        Self::GpuLazilyAllocated,
        Self::Auto,
        Self::AutoPreferDevice,
        Self::AutoPreferHost,
    ];

    /// The usage with this numeric value.
    pub fn from_raw(value: u32) -> Option<Self> {
        Self::ALL.get(value as usize).copied()
    }

    #[inline(always)]
    pub(crate) fn is_auto(self) -> bool {
        self as u8 >= Self::Auto as u8
    }
}

bitflags::bitflags! {
    /// How to allocate.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct AllocationFlags: u32 {
        /// Give the allocation a `VkDeviceMemory` of its own.
        const DEDICATED_MEMORY = 0x1;
        /// Use existing blocks only.
        const NEVER_ALLOCATE = 0x2;
        /// Keep the memory mapped, if it is host-visible.
        const MAPPED = 0x4;
        /// The allocation may be evicted once it has gone untouched for long enough.
        const CAN_BECOME_LOST = 0x8;
        /// Evict other allocations if there is no other room. They stay lost even if the driver
        /// then fails to map or bind the new one.
        const CAN_MAKE_OTHER_LOST = 0x10;
        /// Allocate from the upper stack of a linear block.
        const UPPER_ADDRESS = 0x40;
        /// Create the resource and its memory, but leave binding to the caller.
        const DONT_BIND = 0x80;
        /// Fail rather than take new memory beyond the heap's budget.
        const WITHIN_BUDGET = 0x100;
        /// Other resources will be bound to the same memory.
        const CAN_ALIAS = 0x200;
        /// The host will only write, in order.
        const HOST_ACCESS_SEQUENTIAL_WRITE = 0x400;
        /// The host will read or write in any order.
        const HOST_ACCESS_RANDOM = 0x800;
        /// Memory that is not host-visible will do, if it is faster for the device.
        const HOST_ACCESS_ALLOW_TRANSFER_INSTEAD = 0x1000;
        /// Look harder for the smallest free range that fits.
        const STRATEGY_MIN_MEMORY = 0x1_0000;
        /// Take a free range that is certain to fit.
        const STRATEGY_MIN_TIME = 0x2_0000;
        /// Take the lowest free range that fits.
        const STRATEGY_MIN_OFFSET = 0x4_0000;
    }
}

impl AllocationFlags {
    pub(crate) const PLACEMENT: Self = Self::UPPER_ADDRESS
        .union(Self::STRATEGY_MIN_MEMORY)
        .union(Self::STRATEGY_MIN_TIME)
        .union(Self::STRATEGY_MIN_OFFSET);
    pub(crate) const HOST_ACCESS: Self =
        Self::HOST_ACCESS_SEQUENTIAL_WRITE.union(Self::HOST_ACCESS_RANDOM);

    /// A request with those of the flags that concern placement.
    #[inline(always)]
    pub(crate) fn apply(self, request: Request) -> Result<Request> {
        if !self.intersects(Self::PLACEMENT) {
            return Ok(request);
        }
        let strategy = match (self & Self::PLACEMENT) - Self::UPPER_ADDRESS {
            Self::STRATEGY_MIN_MEMORY => Strategy::MinMemory,
            Self::STRATEGY_MIN_TIME => Strategy::MinTime,
            Self::STRATEGY_MIN_OFFSET => Strategy::MinOffset,
            none if none.is_empty() => Strategy::Balanced,
            _ => return Err(invalid!("give at most one STRATEGY flag")),
        };
        Ok(Request { strategy, upper: self.contains(Self::UPPER_ADDRESS), ..request })
    }
}
