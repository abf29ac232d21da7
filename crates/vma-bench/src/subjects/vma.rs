//! VMA 3.3 through vk-mem, with its default settings.
//!
//! In the release profile vk-mem's build script defines `NDEBUG`, and `cc` passes Cargo's `-O3`.
//! Every `free` here relies on the replay: it hands back each handle once, to its maker.

use std::ffi::c_void;
use std::ptr::{null, null_mut};
use std::sync::Arc;

use anyhow::Result;
use ash::vk::{self, Handle};
use vk_mem::{
    Alloc, Allocation, AllocationCreateFlags, AllocationCreateInfo, Allocator,
    AllocatorCreateFlags, AllocatorCreateInfo, AllocatorPool, MemoryUsage, PoolCreateInfo,
    PoolHandle, VirtualAllocation, VirtualAllocationCreateFlags, VirtualAllocationCreateInfo,
    VirtualBlock, VirtualBlockCreateFlags, VirtualBlockCreateInfo,
};
use vma_core::Device;

use super::resources::{Resource, buffer_info, image_info, requirements};
use super::{Movable, Passes, PoolShape, Subject};
use crate::placement::Place;
use crate::workload::{Hint, Op};

/// An allocator, and the device that must outlive it.
#[derive(Clone)]
pub struct Vma {
    pub(super) allocator: Arc<Allocator>,
    _device: Device,
}

impl Vma {
    pub fn new(device: &Device) -> Result<Self> {
        Self::with_flags(device, AllocatorCreateFlags::empty())
    }

    /// It asks the driver for budgets where the device has them, as pyvma does.
    pub fn with_budgets(device: &Device) -> Result<Self> {
        let mut flags = AllocatorCreateFlags::empty();
        let has_budgets = device.extensions().iter().any(|name| name == "VK_EXT_memory_budget");
        flags.set(AllocatorCreateFlags::EXT_MEMORY_BUDGET, has_budgets);
        Self::with_flags(device, flags)
    }

    fn with_flags(device: &Device, flags: AllocatorCreateFlags) -> Result<Self> {
        let mut info =
            AllocatorCreateInfo::new(device.instance(), device.raw(), device.physical_device());
        info.flags = flags;
        info.vulkan_api_version = device.api_version().min(vk::API_VERSION_1_3);
        // SAFETY: the handles belong together, and the device is dropped after the allocator.
        let allocator = Arc::new(unsafe { Allocator::new(info) }?);
        Ok(Self { allocator, _device: device.clone() })
    }

    fn start_frame(&self, index: u64) {
        // SAFETY: the allocator is live, and any index will do.
        unsafe { self.allocator.set_current_frame_index(index as u32) };
    }
}

#[inline(always)]
pub(super) fn place(allocator: &Allocator, allocation: &Allocation) -> Place {
    let info = allocator.get_allocation_info(allocation);
    Place { memory: info.device_memory.as_raw(), offset: info.offset }
}

#[inline(always)]
fn allocate<const HINTS: bool>(from: &impl Alloc, op: &Op) -> Option<(Allocation, Place)> {
    let mut info = AllocationCreateInfo::default();
    info.flags.set(AllocationCreateFlags::STRATEGY_MIN_OFFSET, HINTS && op.hint == Hint::MinOffset);
    // SAFETY: the size is not 0 and the alignment is a power of two.
    let allocation = unsafe { from.allocate_memory(&requirements::<HINTS>(op), &info) }.ok()?;
    Some((allocation, place(from.allocator(), &allocation)))
}

pub struct Virtual<const HINTS: bool> {
    block: VirtualBlock,
    size: u64,
}

impl<const HINTS: bool> Virtual<HINTS> {
    pub fn new(size: u64, linear: bool) -> Result<Self> {
        let mut info = VirtualBlockCreateInfo { size, ..Default::default() };
        let algorithm = VirtualBlockCreateFlags::VMA_VIRTUAL_BLOCK_CREATE_LINEAR_ALGORITHM_BIT;
        info.flags.set(algorithm, linear);
        Ok(Self { block: VirtualBlock::new(info)?, size })
    }
}

