//! The options and the chain of a request, made valid for its device and pool.

use std::ffi::c_void;
use std::ptr;

use vma_core::ash::vk::{self, MemoryPropertyFlags as Property};
use vma_core::{Algorithm, AllocationFlags as Flags, AllocationOptions, Device, MemoryUsage};

use super::operation::{Ask, Form};
use super::setup::{MEMORY_TYPE, Setup};

const HOST_ACCESS: Flags = Flags::HOST_ACCESS_RANDOM.union(Flags::HOST_ACCESS_SEQUENTIAL_WRITE);
const MAY_STAGE: Flags = Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD;
pub const OPAQUE_FD: vk::ExternalMemoryHandleTypeFlags =
    vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD;

fn has(device: &Device, extension: &str) -> bool {
    device.extensions().iter().any(|name| name == extension)
}

pub fn can_export(device: &Device) -> bool {
    cfg!(unix) && has(device, "VK_KHR_external_memory_fd")
}

/// A `pNext` chain for `VkMemoryAllocateInfo`.
pub struct Chain {
    flags: vk::MemoryAllocateFlagsInfo<'static>,
    dedicated: vk::MemoryDedicatedAllocateInfo<'static>,
    export: vk::ExportMemoryAllocateInfo<'static>,
    priority: vk::MemoryPriorityAllocateInfoEXT<'static>,
    pub head: *const c_void,
}

impl Chain {
    /// The links whose bits are set and that the device knows, if any. They stay where they are
    /// until the vector, which has one element, is dropped.
    pub fn new(device: &Device, bits: u8) -> Vec<Self> {
        let is_1_1 = vk::api_version_minor(device.api_version()) >= 1;
        if bits == 0 {
            return Vec::new();
        }
        let mut home = vec![Self {
            flags: Default::default(),
            dedicated: Default::default(),
            export: vk::ExportMemoryAllocateInfo::default().handle_types(OPAQUE_FD),
            priority: vk::MemoryPriorityAllocateInfoEXT::default().priority(0.25),
            head: ptr::null(),
        }];
        let chain = &mut home[0];
        macro_rules! link {
            ($link:ident, $bit:literal, $is_known:expr) => {
                if bits & $bit != 0 && $is_known {
                    chain.$link.p_next = chain.head;
                    chain.head = (&raw const chain.$link).cast();
                }
            };
        }
        link!(flags, 1, is_1_1);
        link!(dedicated, 2, is_1_1);
        link!(export, 4, can_export(device));
        link!(priority, 8, has(device, "VK_EXT_memory_priority"));
        home.retain(|chain| !chain.head.is_null());
        home
    }
}

/// What a request asks for beside its size and alignment.
pub struct Wishes {
    pub options: AllocationOptions<'static>,
    #[cfg_attr(not(unix), allow(dead_code))]
    pub imports: bool,
    pub needs_own_memory: bool,
    /// Whether a buffer is to have a device address, and to be shared between queue families.
    pub is_addressed: bool,
    pub is_concurrent: bool,
    /// What `options` points to.
    _chain: Vec<Chain>,
}

