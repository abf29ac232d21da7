//! Buffers and images: what the driver keeps of them, their creation and their destruction.

pub mod binding;
pub mod geometry;
pub mod host_copy;
pub mod linear;
pub mod neighbours;
pub mod requirements;
mod rules;
pub mod scramble;

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ash::prelude::VkResult;
use ash::vk::{self, BufferUsageFlags as Usage, Handle};

use crate::commands::hazards::Used;
use crate::commands::ownership::Owners;
use crate::driver::arguments::{Chain, Out, array};
use crate::driver::callbacks::{Callbacks, HostAllocation};
use crate::driver::{Call, Dispatch, Driver, REFUSED, State, fallible, infallible};
use crate::resources::geometry::Geometry;
pub use crate::resources::requirements::{Needs, Wishes};

/// What the driver was told about a live buffer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BufferInfo {
    /// The size in bytes, as created.
    pub size: u64,
    /// The usage: from `VkBufferUsageFlags2CreateInfo` if that was chained.
    pub usage: u64,
    /// The queue families that share it; empty if it is exclusive.
    pub queue_families: Vec<u32>,
    /// The memory and offset that it is bound to.
    pub binding: Option<(vk::DeviceMemory, u64)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ResourceId {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

impl From<vk::Buffer> for ResourceId {
    fn from(buffer: vk::Buffer) -> Self {
        Self::Buffer(buffer)
    }
}

impl From<vk::Image> for ResourceId {
    fn from(image: vk::Image) -> Self {
        Self::Image(image)
    }
}

impl fmt::Debug for ResourceId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Buffer(buffer) => write!(f, "buffer {buffer:?}"),
            Self::Image(image) => write!(f, "image {image:?}"),
        }
    }
}

impl ResourceId {
    pub fn live_count(self, driver: &Driver) -> &AtomicU64 {
        match self {
            Self::Buffer(_) => &driver.counters.buffers,
            Self::Image(_) => &driver.counters.images,
        }
    }
}

fn buffer_usage(info: &vk::BufferCreateInfo) -> u64 {
    // SAFETY: Vulkan requires a valid chain.
    let wide = unsafe { Chain::new(info.p_next) }.get::<vk::BufferUsageFlags2CreateInfoKHR>();
    wide.map_or(info.usage.as_raw().into(), |link| link.usage.as_raw())
}

pub struct Image {
    pub geometry: Geometry,
    pub optimal: bool,
    /// Whether a copy has written to it.
    pub is_written: bool,
    initial_layout: vk::ImageLayout,
    /// By plane, level and layer; absent while still in the initial layout.
    pub layouts: HashMap<(usize, u32, u32), vk::ImageLayout>,
}

impl Image {
    pub fn layout(&self, subresource: (usize, u32, u32)) -> vk::ImageLayout {
        self.layouts.get(&subresource).copied().unwrap_or(self.initial_layout)
    }
}

/// What the allocator has declared of a resource's memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Alone,
    Alias,
    /// A buffer that lies over other resources, to copy their bytes.
    Temporary,
}

pub struct Resource {
    /// For an image, the size is that of its texels and the usage holds image bits.
    pub info: BufferInfo,
    pub image: Option<Image>,
    pub needs: Needs,
    pub handle_types: vk::ExternalMemoryHandleTypeFlags,
    /// The create flags of a buffer or of an image.
    pub flags: u32,
    pub sharing: Sharing,
    pub owners: Owners,
    host_allocation: HostAllocation,
}

impl Resource {
    pub fn is_protected(&self) -> bool {
        let bit = match self.image {
            Some(_) => vk::ImageCreateFlags::PROTECTED.as_raw(),
            None => vk::BufferCreateFlags::PROTECTED.as_raw(),
        };
        self.flags & bit != 0
    }

    /// Whether it is for structures that only their own commands can move.
    pub fn is_opaque_buffer(&self) -> bool {
        let opaque = Usage::ACCELERATION_STRUCTURE_STORAGE_KHR | Usage::MICROMAP_STORAGE_EXT;
        self.image.is_none() && self.info.usage & u64::from(opaque.as_raw()) != 0
    }

    pub fn has_device_address(&self) -> bool {
        self.image.is_none()
            && self.info.usage & u64::from(Usage::SHADER_DEVICE_ADDRESS.as_raw()) != 0
    }
}

/// # Safety
/// For concurrent sharing, `first` points at `count` indexes.
unsafe fn queue_families(
    call: &Call,
    mode: vk::SharingMode,
    first: *const u32,
    count: u32,
) -> Vec<u32> {
    if mode != vk::SharingMode::CONCURRENT {
        return Vec::new();
    }
    // SAFETY: the caller's promise.
    let families = unsafe { array(first, count) };
    rules::check_families(call, families);
    families.to_vec()
}

fn add<H: Handle + Copy + Into<ResourceId>>(
    call: &Call,
    state: &mut State,
    resource: Resource,
) -> H {
    let handle: H = state.new_handle();
    handle.into().live_count(call.driver).fetch_add(1, Relaxed);
    state.resources.insert(handle.into(), resource);
    handle
}

