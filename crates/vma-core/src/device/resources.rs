//! Buffers and images, handled alike: creating, querying, binding and destroying.

use ash::vk;

use super::checks::TILE_MEMORY;
use super::image_checks::ZERO_INITIALIZED;
use super::{BufferInfo, Chain, Device, ImageInfo};
use crate::error::{Called, Result, require};
use crate::metadata::ResourceKind;

/// `VK_MEMORY_ALLOCATE_ZERO_INITIALIZE_BIT_EXT`.
pub(super) const ZERO_INITIALIZE: vk::MemoryAllocateFlags = vk::MemoryAllocateFlags::from_raw(0x8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Handle {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

impl Handle {
    pub fn as_raw(self) -> u64 {
        match self {
            Self::Buffer(buffer) => vk::Handle::as_raw(buffer),
            Self::Image(image) => vk::Handle::as_raw(image),
        }
    }

    /// As `vk::Buffer` or `vk::Image`, whichever it is known to be.
    pub fn typed<H: vk::Handle>(self) -> H {
        H::from_raw(self.as_raw())
    }
}

/// What a buffer's and an image's descriptions have in common. Code that is generic over this
/// neither copies the description nor asks which it is.
pub(crate) trait Description {
    fn shape(&self) -> Shape;

    /// Overwrites a shape with this. With nothing left to drop in the old one, the new one is built
    /// in place instead of being copied there.
    #[inline(always)]
    fn store(&self, shape: &mut Shape) {
        if shape.has_lists() {
            shape.drop_lists();
        }
        std::mem::forget(std::mem::replace(shape, self.shape()));
    }

    fn kind(&self) -> ResourceKind;

    /// Whether the device does more with it than copy: both sorts have the transfer bits lowest.
    fn is_used_by_device(&self) -> bool;

    /// The allocate flags that its memory must have, and that an ordinary block lacks.
    fn memory_flags(&self) -> vk::MemoryAllocateFlags;

    fn check(&self, device: &Device) -> Result<()>;

    /// Creates the resource, which must have passed `check`.
    fn create(&self, device: &Device) -> Result<Handle>;
}

fn captured(is_captured: bool) -> vk::MemoryAllocateFlags {
    use vk::MemoryAllocateFlags as Memory;
    if is_captured {
        Memory::DEVICE_ADDRESS | Memory::DEVICE_ADDRESS_CAPTURE_REPLAY
    } else {
        Memory::empty()
    }
}

#[inline(always)]
pub(super) fn image_kind(tiling: vk::ImageTiling) -> ResourceKind {
    match tiling {
        vk::ImageTiling::OPTIMAL => ResourceKind::ImageOptimal,
        vk::ImageTiling::LINEAR => ResourceKind::ImageLinear,
        _ => ResourceKind::Unknown,
    }
}

impl Description for BufferInfo {
    #[inline(always)]
    fn shape(&self) -> Shape {
        Shape::Buffer(Self { queue_families: copy(&self.queue_families), ..*self })
    }

    #[inline(always)]
    fn kind(&self) -> ResourceKind {
        ResourceKind::Buffer
    }

    #[inline(always)]
    fn is_used_by_device(&self) -> bool {
        self.usage.as_raw() & !0x3 != 0
    }

    #[inline(always)]
    fn memory_flags(&self) -> vk::MemoryAllocateFlags {
        use vk::BufferCreateFlags as Flags;
        captured(self.flags.intersects(
            Flags::DEVICE_ADDRESS_CAPTURE_REPLAY | Flags::DESCRIPTOR_BUFFER_CAPTURE_REPLAY_EXT,
        ))
    }

    #[inline(always)]
    fn check(&self, device: &Device) -> Result<()> {
        device.check_buffer(self)
    }

    /// It also gets the transfer usages where it might need staging.
    #[inline(always)]
    fn create(&self, device: &Device) -> Result<Handle> {
        // SAFETY: `info` has been checked, and what it points to is alive.
        let create = |info: &vk::BufferCreateInfo| unsafe {
            device.raw().create_buffer(info, device.callbacks())
        };
        device.with_buffer_info(self, create).called("vkCreateBuffer").map(Handle::Buffer)
    }
}

impl Description for ImageInfo {
    #[inline(always)]
    fn shape(&self) -> Shape {
        let (queue_families, view_formats) = (copy(&self.queue_families), copy(&self.view_formats));
        Shape::Image(Self { queue_families, view_formats, ..*self })
    }

    #[inline(always)]
    fn kind(&self) -> ResourceKind {
        image_kind(self.tiling)
    }

    #[inline(always)]
    fn is_used_by_device(&self) -> bool {
        self.any_usage().as_raw() & !0x3 != 0
    }

    #[inline(always)]
    fn memory_flags(&self) -> vk::MemoryAllocateFlags {
        let flags = captured(
            self.flags.contains(vk::ImageCreateFlags::DESCRIPTOR_BUFFER_CAPTURE_REPLAY_EXT),
        );
        if self.initial_layout == ZERO_INITIALIZED { flags | ZERO_INITIALIZE } else { flags }
    }

    #[inline(always)]
    fn check(&self, device: &Device) -> Result<()> {
        device.check_image(self)
    }

    #[inline(always)]
    fn create(&self, device: &Device) -> Result<Handle> {
        // SAFETY: `info` has been checked, and what it points to is alive.
        let create = |info: &vk::ImageCreateInfo| unsafe {
            device.raw().create_image(info, device.callbacks())
        };
        self.with_raw(create).called("vkCreateImage").map(Handle::Image)
    }
}

/// These lists are nearly always empty, and cloning does not look.
#[inline(always)]
fn copy<T: Copy>(list: &[T]) -> Vec<T> {
    if list.is_empty() { Vec::new() } else { list.to_vec() }
}

#[derive(Clone, Debug)]
pub(crate) enum Shape {
    Buffer(BufferInfo),
    Image(ImageInfo),
}

impl Shape {
    #[inline(always)]
    fn has_lists(&self) -> bool {
        match self {
            Self::Buffer(info) => info.queue_families.capacity() > 0,
            Self::Image(info) => info.queue_families.capacity() | info.view_formats.capacity() > 0,
        }
    }

    #[cold]
    fn drop_lists(&mut self) {
        *self = Self::Buffer(BufferInfo::default());
    }

    pub fn description(&self) -> &dyn Description {
        match self {
            Self::Buffer(info) => info,
            Self::Image(info) => info,
        }
    }

    pub fn kind(&self) -> ResourceKind {
        self.description().kind()
    }

    pub fn usage(&self) -> u64 {
        match self {
            Self::Buffer(info) => info.usage.as_raw(),
            Self::Image(info) => info.usage.as_raw().into(),
        }
    }

    pub fn is_used_by_device(&self) -> bool {
        self.description().is_used_by_device()
    }

    pub fn memory_flags(&self) -> vk::MemoryAllocateFlags {
        self.description().memory_flags()
    }

    pub fn is_addressed(&self) -> bool {
        let usage = vk::BufferUsageFlags2KHR::SHADER_DEVICE_ADDRESS;
        matches!(self, Self::Buffer(info) if info.usage.contains(usage))
    }

    /// Refuses to be an alias in memory that was allocated with these flags.
    pub fn check_memory(&self, flags: vk::MemoryAllocateFlags) -> Result<()> {
        let captured = vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
        require!(
            flags.contains(self.memory_flags() & captured),
            "a CAPTURE_REPLAY resource needs memory with that flag; allocate it with a \
             VkMemoryAllocateFlagsInfo as `next`"
        );
        Ok(())
    }

    /// False when it was made with a chain that may be gone by now.
    pub fn can_recreate(&self) -> bool {
        match self {
            Self::Buffer(info) => info.chain.is_empty(),
            Self::Image(info) => info.chain.is_empty(),
        }
    }

    pub fn add_handle_types(&mut self, types: vk::ExternalMemoryHandleTypeFlags) {
        match self {
            Self::Buffer(info) => info.handle_types |= types,
            Self::Image(info) => info.handle_types |= types,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Dedication {
    #[default]
    Indifferent,
    Preferred,
    Required,
}

/// What the driver asks for a resource.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    pub memory: vk::MemoryRequirements,
    pub dedication: Dedication,
}

impl Needs {
    #[inline(always)]
    pub(super) fn new(
        memory: vk::MemoryRequirements,
        dedicated: &vk::MemoryDedicatedRequirements,
    ) -> Self {
        let dedication =
            match (dedicated.requires_dedicated_allocation, dedicated.prefers_dedicated_allocation)
            {
                (vk::FALSE, vk::FALSE) => Dedication::Indifferent,
                (vk::FALSE, _) => Dedication::Preferred,
                _ => Dedication::Required,
            };
        Self { memory, dedication }
    }
}

impl Device {
    pub(crate) fn check(&self, shape: &Shape) -> Result<()> {
        shape.description().check(self)
    }

    /// Creates a resource whose shape has passed `check`.
    pub(crate) fn create(&self, shape: &Shape) -> Result<Handle> {
        shape.description().create(self)
    }

    /// Whether a buffer made from `info` can be copied to and from.
    #[inline(always)]
    pub(crate) fn can_stage(&self, info: &BufferInfo) -> bool {
        // Tile memory, and for all we know a chain, may forbid the transfer usages.
        let may_add = info.chain.is_empty() && info.usage.as_raw() & TILE_MEMORY == 0;
        self.queue().is_some() && may_add || info.usage.as_raw() & 0x3 == 0x3
    }

    #[inline(always)]
    pub(super) fn with_buffer_info<R>(
        &self,
        info: &BufferInfo,
        call: impl FnOnce(&vk::BufferCreateInfo) -> R,
    ) -> R {
        use vk::BufferUsageFlags2KHR as Usage;
        let transfer = if self.can_stage(info) {
            Usage::TRANSFER_SRC | Usage::TRANSFER_DST
        } else {
            Usage::empty()
        };
        info.with_raw(transfer, call)
    }

    #[inline(always)]
    pub(crate) fn destroy(&self, handle: Handle) {
        // SAFETY: the module's rule.
        unsafe {
            match handle {
                Handle::Buffer(buffer) => self.raw().destroy_buffer(buffer, self.callbacks()),
                Handle::Image(image) => self.raw().destroy_image(image, self.callbacks()),
            }
        }
    }

    #[inline(always)]
    pub(crate) fn needs(&self, handle: Handle) -> Needs {
        let (device, calls) = (self.raw(), &self.0.calls);
        let mut dedicated = vk::MemoryDedicatedRequirements::default();
        let mut all =
            vk::MemoryRequirements2 { p_next: (&raw mut dedicated).cast(), ..Default::default() };
        // SAFETY: the module's rule; the second forms exist only with dedicated allocation.
        unsafe {
            match (handle, calls.buffer_requirements2, calls.image_requirements2) {
                (Handle::Buffer(buffer), Some(query), _) => {
                    let info = vk::BufferMemoryRequirementsInfo2::default().buffer(buffer);
                    query(device.handle(), &info, &mut all);
                }
                (Handle::Image(image), _, Some(query)) => {
                    let info = vk::ImageMemoryRequirementsInfo2::default().image(image);
                    query(device.handle(), &info, &mut all);
                }
                (Handle::Buffer(buffer), ..) => {
                    all.memory_requirements = device.get_buffer_memory_requirements(buffer);
                }
                (Handle::Image(image), ..) => {
                    all.memory_requirements = device.get_image_memory_requirements(image);
                }
            }
        }
        Needs::new(all.memory_requirements, &dedicated)
    }

    /// Binds an unbound resource at a place that meets its needs.
    #[inline(always)]
    pub(crate) fn bind(
        &self,
        handle: Handle,
        memory: vk::DeviceMemory,
        offset: u64,
        chain: Chain,
    ) -> Result<()> {
        let (device, calls, p_next) = (self.raw(), &self.0.calls, chain.as_ptr());
        // SAFETY: the module's rule, and the promise made with the chain.
        unsafe {
            match (handle, calls.bind_buffer2, calls.bind_image2) {
                (Handle::Buffer(buffer), ..) if chain.is_empty() => {
                    device.bind_buffer_memory(buffer, memory, offset).called("vkBindBufferMemory")
                }
                (Handle::Image(image), ..) if chain.is_empty() => {
                    device.bind_image_memory(image, memory, offset).called("vkBindImageMemory")
                }
                (Handle::Buffer(buffer), Some(bind), _) => {
                    let info = vk::BindBufferMemoryInfo { p_next, buffer, ..Default::default() };
                    let info = info.memory(memory).memory_offset(offset);
                    bind(device.handle(), 1, &info).result().called("vkBindBufferMemory2")
                }
                (Handle::Image(image), _, Some(bind)) => {
                    let info = vk::BindImageMemoryInfo { p_next, image, ..Default::default() };
                    let info = info.memory(memory).memory_offset(offset);
                    bind(device.handle(), 1, &info).result().called("vkBindImageMemory2")
                }
                _ => Err(Self::missing("VK_KHR_bind_memory2", "binding with a pNext chain")),
            }
        }
    }

    /// The layout of a part that a linear image has.
    pub(crate) fn subresource_layout(
        &self,
        image: vk::Image,
        part: vk::ImageSubresource,
    ) -> vk::SubresourceLayout {
        // SAFETY: the module's rule.
        unsafe { self.raw().get_image_subresource_layout(image, part) }
    }

    /// The address of a bound buffer that has the usage for one.
    pub(crate) fn buffer_address(&self, buffer: vk::Buffer) -> Result<u64> {
        let query = self.0.calls.buffer_address;
        let query =
            query.ok_or_else(|| Self::missing("VK_KHR_buffer_device_address", "an address"))?;
        // SAFETY: the module's rule.
        Ok(unsafe {
            query(self.raw().handle(), &vk::BufferDeviceAddressInfo::default().buffer(buffer))
        })
    }
}
