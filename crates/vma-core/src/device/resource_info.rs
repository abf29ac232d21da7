//! Descriptions of buffers and images that own their data, so that a resource can be made again.

use ash::vk::{self, StructureType};

use super::Chain;
use super::chain::Outgoing;
use crate::error::{Error, Result, require};
use crate::setters::setters;

/// The usages that `VkBufferCreateInfo::usage` can hold. Bits 29 and 31 are not among them.
pub(super) const NARROW_USAGES: u64 = 0x1fff_ffff;

/// The structures that an [`ImageInfo`] holds a copy of.
pub(super) const COPIED_IMAGE_LINKS: [StructureType; 2] = [
    StructureType::IMAGE_FORMAT_LIST_CREATE_INFO,
    StructureType::EXTERNAL_MEMORY_IMAGE_CREATE_INFO,
];

// These are newer than ash. Each has one member of 64 bits, which overrides or stands for one of 32.
const IMAGE_FLAGS_2: StructureType = StructureType::from_raw(1_000_668_001);
const IMAGE_USAGE_2: StructureType = StructureType::from_raw(1_000_668_002);
const STENCIL_USAGE_2: StructureType = StructureType::from_raw(1_000_668_005);

/// What [`create_buffer`](crate::Allocator::create_buffer) makes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BufferInfo {
    /// The size in bytes.
    pub size: u64,
    /// The usage. Bits 29 and up need Vulkan 1.4 or `VK_KHR_maintenance5`.
    pub usage: vk::BufferUsageFlags2KHR,
    /// The creation flags; none of the sparse ones.
    pub flags: vk::BufferCreateFlags,
    /// The queue families that share it concurrently; empty for exclusive use.
    pub queue_families: Vec<u32>,
    pub(crate) handle_types: vk::ExternalMemoryHandleTypeFlags,
    /// Set only when the caller's chain has structures that cannot be copied.
    pub(crate) chain: Chain,
}

/// What [`create_image`](crate::Allocator::create_image) makes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImageInfo {
    /// One, two or three dimensions.
    pub image_type: vk::ImageType,
    /// The size in texels.
    pub extent: vk::Extent3D,
    /// The format.
    pub format: vk::Format,
    /// The usage. [`defragment`](crate::Allocator::defragment) needs both transfer bits.
    pub usage: vk::ImageUsageFlags,
    /// The number of mip levels.
    pub mip_levels: u32,
    /// The number of array layers.
    pub array_layers: u32,
    /// The number of samples.
    pub samples: vk::SampleCountFlags,
    /// Optimal or linear.
    pub tiling: vk::ImageTiling,
    /// Undefined, or for a linear image in memory that is not external, preinitialized.
    pub initial_layout: vk::ImageLayout,
    /// The creation flags; neither `DISJOINT` nor the sparse ones.
    pub flags: vk::ImageCreateFlags,
    /// The queue families that share it concurrently; empty for exclusive use.
    pub queue_families: Vec<u32>,
    pub(super) view_formats: Vec<vk::Format>,
    /// Where the stencil aspect has a usage of its own. The chain that says so is kept.
    pub(super) stencil_usage: Option<vk::ImageUsageFlags>,
    /// What the allocator adds for its own ends on some devices, and so does not report.
    pub(super) hidden_usage: vk::ImageUsageFlags,
    pub(crate) handle_types: vk::ExternalMemoryHandleTypeFlags,
    pub(crate) chain: Chain,
}

/// # Safety
///
/// `first` must be null or point to `count` values.
unsafe fn copy_array<T: Copy>(first: *const T, count: u32) -> Vec<T> {
    // Even an empty slice needs an aligned address.
    if first.is_null() || count == 0 {
        return Vec::new();
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(first, count as usize) }.to_vec()
}

/// Vulkan ignores the list, which may then dangle, unless sharing is concurrent.
fn families_used(mode: vk::SharingMode, count: u32) -> u32 {
    if mode == vk::SharingMode::CONCURRENT { count } else { 0 }
}

