//! The ids that callers hold, and snapshots of what they name.
//!
//! An id owns nothing and may be copied. It is checked on each use, so one that is stale or comes
//! from another allocator gives an error.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::ptr::NonNull;

use ash::vk;

use crate::metadata::{ResourceKind, Slot};

/// A random number that tells one owner's ids from another's, with no global counter.
pub(crate) fn random_tag() -> NonZeroU32 {
    NonZeroU32::new(RandomState::new().hash_one(0) as u32).unwrap_or(NonZeroU32::MIN)
}

/// Names a custom pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolId {
    pub(crate) index: u32,
    pub(crate) tag: NonZeroU32,
}

/// Names an allocation, wherever defragmentation moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AllocationId {
    pub(crate) pool: PoolId,
    pub(crate) slot: Slot,
    pub(crate) generation: u32,
}

impl AllocationId {
    /// Whether the allocation is, or was, in this pool.
    #[doc(hidden)]
    pub fn is_in(self, pool: PoolId) -> bool {
        self.pool == pool
    }
}

/// Names a buffer or an image that the allocator made, however often it is recreated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResourceId {
    pub(crate) pool: PoolId,
    pub(crate) key: u32,
    pub(crate) serial: u32,
}

/// Where an allocation was when this was returned. Ask again after defragmentation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "its id is needed to free the memory"]
pub struct Allocation {
    /// Its lasting name.
    pub id: AllocationId,
    /// The memory object, usually shared with other allocations. Null once it is lost.
    pub memory: vk::DeviceMemory,
    /// Its offset in that object.
    pub offset: u64,
    /// Its size.
    pub size: u64,
    /// Its memory type.
    pub memory_type: u32,
}

/// The rest of what is known about an allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AllocationInfo {
    /// Its place.
    pub allocation: Allocation,
    /// The size of the memory object.
    pub memory_size: u64,
    /// The alignment that it keeps.
    pub alignment: u64,
    /// What it is for.
    pub kind: ResourceKind,
    /// The properties of its memory type.
    pub properties: vk::MemoryPropertyFlags,
    /// Its custom pool.
    pub pool: Option<PoolId>,
    /// Whether it has the memory object to itself.
    pub is_dedicated: bool,
    /// Whether it was evicted. Only freeing is then left to do.
    pub is_lost: bool,
    /// Its name.
    pub name: Option<String>,
    /// The caller's own number.
    pub user_data: u64,
    pub(crate) mapped_address: usize,
}

impl AllocationInfo {
    /// Its host address, if it was made with `MAPPED` or has a counted map, and mappings are not
    /// suspended. The pointer is good until the allocation is freed or moved, or either ends.
    /// After a resize, ask [`mapped_pointer`](crate::Allocator::mapped_pointer), which waits for the copy.
    pub fn mapped(&self) -> Option<NonNull<u8>> {
        NonNull::new(std::ptr::with_exposed_provenance_mut(self.mapped_address))
    }
}

/// A buffer or an image as it was when this was returned. Ask again after defragmentation.
///
/// It owns nothing, unlike an [`Owned`](crate::Owned), so the compiler warns if one is discarded:
///
/// ```compile_fail
/// # #![deny(unused_must_use)]
/// # fn leak(allocator: vma_core::Allocator, info: vma_core::BufferInfo) -> vma_core::Result<()> {
/// allocator.create_buffer(&info, &Default::default())?;
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "its id is needed to destroy it"]
pub struct Resource<H> {
    /// Its lasting name.
    pub id: ResourceId,
    /// The Vulkan handle.
    pub handle: H,
    /// The allocation that it is bound to.
    pub allocation: Allocation,
    /// Its offset in that allocation; 0 unless it is an alias.
    pub offset: u64,
}

/// A buffer that the allocator made.
pub type Buffer = Resource<vk::Buffer>;
/// An image that the allocator made.
pub type Image = Resource<vk::Image>;

/// The bytes of an allocation, or of a buffer within one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Contents {
    /// A whole allocation.
    Allocation(AllocationId),
    /// A buffer: its own offset and size, which may be less than its allocation's.
    Buffer(ResourceId),
}

impl Contents {
    pub(crate) fn object(self) -> Object {
        match self {
            Self::Allocation(id) => id.into(),
            Self::Buffer(id) => id.into(),
        }
    }
}

impl From<AllocationId> for Contents {
    fn from(id: AllocationId) -> Self {
        Self::Allocation(id)
    }
}

impl From<ResourceId> for Contents {
    fn from(id: ResourceId) -> Self {
        Self::Buffer(id)
    }
}

/// Whatever can be ended: an allocation, or a buffer or an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    /// An allocation, with the buffers and images that the allocator made on it.
    Allocation(AllocationId),
    /// A buffer or an image and, unless it is an alias, its allocation.
    Resource(ResourceId),
}

impl Object {
    pub(crate) fn pool(self) -> PoolId {
        match self {
            Self::Allocation(id) => id.pool,
            Self::Resource(id) => id.pool,
        }
    }
}

impl From<AllocationId> for Object {
    fn from(id: AllocationId) -> Self {
        Self::Allocation(id)
    }
}

impl From<ResourceId> for Object {
    fn from(id: ResourceId) -> Self {
        Self::Resource(id)
    }
}
