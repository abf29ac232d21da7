//! vma-core, with its default settings: locks and handle checks on.

use anyhow::Result;
use ash::vk::Handle;
use vma_core::{
    Algorithm, Allocation, AllocationFlags as Flags, AllocationId, AllocationOptions, Allocator,
    AllocatorOptions, BufferInfo, DefragmentationAlgorithm, Device, ImageInfo, PassOptions, Policy,
    PoolId, PoolOptions, Requirements, ResourceId, ResourceKind, VirtualBlock, VirtualBlockOptions,
    VirtualId,
};

use super::resources::{self, BUFFER_USAGE, FORMAT, IMAGE_USAGE, extent};
use super::{Movable, Passes, PoolShape, Subject};
use crate::placement::Place;
use crate::workload::{Hint, Op};

/// How many evicting requests make a frame.
const REQUESTS_PER_FRAME: u64 = 64;

#[inline(always)]
fn flags<const HINTS: bool>(op: &Op) -> Flags {
    match if HINTS { op.hint } else { Hint::None } {
        Hint::None | Hint::Upload | Hint::Readback => Flags::empty(),
        Hint::Upper => Flags::UPPER_ADDRESS,
        Hint::MinOffset => Flags::STRATEGY_MIN_OFFSET,
        Hint::Evict => Flags::CAN_BECOME_LOST | Flags::CAN_MAKE_OTHER_LOST,
    }
}

#[inline(always)]
fn requirements<const HINTS: bool>(op: &Op) -> Requirements {
    let kind = if op.image { ResourceKind::ImageOptimal } else { ResourceKind::Buffer };
    Requirements::from(resources::requirements::<HINTS>(op)).kind(kind)
}

#[inline(always)]
fn place(allocation: &Allocation) -> Place {
    Place { memory: allocation.memory.as_raw(), offset: allocation.offset }
}

pub fn allocator(device: &Device) -> Result<Allocator> {
    Ok(Allocator::new(device, Default::default())?)
}

pub fn with_fewest_calls(device: &Device) -> Result<Allocator> {
    Ok(Allocator::new(device, AllocatorOptions::default().policy(Policy::FewestCalls))?)
}

fn defragment(
    allocator: &Allocator,
    pool: Option<PoolId>,
    algorithm: DefragmentationAlgorithm,
    stop: impl Fn() -> bool,
) -> Result<Passes> {
    let options = PassOptions::default().algorithm(algorithm);
    let mut run = allocator.begin_defragmentation(pool, &options)?;
    let mut count = 0;
    while !stop() && !run.begin_pass()?.is_empty() {
        run.end_pass()?;
        count += 1;
    }
    Ok(Passes { count, bytes_moved: run.result().bytes_moved })
}

pub struct Virtual<const HINTS: bool>(VirtualBlock);

impl<const HINTS: bool> Virtual<HINTS> {
    pub fn new(size: u64, algorithm: Algorithm) -> Result<Self> {
        Ok(Self(VirtualBlock::new(size, &VirtualBlockOptions::default().algorithm(algorithm))?))
    }
}

impl<const HINTS: bool> Subject for Virtual<HINTS> {
    type Handle = VirtualId;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(VirtualId, Place)> {
        let allocation = self.0.allocate(op.size, op.alignment(), flags::<HINTS>(op)).ok()?;
        Some((allocation.id, Place { memory: 0, offset: allocation.offset }))
    }

    #[inline(always)]
    fn free(&mut self, id: VirtualId) -> bool {
        self.0.free(id).is_ok()
    }

    fn size(&self) -> Option<u64> {
        Some(self.0.size())
    }
}

/// Bare allocations in the default pools.
pub struct Bare<const HINTS: bool>(pub Allocator);

impl<const HINTS: bool> Subject for Bare<HINTS> {
    type Handle = AllocationId;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(AllocationId, Place)> {
        let allocation =
            self.0.allocate(&requirements::<HINTS>(op), &AllocationOptions::default()).ok()?;
        Some((allocation.id, place(&allocation)))
    }

    #[inline(always)]
    fn free(&mut self, id: AllocationId) -> bool {
        self.0.free(id).is_ok()
    }

    fn start_frame(&mut self, index: u64) {
        self.0.set_frame_index(index);
    }
}

impl Movable for Bare<true> {
    type Algorithm = DefragmentationAlgorithm;