fn sharing_mode(families: &[u32]) -> vk::SharingMode {
    if families.is_empty() { vk::SharingMode::EXCLUSIVE } else { vk::SharingMode::CONCURRENT }
}

impl BufferInfo {
    /// An exclusive buffer.
    pub fn new(size: u64, usage: vk::BufferUsageFlags) -> Self {
        let usage = vk::BufferUsageFlags2KHR::from_raw(usage.as_raw().into());
        Self { size, usage, ..Self::default() }
    }

    setters! { usage: vk::BufferUsageFlags2KHR, flags: vk::BufferCreateFlags, queue_families: Vec<u32> }

    /// Sets [`usage`](#structfield.usage) from the flags of Vulkan 1.0.
    #[must_use]
    pub fn usage_flags(self, usage: vk::BufferUsageFlags) -> Self {
        self.usage(vk::BufferUsageFlags2KHR::from_raw(usage.as_raw().into()))
    }

    /// Copies a create-info. A chain with anything but external-memory and usage structures is
    /// passed on as it is, and then defragmentation leaves the buffer where it is.
    ///
    /// # Safety
    ///
    /// `info`'s pointers must be valid, and its chain must stay so until the last call that is
    /// given the result has returned.
    pub unsafe fn from_raw(info: &vk::BufferCreateInfo) -> Self {
        let count = families_used(info.sharing_mode, info.queue_family_index_count);
        // SAFETY: the caller's promise.
        let (chain, queue_families) =
            unsafe { (Chain::new(info.p_next), copy_array(info.p_queue_family_indices, count)) };
        let mut copy =
            Self::new(info.size, info.usage).flags(info.flags).queue_families(queue_families);
        if let Some(wide) = chain.find::<vk::BufferUsageFlags2CreateInfoKHR>() {
            copy.usage = wide.usage;
        }
        if let Some(external) = chain.find::<vk::ExternalMemoryBufferCreateInfo>() {
            copy.handle_types = external.handle_types;
        }
        // An invalid chain is kept too, for the call that is given it to refuse.
        if chain.check().is_err()
            || !chain.holds_only(&[
                StructureType::BUFFER_USAGE_FLAGS_2_CREATE_INFO_KHR,
                StructureType::EXTERNAL_MEMORY_BUFFER_CREATE_INFO,
            ])
        {
            copy.chain = chain;
        }
        copy
    }

    fn has_chained_usage(&self) -> bool {
        self.chain.find::<vk::BufferUsageFlags2CreateInfoKHR>().is_some()
    }

    #[inline(always)]
    pub(super) fn with_raw<R>(
        &self,
        more_usage: vk::BufferUsageFlags2KHR,
        call: impl FnOnce(&vk::BufferCreateInfo) -> R,
    ) -> R {
        let usage = self.usage | more_usage;
        let mut info = vk::BufferCreateInfo::default()
            .size(self.size)
            .usage(vk::BufferUsageFlags::from_raw((usage.as_raw() & NARROW_USAGES) as u32))
            .flags(self.flags)
            .sharing_mode(sharing_mode(&self.queue_families))
            .queue_family_indices(&self.queue_families);
        if self.chain.is_empty()
            & self.handle_types.is_empty()
            & (usage.as_raw() & !NARROW_USAGES == 0)
        {
            return call(&info);
        }
        let mut chain = self.outgoing(usage);
        info.p_next = chain.link();
        call(&info)
    }

    #[inline(never)]
    fn outgoing(&self, usage: vk::BufferUsageFlags2KHR) -> Outgoing {
        let mut chain = Outgoing::new(self.chain);
        if usage.as_raw() & !NARROW_USAGES != 0 || self.has_chained_usage() {
            chain.set(vk::BufferUsageFlags2CreateInfoKHR::default().usage(usage));
        }
        if !self.handle_types.is_empty() {
            chain
                .set(vk::ExternalMemoryBufferCreateInfo::default().handle_types(self.handle_types));
        }
        chain
    }
}

