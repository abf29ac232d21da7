//! Memory objects: allocation against the profile's limits, and release.

pub mod external;
pub mod mapping;
pub mod overlap;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, MemoryPropertyFlags as Flags};

use crate::commands::hazards::Used;
use crate::driver::arguments::{Chain, Out};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Call, Dispatch, State, fallible, infallible};
use crate::model::contents::Contents;
use crate::model::limits::{self, NoRoom};
use crate::resources::ResourceId;
use crate::resources::neighbours::Neighbours;
use crate::resources::scramble::Keys;

/// What the driver was told about a live memory object.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MemoryInfo {
    /// The size in bytes.
    pub size: u64,
    /// The index of its memory type.
    pub memory_type: u32,
    /// From `VkMemoryPriorityAllocateInfoEXT`, if that was chained.
    pub priority: Option<f32>,
    /// From `VkMemoryAllocateFlagsInfo`.
    pub allocate_flags: vk::MemoryAllocateFlags,
    /// Whether `VkMemoryDedicatedAllocateInfo` named a buffer or an image.
    pub dedicated: bool,
    /// From `VkExportMemoryAllocateInfo`.
    pub export_handle_types: vk::ExternalMemoryHandleTypeFlags,
    /// Whether it is mapped now.
    pub mapped: bool,
    /// The structures of its `pNext` chain, in order.
    pub chain: Vec<vk::StructureType>,
}

pub struct Memory {
    pub info: MemoryInfo,
    pub dedicated_to: Option<ResourceId>,
    pub imported_as: vk::ExternalMemoryHandleTypeFlags,
    pub contents: Contents,
    /// Meaningful while `info.mapped`.
    pub mapping: std::ops::Range<u64>,
    pub neighbours: Neighbours,
    pub keys: Keys,
    /// Whether `contents` has its bytes. It does not where a real driver keeps them from the host.
    pub is_reachable: bool,
    /// Whether an allocator keeps it, with one buffer on it, to stage through.
    pub is_staging: bool,
    host_allocation: HostAllocation,
}

impl Memory {
    pub fn new(info: MemoryInfo, contents: Contents) -> Self {
        Self {
            info,
            dedicated_to: None,
            imported_as: Default::default(),
            contents,
            mapping: 0..0,
            is_staging: false,
            neighbours: Neighbours::default(),
            keys: Keys::default(),
            is_reachable: true,
            host_allocation: HostAllocation::default(),
        }
    }
}

pub extern "system" fn allocate(
    device: Dispatch,
    request: &vk::MemoryAllocateInfo,
    callbacks: Callbacks,
    out: Out<vk::DeviceMemory>,
) -> vk::Result {
    let out = out.write(vk::DeviceMemory::null());
    // SAFETY: Vulkan requires a valid chain.
    let chain = unsafe { Chain::new(request.p_next) };
    fallible(device, "vkAllocateMemory", |call, state| {
        let size = request.allocation_size;
        call.check_chain(chain);
        let dedicated_to = dedicated_resource(call, state, chain, size)?;
        let info = admit(call, request, chain, dedicated_to.is_some())?;
        let memory_type = &call.driver.profile.types[info.memory_type as usize];

        let source = external::Source::new(call, state, chain, &info)?;
        let host_allocation = HostAllocation::new(call, callbacks)?;
        let imported_as = source.handle_type;
        let is_external = !(imported_as | info.export_handle_types).is_empty();
        let contents = Contents::new(source.adopt(), memory_type, is_external);
        let memory =
            Memory { dedicated_to, imported_as, host_allocation, ..Memory::new(info, contents) };
        call.driver.counters.reserve(memory_type.heap as usize, size);
        *out = state.new_handle();
        state.memories.insert(*out, memory);
        Ok(())
    })
}

/// Describes a request, if the profile has room for it.
pub fn admit(
    call: &Call,
    request: &vk::MemoryAllocateInfo,
    chain: Chain,
    dedicated: bool,
) -> VkResult<MemoryInfo> {
    let (index, types) = (request.memory_type_index, call.driver.profile.types.len());
    require!(call, (index as usize) < types, "there is no memory type {index}");
    require!(call, request.allocation_size > 0, "allocationSize is 0");
    let info = describe(call, request, chain, dedicated);
    check_room(call, &info).map(|()| info)
}