fn checked_buffer(call: &Call, info: &vk::BufferCreateInfo) -> VkResult<Needs> {
    // SAFETY: Vulkan requires a valid chain.
    rules::check_buffer(call, info, unsafe { Chain::new(info.p_next) }, buffer_usage(info));
    require!(call, info.size > 0, "the size is 0");
    let (size, most) = (info.size, call.driver.profile.max_buffer_size());
    if size > most {
        // Without maintenance4 the caller has no way to know the limit.
        let known = call.driver.reports(3, "VK_KHR_maintenance4");
        check!(call, !known, "{size} bytes is over maxBufferSize ({most})");
        return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    }
    Needs::of_buffer(&call.driver.profile, info)
}

fn checked_image(call: &Call, info: &vk::ImageCreateInfo) -> VkResult<(Geometry, Needs)> {
    // SAFETY: Vulkan requires a valid chain.
    rules::check_image(call, info, unsafe { Chain::new(info.p_next) });
    let geometry = Geometry::new(info).map_err(|problem| {
        call.violate(problem);
        REFUSED
    })?;
    let needs = Needs::of_image(&call.driver.profile, info, geometry.size())?;
    Ok((geometry, needs))
}

pub extern "system" fn create_buffer(
    device: Dispatch,
    info: &vk::BufferCreateInfo,
    callbacks: Callbacks,
    out: Out<vk::Buffer>,
) -> vk::Result {
    let out = out.write(vk::Buffer::null());
    fallible(device, "vkCreateBuffer", |call, state| {
        let needs = checked_buffer(call, info)?;
        // SAFETY: Vulkan requires a valid chain and list of families.
        let (external, queue_families) = unsafe {
            (
                Chain::new(info.p_next).get::<vk::ExternalMemoryBufferCreateInfo>(),
                queue_families(
                    call,
                    info.sharing_mode,
                    info.p_queue_family_indices,
                    info.queue_family_index_count,
                ),
            )
        };
        let buffer = Resource {
            info: BufferInfo {
                size: info.size,
                usage: buffer_usage(info),
                queue_families,
                binding: None,
            },
            image: None,
            needs,
            handle_types: external.map(|link| link.handle_types).unwrap_or_default(),
            flags: info.flags.as_raw(),
            sharing: Sharing::Alone,
            owners: Owners::default(),
            host_allocation: HostAllocation::new(call, callbacks)?,
        };
        *out = add(call, state, buffer);
        Ok(())
    })
}

pub extern "system" fn create_image(
    device: Dispatch,
    info: &vk::ImageCreateInfo,
    callbacks: Callbacks,
    out: Out<vk::Image>,
) -> vk::Result {
    let out = out.write(vk::Image::null());
    fallible(device, "vkCreateImage", |call, state| {
        let (geometry, needs) = checked_image(call, info)?;
        // SAFETY: Vulkan requires a valid chain and list of families.
        let (external, queue_families) = unsafe {
            (
                Chain::new(info.p_next).get::<vk::ExternalMemoryImageCreateInfo>(),
                queue_families(
                    call,
                    info.sharing_mode,
                    info.p_queue_family_indices,
                    info.queue_family_index_count,
                ),
            )
        };
        let image = Resource {
            info: BufferInfo {
                size: geometry.size(),
                usage: info.usage.as_raw().into(),
                queue_families,
                binding: None,
            },
            image: Some(Image {
                geometry,
                optimal: info.tiling != vk::ImageTiling::LINEAR,
                is_written: false,
                initial_layout: info.initial_layout,
                layouts: HashMap::new(),
            }),
            needs,
            handle_types: external.map(|link| link.handle_types).unwrap_or_default(),
            flags: info.flags.as_raw(),
            sharing: Sharing::Alone,
            owners: Owners::default(),
            host_allocation: HostAllocation::new(call, callbacks)?,
        };
        *out = add(call, state, image);
        Ok(())
    })
}

fn destroy(
    device: Dispatch,
    name: &'static str,
    handle: impl Handle + Copy + Into<ResourceId>,
    callbacks: Callbacks,
) {
    infallible(device, name, |call, state| {
        if handle.is_null() {
            return Ok(());
        }
        let id = handle.into();
        let resource = call.remove(&mut state.resources, id)?;
        state.hazards.check_idle(call, Used::Resource(id));
        if let Some((memory, offset)) = resource.info.binding
            && let Some(memory) = state.memories.get_mut(&memory)
        {
            memory.neighbours.remove(call, id, offset);
        }
        id.live_count(call.driver).fetch_sub(1, Relaxed);
        resource.host_allocation.free(call, callbacks);
        Ok(())
    });
}

pub extern "system" fn destroy_buffer(device: Dispatch, buffer: vk::Buffer, callbacks: Callbacks) {
    destroy(device, "vkDestroyBuffer", buffer, callbacks);
}

pub extern "system" fn destroy_image(device: Dispatch, image: vk::Image, callbacks: Callbacks) {
    destroy(device, "vkDestroyImage", image, callbacks);
}