impl ImageInfo {
    /// An optimal-tiling image with one level, layer and sample: 3D if it has depth, else 2D.
    pub fn new(extent: vk::Extent3D, format: vk::Format, usage: vk::ImageUsageFlags) -> Self {
        Self {
            image_type: if extent.depth > 1 {
                vk::ImageType::TYPE_3D
            } else {
                vk::ImageType::TYPE_2D
            },
            extent,
            format,
            usage,
            mip_levels: 1,
            array_layers: 1,
            samples: vk::SampleCountFlags::TYPE_1,
            tiling: vk::ImageTiling::OPTIMAL,
            initial_layout: vk::ImageLayout::UNDEFINED,
            flags: vk::ImageCreateFlags::empty(),
            queue_families: Vec::new(),
            view_formats: Vec::new(),
            stencil_usage: None,
            hidden_usage: Default::default(),
            handle_types: Default::default(),
            chain: Chain::default(),
        }
    }

    setters! {
        image_type: vk::ImageType,
        mip_levels: u32,
        array_layers: u32,
        samples: vk::SampleCountFlags,
        tiling: vk::ImageTiling,
        initial_layout: vk::ImageLayout,
        flags: vk::ImageCreateFlags,
        queue_families: Vec<u32>,
    }

    /// Copies a create-info. A chain with anything but external-memory and format-list structures
    /// is passed on as it is, and then defragmentation leaves the image where it is.
    ///
    /// # Safety
    ///
    /// As [`BufferInfo::from_raw`].
    pub unsafe fn from_raw(info: &vk::ImageCreateInfo) -> Self {
        let count = families_used(info.sharing_mode, info.queue_family_index_count);
        // SAFETY: the caller's promise.
        let (chain, queue_families) =
            unsafe { (Chain::new(info.p_next), copy_array(info.p_queue_family_indices, count)) };
        let mut copy = Self::new(info.extent, info.format, info.usage)
            .image_type(info.image_type)
            .mip_levels(info.mip_levels)
            .array_layers(info.array_layers)
            .samples(info.samples)
            .tiling(info.tiling)
            .initial_layout(info.initial_layout)
            .flags(info.flags)
            .queue_families(queue_families);
        if let Some(external) = chain.find::<vk::ExternalMemoryImageCreateInfo>() {
            copy.handle_types = external.handle_types;
        }
        if let Some(list) = chain.find::<vk::ImageFormatListCreateInfo>() {
            // SAFETY: the caller's promise.
            copy.view_formats = unsafe { copy_array(list.p_view_formats, list.view_format_count) };
        }
        // SAFETY: that is the type of these structures' member. The driver gets its high half too.
        let [flags, usage, stencil] = [IMAGE_FLAGS_2, IMAGE_USAGE_2, STENCIL_USAGE_2]
            .map(|wide| unsafe { chain.first_member::<u64>(wide) }.map(|bits| bits as u32));
        copy.flags = flags.map_or(copy.flags, vk::ImageCreateFlags::from_raw);
        copy.usage = usage.map_or(copy.usage, vk::ImageUsageFlags::from_raw);
        let narrow = chain.find::<vk::ImageStencilUsageCreateInfo>().map(|link| link.stencil_usage);
        copy.stencil_usage = narrow.or(stencil.map(vk::ImageUsageFlags::from_raw));
        // An invalid chain is kept too, for the call that is given it to refuse.
        if chain.check().is_err() || !chain.holds_only(&COPIED_IMAGE_LINKS) {
            copy.chain = chain;
        }
        copy
    }