fn describe(
    call: &Call,
    request: &vk::MemoryAllocateInfo,
    chain: Chain,
    dedicated: bool,
) -> MemoryInfo {
    let priority = chain.get::<vk::MemoryPriorityAllocateInfoEXT>().map(|link| link.priority);
    if let Some(priority) = priority {
        check!(call, (0.0..=1.0).contains(&priority), "priority {priority} is outside 0 to 1");
    }
    let allocate_flags =
        chain.get::<vk::MemoryAllocateFlagsInfo>().map(|link| link.flags).unwrap_or_default();
    if allocate_flags.contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS) {
        let enabled = call.driver.has("VK_KHR_buffer_device_address");
        check!(call, enabled, "the DEVICE_ADDRESS flag needs VK_KHR_buffer_device_address");
    }
    let address = chain.get::<vk::MemoryOpaqueCaptureAddressAllocateInfo>();
    check!(
        call,
        address.is_none_or(|link| link.opaque_capture_address == 0)
            || allocate_flags.contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY),
        "an opaque capture address needs the DEVICE_ADDRESS_CAPTURE_REPLAY flag (opaqueCaptureAddress-03329)"
    );
    let export = chain.get::<vk::ExportMemoryAllocateInfo>();
    MemoryInfo {
        size: request.allocation_size,
        memory_type: request.memory_type_index,
        priority,
        allocate_flags,
        dedicated,
        export_handle_types: export.map(|link| link.handle_types).unwrap_or_default(),
        mapped: false,
        chain: chain.types().collect(),
    }
}

fn dedicated_resource(
    call: &Call,
    state: &State,
    chain: Chain,
    size: u64,
) -> VkResult<Option<ResourceId>> {
    let Some(link) = chain.get::<vk::MemoryDedicatedAllocateInfo>() else {
        return Ok(None);
    };
    require!(
        call,
        link.buffer.is_null() || link.image.is_null(),
        "dedicated to both a buffer and an image"
    );
    let id = match (link.buffer.is_null(), link.image.is_null()) {
        (false, _) => ResourceId::from(link.buffer),
        (_, false) => ResourceId::from(link.image),
        _ => return Ok(None),
    };
    let needed = call.find(&state.resources, id)?.needs.memory.size;
    check!(call, size == needed, "{size} bytes are dedicated to {id:?}, which needs {needed}");
    Ok(Some(id))
}

fn check_room(call: &Call, info: &MemoryInfo) -> VkResult<()> {
    let (profile, counters) = (&call.driver.profile, &call.driver.counters);
    let (size, index) = (info.size, info.memory_type);
    let memory_type = &profile.types[index as usize];
    if memory_type.has(Flags::DEVICE_COHERENT_AMD) {
        let enabled = call.driver.has("VK_AMD_device_coherent_memory");
        require!(call, enabled, "memory type {index} needs VK_AMD_device_coherent_memory");
    }
    let reported = call.driver.reports(1, "VK_KHR_maintenance3");
    let room = limits::check_room(profile, counters, (memory_type.heap as usize, size), reported);
    room.map_err(|NoRoom(result, rule)| {
        rule.into_iter().for_each(|rule| call.violate(rule));
        result
    })
}

pub extern "system" fn free(device: Dispatch, handle: vk::DeviceMemory, callbacks: Callbacks) {
    infallible(device, "vkFreeMemory", |call, state| {
        if handle.is_null() {
            return Ok(());
        }
        let memory = call.remove(&mut state.memories, handle)?;
        state.hazards.check_idle(call, Used::Memory(handle));
        if memory.info.mapped {
            call.driver.counters.unmap(memory.mapping.end - memory.mapping.start);
            state.lost_writes.extend(handle, memory.contents.unflushed(memory.mapping));
        }
        let heap = call.driver.profile.types[memory.info.memory_type as usize].heap;
        call.driver.counters.release(heap as usize, memory.info.size);
        memory.host_allocation.free(call, callbacks);
        Ok(())
    });
}
