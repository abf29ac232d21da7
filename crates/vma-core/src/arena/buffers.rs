//! The records of an arena's buffers.

use slab::Slab;

use super::slice::Slice;
use crate::handles::{Buffer, ResourceId};

#[derive(Debug)]
pub(crate) struct ArenaBuffer {
    pub buffer: Buffer,
    pub generation: u64,
    pub size: u64,
    /// The bytes that slices may have; the rest lets the last one be bound.
    pub usable: u64,
    pub address: Option<u64>,
    /// Its pool's.
    pub frames_in_use: u64,
    /// What slices must start at multiples of, so that no two share an atom.
    pub atom: u64,
    /// How many of its slices are held.
    pub held: usize,
}

impl ArenaBuffer {
    /// A slice of it, but for the place.
    #[inline(always)]
    pub fn slice(&self, arena: u64) -> Slice {
        Slice { arena, generation: self.generation, handle: self.buffer.handle, ..Slice::default() }
    }
}

#[derive(Debug, Default)]
pub(super) struct Buffers {
    pub all: Slab<ArenaBuffer>,
    /// Those that have been removed, for a caller who holds no lock to destroy.
    pub released: Vec<ResourceId>,
}

impl Buffers {
    pub fn bytes(&self) -> u64 {
        self.all.iter().map(|(_, it)| it.size).fold(0, u64::saturating_add)
    }

    pub fn release(&mut self, key: u32) {
        self.released.push(self.all.remove(key as usize).buffer.id);
    }
}