    /// As its owner may pass it on: with no chain, and no usage that is the allocator's own.
    pub(crate) fn as_reported(&self) -> Self {
        let (chain, hidden_usage) = Default::default();
        Self { chain, hidden_usage, stencil_usage: None, ..self.clone() }
    }

    /// The usages that any aspect has.
    pub(super) fn any_usage(&self) -> vk::ImageUsageFlags {
        self.usage | self.stencil_usage.unwrap_or_default()
    }

    /// Whether the chain gives a usage, which may lie wholly beyond the bits of `usage`.
    pub(super) fn has_chained_usage(&self) -> bool {
        self.chain.count(&[IMAGE_USAGE_2]) > 0
    }

    #[inline(always)]
    pub(super) fn with_raw<R>(&self, call: impl FnOnce(&vk::ImageCreateInfo) -> R) -> R {
        let mut info = vk::ImageCreateInfo::default()
            .image_type(self.image_type)
            .extent(self.extent)
            .format(self.format)
            .usage(self.usage | self.hidden_usage)
            .mip_levels(self.mip_levels)
            .array_layers(self.array_layers)
            .samples(self.samples)
            .tiling(self.tiling)
            .initial_layout(self.initial_layout)
            .flags(self.flags)
            .sharing_mode(sharing_mode(&self.queue_families))
            .queue_family_indices(&self.queue_families);
        if self.chain.is_empty() & self.handle_types.is_empty() & self.view_formats.is_empty() {
            return call(&info);
        }
        let mut chain = self.outgoing();
        info.p_next = chain.link();
        call(&info)
    }

    /// It points into `self`.
    #[inline(never)]
    fn outgoing(&self) -> Outgoing {
        let mut chain = Outgoing::new(self.chain);
        if !self.view_formats.is_empty() {
            chain.set(vk::ImageFormatListCreateInfo::default().view_formats(&self.view_formats));
        }
        if !self.handle_types.is_empty() {
            chain.set(vk::ExternalMemoryImageCreateInfo::default().handle_types(self.handle_types));
        }
        chain
    }
}

/// Safe code can put any address in a create-info, so none of its pointers may be followed.
fn check_no_pointers(next: *const std::ffi::c_void, sharing: vk::SharingMode) -> Result<()> {
    require!(next.is_null(), "a create-info with a pNext chain needs the unsafe `from_raw`");
    require!(
        sharing == vk::SharingMode::EXCLUSIVE,
        "a create-info's queue families cannot be read safely; leave it EXCLUSIVE and set \
         `queue_families` on the result, or use the unsafe `from_raw`"
    );
    Ok(())
}

/// Copies a create-info that has no chain and is exclusive. Any other is an error.
///
/// ```
/// # use vma_core::{ash::vk, BufferInfo};
/// let raw = vk::BufferCreateInfo::default().size(256).usage(vk::BufferUsageFlags::INDEX_BUFFER);
/// let info = BufferInfo::try_from(&raw)?;
/// assert_eq!(info, BufferInfo::new(256, Default::default()).usage_flags(raw.usage));
/// # Ok::<(), vma_core::Error>(())
/// ```
impl TryFrom<&vk::BufferCreateInfo<'_>> for BufferInfo {
    type Error = Error;

    fn try_from(info: &vk::BufferCreateInfo) -> Result<Self> {
        check_no_pointers(info.p_next, info.sharing_mode)?;
        // SAFETY: there is no chain, and the queue families of an exclusive buffer are not read.
        Ok(unsafe { Self::from_raw(info) })
    }
}

/// Copies a create-info that has no chain and is exclusive. Any other is an error.
impl TryFrom<&vk::ImageCreateInfo<'_>> for ImageInfo {
    type Error = Error;

    fn try_from(info: &vk::ImageCreateInfo) -> Result<Self> {
        check_no_pointers(info.p_next, info.sharing_mode)?;
        // SAFETY: there is no chain, and the queue families of an exclusive image are not read.
        Ok(unsafe { Self::from_raw(info) })
    }
}
