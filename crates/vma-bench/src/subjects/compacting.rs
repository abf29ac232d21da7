//! Allocators that are asked in each frame to keep their memory tight. Only device memory may move.

use anyhow::Result;
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions, BufferInfo, Device,
    ResourceId,
};

use super::Subject;
use super::resources::{BUFFER_USAGE, requirements};
use super::vma::Bare;
use crate::placement::Place;
use crate::workload::{Hint, Op};

pub const FRAMES_IN_USE: u64 = 2;

pub trait Compacting: Subject {
    /// Takes one step, and returns the bytes moved.
    fn compact(&mut self) -> Result<u64>;
}

/// Every request as a buffer, since `compact` moves nothing that is bare.
pub struct Buffers(pub Allocator);

impl Buffers {
    pub fn new(device: &Device) -> Result<Self> {
        Ok(Self(Allocator::new(device, AllocatorOptions::default().frames_in_use(FRAMES_IN_USE))?))
    }
}

impl Subject for Buffers {
    type Handle = ResourceId;

    fn allocate(&mut self, op: &Op) -> Option<(ResourceId, Place)> {
        let options = AllocationOptions::default()
            .memory_type_bits(requirements::<true>(op).memory_type_bits)
            .min_alignment(op.alignment())
            .flags(match op.hint {
                Hint::Upload => Flags::HOST_ACCESS_SEQUENTIAL_WRITE,
                Hint::Readback => Flags::HOST_ACCESS_RANDOM,
                _ => Flags::empty(),
            });
        let buffer =
            self.0.create_buffer(&BufferInfo::new(op.size, BUFFER_USAGE), &options).ok()?;
        Some((buffer.id, Place::default()))
    }

    fn free(&mut self, id: ResourceId) -> bool {
        self.0.destroy(id).is_ok()
    }

    fn start_frame(&mut self, index: u64) {
        self.0.set_frame_index(index);
    }
}

impl Compacting for Buffers {
    fn compact(&mut self) -> Result<u64> {
        Ok(self.0.compact(&Default::default())?.bytes_moved)
    }
}

impl Compacting for Bare<true> {
    fn compact(&mut self) -> Result<u64> {
        self.0.take_one_pass(vma_core::CompactOptions::default().max_bytes, 0)
    }
}