impl<const HINTS: bool> Subject for Virtual<HINTS> {
    type Handle = VirtualAllocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(VirtualAllocation, Place)> {
        let flags = match HINTS && op.hint == Hint::Upper {
            true => VirtualAllocationCreateFlags::VMA_VIRTUAL_ALLOCATION_CREATE_UPPER_ADDRESS_BIT,
            false => VirtualAllocationCreateFlags::empty(),
        };
        let (size, alignment) = (op.size, op.alignment());
        let info = VirtualAllocationCreateInfo { size, alignment, user_data: 0, flags };
        // SAFETY: the size is not 0 and the alignment is a power of two.
        let (allocation, offset) = unsafe { self.block.allocate(info) }.ok()?;
        Some((allocation, Place { memory: 0, offset }))
    }

    #[inline(always)]
    fn free(&mut self, mut allocation: VirtualAllocation) -> bool {
        // SAFETY: it is live, and this block's.
        unsafe { self.block.free(&mut allocation) };
        true
    }

    fn size(&self) -> Option<u64> {
        Some(self.size)
    }
}

/// Bare allocations in the default pools. They have no kind, which at granularity 1 is no matter.
pub struct Bare<const HINTS: bool>(pub Vma);

impl<const HINTS: bool> Subject for Bare<HINTS> {
    type Handle = Allocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Allocation, Place)> {
        allocate::<HINTS>(&*self.0.allocator, op)
    }

    #[inline(always)]
    fn free(&mut self, mut allocation: Allocation) -> bool {
        // SAFETY: it is live, and this allocator's.
        unsafe { self.0.allocator.free_memory(&mut allocation) };
        true
    }

    fn start_frame(&mut self, index: u64) {
        self.0.start_frame(index);
    }
}

/// Buffers and images in the default pools.
pub struct Resources(pub Vma);

impl Subject for Resources {
    type Handle = (Resource, Allocation);

    fn allocate(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let (handle, _) = self.allocate_timed(op)?;
        let place = place(&self.0.allocator, &handle.1);
        Some((handle, place))
    }

    /// The resource comes back bound, so its user has no need to ask where it is.
    #[inline(always)]
    fn allocate_timed(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let vma = &*self.0.allocator;
        let info = AllocationCreateInfo { usage: MemoryUsage::Auto, ..Default::default() };
        // SAFETY: the create-infos are valid.
        let (resource, allocation) = unsafe {
            if op.image {
                let (image, allocation) = vma.create_image(&image_info(op), &info).ok()?;
                (Resource::Image(image), allocation)
            } else {
                let (buffer, allocation) = vma.create_buffer(&buffer_info(op), &info).ok()?;
                (Resource::Buffer(buffer), allocation)
            }
        };
        Some(((resource, allocation), Place::default()))
    }

    #[inline(always)]
    fn free(&mut self, (resource, mut allocation): Self::Handle) -> bool {
        // SAFETY: both are live, and this allocator's.
        unsafe {
            match resource {
                Resource::Buffer(buffer) => {
                    self.0.allocator.destroy_buffer(buffer, &mut allocation)
                }
                Resource::Image(image) => self.0.allocator.destroy_image(image, &mut allocation),
            }
        }
        true
    }

    fn start_frame(&mut self, index: u64) {
        self.0.start_frame(index);
    }
}

/// Bare allocations in a custom pool.
pub struct Pool<const HINTS: bool> {
    pool: AllocatorPool,
    vma: Vma,
    block_size: u64,
}

impl<const HINTS: bool> Pool<HINTS> {
    pub fn new(vma: Vma, PoolShape { block_size, single_block }: PoolShape) -> Result<Self> {
        let max_block_count = usize::from(single_block);
        let info = PoolCreateInfo { block_size, max_block_count, ..Default::default() };
        Ok(Self { pool: vma.allocator.create_pool(&info)?, vma, block_size })
    }
}

