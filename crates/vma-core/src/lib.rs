//! A Vulkan device-memory allocator: memory-type choice, sub-allocation, custom pools, lost
//! allocations and defragmentation. The Python package `pyvma` is built on it.
//!
//! ```no_run
//! use vma_core::ash::vk;
//! use vma_core::{AllocationFlags, AllocationOptions, Allocator, BufferInfo, Device};
//!
//! let device = Device::open(&Default::default())?;
//! let allocator = Allocator::new(&device, Default::default())?;
//! let info = BufferInfo::new(4096, vk::BufferUsageFlags::STORAGE_BUFFER);
//! let options = AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM);
//! let buffer = allocator.create_buffer(&info, &options)?;
//! allocator.write(buffer.id, 0, b"hello")?;
//! allocator.destroy(buffer.id)?;
//! # Ok::<(), vma_core::Error>(())
//! ```
//!
//! A program with its own device starts from [`Device::from_handles`]. [`VirtualBlock`] offers the
//! placement algorithms without Vulkan.
//!
//! Calls return small snapshots that hold an id. Ids are checked, so misuse gives an [`Error`],
//! never a panic. What the allocator cannot see is the device: as in Vulkan itself, memory must not
//! be freed or moved while submitted work uses it. [`Allocator::retire`] frees it afterwards.

mod allocate;
mod allocator;
mod arena;
mod budget;
mod defrag;
mod device;
mod diagnostics;
mod dump;
mod error;
mod flags;
#[doc(hidden)]
pub mod format;
mod handles;
mod lock;
mod mapping;
mod metadata;
mod options;
mod policy;
mod pool;
mod relocate;
mod residency;
mod resource;
mod retire;
mod setters;
mod stats;
mod strided;
mod submission;
mod transfer;
mod virtual_block;
#[doc(hidden)]
pub mod vma_compat;

pub use allocate::Exclusive;
pub use allocator::Allocator;
pub use arena::{AnyContents, Slice};
pub use ash;
pub use budget::{Budget, Event, Observer};
pub use bytemuck;
pub use defrag::{
    CompactOptions, Compaction, DefragmentOptions, Defragmentation, DefragmentationAlgorithm,
    DefragmentationError, DefragmentationResult, Move, PassOptions, RecordedDefragmentation,
};
pub use device::{
    BufferInfo, Device, DeviceHandles, DeviceProperties, ImageInfo, Import, Limits, OpenOptions,
    ValidationLog,
};
pub use diagnostics::Recording;
pub use error::{Error, Result};
pub use flags::{AllocationFlags, MemoryUsage};
pub use handles::{
    Allocation, AllocationId, AllocationInfo, Buffer, Contents, Image, Object, PoolId, Resource,
    ResourceId,
};
pub use mapping::Mapping;
pub use metadata::{Algorithm, ResourceKind};
pub use options::{AllocationOptions, AllocatorOptions, PoolOptions, Requirements};
pub use policy::Policy;
pub use relocate::{MoveOperation, SkipReason};
pub use resource::{Arena, ArenaInfo, Owned};
pub use retire::After;
pub use stats::{AllocatorStatistics, ArenaStatistics, Statistics};
#[doc(hidden)]
pub use strided::Strided;
#[doc(hidden)]
pub use transfer::Texels;
pub use transfer::{Batch, ImageRegion};
pub use transfer::{Readback, Ticket};
pub use virtual_block::{VirtualAllocation, VirtualBlock, VirtualBlockOptions, VirtualId};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