    fn defragment(&self, algorithm: Self::Algorithm, stop: impl Fn() -> bool) -> Result<Passes> {
        defragment(&self.0, None, algorithm, stop)
    }

    fn place(&self, id: &AllocationId) -> Result<Place> {
        Ok(place(&self.0.allocation_info(*id)?.allocation))
    }
}

/// Buffers and images in the default pools.
pub struct Resources(pub Allocator);

impl Subject for Resources {
    type Handle = ResourceId;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(ResourceId, Place)> {
        let options = AllocationOptions::default();
        if op.image {
            let info = ImageInfo::new(extent(op), FORMAT, IMAGE_USAGE);
            let image = self.0.create_image(&info, &options).ok()?;
            Some((image.id, place(&image.allocation)))
        } else {
            let info = BufferInfo::new(op.size, BUFFER_USAGE);
            let buffer = self.0.create_buffer(&info, &options).ok()?;
            Some((buffer.id, place(&buffer.allocation)))
        }
    }

    #[inline(always)]
    fn free(&mut self, id: ResourceId) -> bool {
        self.0.destroy(id).is_ok()
    }

    fn start_frame(&mut self, index: u64) {
        self.0.set_frame_index(index);
    }
}

/// Bare allocations in a custom pool.
pub struct Pool<const HINTS: bool> {
    allocator: Allocator,
    pool: PoolId,
    block_size: u64,
    evicting_requests: u64,
}

impl<const HINTS: bool> Pool<HINTS> {
    pub fn new(allocator: Allocator, shape: PoolShape, algorithm: Algorithm) -> Result<Self> {
        let mut options = PoolOptions::new(0).algorithm(algorithm).block_size(shape.block_size);
        options.max_blocks = shape.single_block.then_some(1);
        let pool = allocator.create_pool(options)?;
        Ok(Self { allocator, pool, block_size: shape.block_size, evicting_requests: 0 })
    }
}

impl<const HINTS: bool> Subject for Pool<HINTS> {
    type Handle = AllocationId;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(AllocationId, Place)> {
        if HINTS && op.hint == Hint::Evict {
            self.evicting_requests += 1;
            if self.evicting_requests.is_multiple_of(REQUESTS_PER_FRAME) {
                self.allocator.set_frame_index(self.evicting_requests / REQUESTS_PER_FRAME);
            }
        }
        let options = AllocationOptions::default().pool(self.pool).flags(flags::<HINTS>(op));
        let allocation = self.allocator.allocate(&requirements::<HINTS>(op), &options).ok()?;
        Some((allocation.id, place(&allocation)))
    }

    #[inline(always)]
    fn free(&mut self, id: AllocationId) -> bool {
        self.allocator.free(id).is_ok()
    }

    fn is_lost(&self, id: &AllocationId) -> bool {
        self.allocator.allocation_info(*id).is_ok_and(|info| info.is_lost)
    }

    fn size(&self) -> Option<u64> {
        Some(self.block_size)
    }
}

impl Movable for Pool<false> {
    type Algorithm = DefragmentationAlgorithm;

    fn defragment(&self, algorithm: Self::Algorithm, stop: impl Fn() -> bool) -> Result<Passes> {
        defragment(&self.allocator, Some(self.pool), algorithm, stop)
    }

    fn place(&self, id: &AllocationId) -> Result<Place> {
        Ok(place(&self.allocator.allocation_info(*id)?.allocation))
    }
}

/// Every request as a slice of one arena.
pub struct Slices {
    arena: vma_core::Arena,
    _allocator: Allocator,
}

impl Slices {
    pub fn new(device: &Device) -> Result<Self> {
        let (allocator, info) = (allocator(device)?, vma_core::ArenaInfo::new(BUFFER_USAGE));
        Ok(Self {
            arena: allocator.create_arena(&info, &Default::default())?,
            _allocator: allocator,
        })
    }
}

impl Subject for Slices {
    type Handle = vma_core::Slice;

    #[inline(always)]
    fn allocate(&mut self, op: &Op) -> Option<(Self::Handle, Place)> {
        let slice = self.arena.allocate(op.size, op.alignment()).ok()?;
        Some((slice, Place { memory: slice.generation(), offset: slice.offset() }))
    }

    #[inline(always)]
    fn free(&mut self, slice: Self::Handle) -> bool {
        self.arena.free(slice).is_ok()
    }
}