impl<const HINTS: bool> Subject for Pool<HINTS> {
    type Handle = Allocation;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Allocation, Place)> {
        allocate::<HINTS>(&self.pool, op)
    }

    #[inline(always)]
    fn free(&mut self, mut allocation: Allocation) -> bool {
        // SAFETY: it is live, and this allocator's.
        unsafe { self.vma.allocator.free_memory(&mut allocation) };
        true
    }

    fn size(&self) -> Option<u64> {
        Some(self.block_size)
    }
}

/// `VmaDefragmentationFlagBits`. Full and extensive end with the same blocks as balanced.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Defragmentation {
    Fast = 1,
    Balanced = 2,
}

/// `VmaDefragmentationInfo`, which vk-mem takes but does not export.
#[repr(C)]
struct DefragmentationInfo {
    flags: Defragmentation,
    pool: *mut c_void,
    max_bytes_per_pass: u64,
    max_allocations_per_pass: u32,
    break_callback: *const c_void,
    break_callback_data: *mut c_void,
}

/// `VmaDefragmentationMove`, which vk-mem hands out but does not export.
#[repr(C)]
struct Move {
    operation: u32,
    source: Allocation,
    destination: Allocation,
}

const IGNORE: u32 = 1;

impl Vma {
    /// One balanced pass over a memory type, committed at once, as if no frame were in flight.
    /// Returns the bytes moved.
    pub fn take_one_pass(&self, max_bytes: u64, memory_type: u32) -> Result<u64> {
        let info = DefragmentationInfo {
            flags: Defragmentation::Balanced,
            pool: null_mut(),
            max_bytes_per_pass: max_bytes,
            max_allocations_per_pass: 0,
            break_callback: null(),
            break_callback_data: null_mut(),
        };
        // SAFETY: `info` has the C structure's layout.
        let run = unsafe { self.allocator.begin_defragmentation(&*(&raw const info).cast()) }?;
        run.begin_pass(|moves| {
            for one in moves {
                // SAFETY: `Move` has the C structure's layout, and an `Allocation` is one pointer.
                let one = unsafe { &mut *std::ptr::from_mut(one).cast::<Move>() };
                if self.allocator.get_allocation_info(&one.source).memory_type != memory_type {
                    one.operation = IGNORE;
                }
            }
        });
        Ok(run.end().bytesMoved)
    }

    /// `pool` is one of this allocator's, or `None` for the default pools.
    fn defragment(
        &self,
        pool: Option<&AllocatorPool>,
        algorithm: Defragmentation,
        stop: impl Fn() -> bool,
    ) -> Result<Passes> {
        // SAFETY: a `PoolHandle` is one `VmaPool` pointer and nothing else.
        let raw = |pool: &AllocatorPool| unsafe {
            std::mem::transmute::<PoolHandle, *mut c_void>(pool.pool())
        };
        let info = DefragmentationInfo {
            flags: algorithm,
            pool: pool.map_or(null_mut(), raw),
            max_bytes_per_pass: 0,
            max_allocations_per_pass: 0,
            break_callback: null(),
            break_callback_data: null_mut(),
        };
        // SAFETY: `info` has the C structure's layout, and any pool that it names is live.
        let run = unsafe { self.allocator.begin_defragmentation(&*(&raw const info).cast()) }?;
        let mut count = 0;
        while !stop() && run.begin_pass(|_| count += 1) {}
        Ok(Passes { count, bytes_moved: run.end().bytesMoved })
    }
}

impl Movable for Pool<false> {
    type Algorithm = Defragmentation;

    fn defragment(&self, algorithm: Defragmentation, stop: impl Fn() -> bool) -> Result<Passes> {
        self.vma.defragment(Some(&self.pool), algorithm, stop)
    }

    fn place(&self, allocation: &Allocation) -> Result<Place> {
        Ok(place(&self.vma.allocator, allocation))
    }
}

impl Movable for Bare<true> {
    type Algorithm = Defragmentation;

    fn defragment(&self, algorithm: Defragmentation, stop: impl Fn() -> bool) -> Result<Passes> {
        self.0.defragment(None, algorithm, stop)
    }

    fn place(&self, allocation: &Allocation) -> Result<Place> {
        Ok(place(&self.0.allocator, allocation))
    }
}