impl Wishes {
    /// `pool_has_chain` leaves the request without one, since it may not have both.
    pub fn new(ask: &Ask, device: &Device, setup: &Setup, pool_has_chain: bool) -> Self {
        let has_upper = setup.algorithm() == Algorithm::Linear && setup.max_blocks() == Some(1);
        let mut options = AllocationOptions::default()
            .memory_usage(MemoryUsage::Unknown)
            .memory_type_bits(1 << MEMORY_TYPE);
        let (mut flags, mut access, mut links) = (ask.flags(has_upper), Flags::empty(), 0);
        let (mut imports, mut is_addressed, mut is_concurrent) = (false, false, false);
        flags.set(Flags::MAPPED, ask.is_mapped);
        flags.set(Flags::CAN_BECOME_LOST, setup.evicts && ask.can_be_lost);
        flags.set(Flags::CAN_MAKE_OTHER_LOST, setup.evicts && ask.evicts);
        for twist in ask.twists.into_iter().filter_map(|twist| twist.checked_sub(216)) {
            match twist {
                0 => options.required |= Property::HOST_VISIBLE,
                1 => options.required |= Property::DEVICE_LOCAL,
                2 => options.preferred |= Property::HOST_CACHED | Property::LAZILY_ALLOCATED,
                3 => options.min_alignment = 128,
                4 => (options.priority, options.movable) = (Some(1.0), Some(true)),
                5 => options.name = Some("named"),
                6 => (options.user_data, options.movable) = (7, Some(false)),
                7 if can_export(device) => options.export = OPAQUE_FD,
                8 => imports = can_export(device) && setup.pool.is_none() && ask.form == Form::Bare,
                9..13 if !pool_has_chain => links |= 1 << (twist - 9),
                7 | 9..13 => {}
                13 => flags |= Flags::DEDICATED_MEMORY,
                14 | 15 => flags |= Flags::NEVER_ALLOCATE,
                16 | 17 => flags |= Flags::WITHIN_BUDGET,
                18 | 19 => flags |= Flags::DONT_BIND,
                20 | 21 => flags |= Flags::CAN_ALIAS,
                22 => access = Flags::HOST_ACCESS_RANDOM,
                23 => access = Flags::HOST_ACCESS_SEQUENTIAL_WRITE,
                24 => access = Flags::HOST_ACCESS_RANDOM | MAY_STAGE,
                25 => access = Flags::HOST_ACCESS_SEQUENTIAL_WRITE | MAY_STAGE,
                26 => is_addressed = has(device, "VK_KHR_buffer_device_address"),
                27 => is_concurrent = true,
                28.. => {
                    let usage = MemoryUsage::from_raw(u32::from(twist) - 28);
                    options.memory_usage = usage.unwrap_or_default();
                }
            }
        }
        let chain = Chain::new(device, links);
        if let Some(chain) = chain.first() {
            // SAFETY: it is valid on this device, and lives beside the options.
            options = unsafe { options.next(chain.head) };
        }
        let needs_own_memory = flags.contains(Flags::DEDICATED_MEMORY)
            || imports
            || !options.export.is_empty()
            || !chain.is_empty()
            || options.memory_usage == MemoryUsage::GpuLazilyAllocated && setup.pool.is_none();
        if needs_own_memory {
            flags -= Flags::NEVER_ALLOCATE | Flags::CAN_BECOME_LOST | Flags::UPPER_ADDRESS;
        }
        options.flags = flags | access;
        let mut wishes =
            Self { options, imports, needs_own_memory, is_addressed, is_concurrent, _chain: chain };
        if !wishes.may_map(setup) {
            wishes.options.flags -= Flags::MAPPED;
        }
        wishes
    }

    fn is_automatic(&self) -> bool {
        self.options.memory_usage as u8 >= MemoryUsage::Auto as u8
    }

    pub fn may_map(&self, setup: &Setup) -> bool {
        setup.pool.is_some() || !self.is_automatic() || self.options.flags.intersects(HOST_ACCESS)
    }

    /// The properties without which a default pool will not do.
    pub fn required(&self) -> Property {
        let flags = self.options.flags;
        let is_accessed = flags.intersects(HOST_ACCESS) && !flags.contains(MAY_STAGE);
        self.options.required
            | match self.options.memory_usage {
                MemoryUsage::CpuOnly => Property::HOST_VISIBLE | Property::HOST_COHERENT,
                MemoryUsage::CpuToGpu | MemoryUsage::GpuToCpu => Property::HOST_VISIBLE,
                MemoryUsage::GpuLazilyAllocated => Property::LAZILY_ALLOCATED,
                _ if self.is_automatic() && is_accessed => Property::HOST_VISIBLE,
                _ => Property::empty(),
            }
    }
}
