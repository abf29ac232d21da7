//! Staging memory: mapped chunks with a buffer over each, through which data goes to and from the
//! device.

use ash::vk;

use crate::device::{Device, HostPointer};
use crate::error::{Result, state};
use crate::handles::PoolId;
use crate::metadata::Slot;
use crate::pool::{Block, MapReason, Pin, Pool, Table};
use crate::strided::Strided;

/// The size of the chunks that are kept. A driver may round smaller memory objects up to this.
pub(crate) const CHUNK: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Up,
    Down,
}

/// Some bytes of a chunk. They are mapped for as long as the chunk is held.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub buffer: vk::Buffer,
    pub offset: u64,
    pub size: u64,
    memory: vk::DeviceMemory,
    memory_size: u64,
    mapping: HostPointer,
    /// Where the buffer is bound.
    base: u64,
    is_coherent: bool,
}

impl Piece {
    fn atoms(&self, device: &Device) -> Option<vk::MappedMemoryRange<'static>> {
        let atom = device.properties().limits.non_coherent_atom_size;
        let (start, end) = (self.base + self.offset, self.base + self.offset + self.size);
        let (start, end) = (start - start % atom, end.next_multiple_of(atom).min(self.memory_size));
        let range = vk::MappedMemoryRange::default().memory(self.memory).offset(start);
        (!self.is_coherent).then(|| range.size(end - start))
    }

    /// Fills it from the start of `data`, for the device to read.
    pub fn put(&self, device: &Device, data: Strided) -> Result<()> {
        let start = self.base + self.offset;
        // SAFETY: the piece is mapped, and nothing else has its address.
        unsafe { data.slice(0..self.size).copy_to(self.mapping.at(start)) };
        let Some(atoms) = self.atoms(device) else { return Ok(()) };
        device.declare_host_write(self.memory, start, self.size);
        device.flush(&[atoms])
    }

    /// Copies what the device has written there to the start of `data`.
    ///
    /// # Safety
    ///
    /// `data` is writable.
    pub unsafe fn get(&self, device: &Device, data: Strided) -> Result<()> {
        let start = self.base + self.offset;
        device.invalidate(self.atoms(device).as_slice())?;
        device.declare_host_read(self.memory, start, self.size);
        // SAFETY: as in `put`, and the caller's promise.
        unsafe { data.slice(0..self.size).copy_from(self.mapping.at(start)) };
        Ok(())
    }
}

/// Staging memory that one submission holds. It serves one direction, so the host and the device never
/// write the same atom.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub direction: Direction,
    whole: Piece,
    used: u64,
    pool: PoolId,
    block: u32,
    /// Its allocation, unless it is a whole block of a staging pool.
    slot: Option<Slot>,
}

impl Chunk {
    /// The pool keeps `block` mapped.
    pub fn new(
        direction: Direction,
        pool: &Pool,
        (block, slot): (u32, Option<Slot>),
        (buffer, size): (vk::Buffer, u64),
    ) -> Result<Self> {
        let Block { memory, size: memory_size, ref mapping, .. } = pool.blocks[block as usize];
        let whole = Piece {
            buffer,
            offset: 0,
            size,
            memory,
            memory_size,
            mapping: mapping.pointer().ok_or_else(|| state!("the staging memory is not mapped"))?,
            base: slot.map_or(0, |slot| pool.node(slot).offset),
            is_coherent: !pool.needs_flushing(),
        };
        Ok(Self { direction, whole, used: 0, pool: pool.id, block, slot })
    }

    pub fn size(&self) -> u64 {
        self.whole.size
    }

    /// Flushes what an upload may have left behind, which would land on top of the device's writes.
    pub fn clean(&self, device: &Device) -> Result<()> {
        device.flush(self.whole.atoms(device).filter(|_| device.has_failed_flush()).as_slice())
    }

    /// As many whole units as there is room for, up to what is wanted.
    pub fn take(&mut self, Demand { wanted, unit, alignment }: Demand) -> Option<Piece> {
        let offset = self.used.next_multiple_of(alignment);
        let room = self.size().saturating_sub(offset);
        let size = wanted.min(room - room % unit);
        (size > 0).then(|| {
            self.used = offset + size;
            Piece { offset, size, ..self.whole }
        })
    }

    /// The device must have finished with it.
    pub fn give_back(self, pools: &Table) {
        // A pool that has closed has taken it already.
        let Ok(mut pool) = pools.pool(self.pool) else { return };
        if let Some(slot) = self.slot {
            pool.release_mapping(self.block, MapReason::Temporary);
            return pool.unpin(slot, Pin::Batch);
        }
        pool.release_staging(self.block);
        if self.size() != CHUNK {
            pool.discard_empty_block(self.block);
        }
    }
}

/// What a transfer still needs of staging memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// A multiple of `unit`.
    pub wanted: u64,
    /// What cannot be split.
    pub unit: u64,
    pub alignment: u64,
}
