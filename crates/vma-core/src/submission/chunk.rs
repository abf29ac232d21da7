//! Staging memory: mapped chunks with a buffer over each, through which data goes to and from the
//! device.

use std::sync::{Arc, Weak};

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

/// A block of a staging pool, or an allocation, that goes back with the last chunk in it.
#[derive(Debug)]
struct Loan {
    pool: PoolId,
    block: u32,
    /// Its allocation, unless it is a whole block of a staging pool.
    slot: Option<Slot>,
    size: u64,
}

/// Staging memory that one submission holds. It serves one direction, so the host and the device never
/// write the same atom.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub direction: Direction,
    whole: Piece,
    /// The offset from which it is free.
    used: u64,
    loan: Arc<Loan>,
}

/// The end of a block whose start a submission holds. It lasts only as long as that.
#[derive(Debug)]
pub(crate) struct Remainder {
    pub direction: Direction,
    whole: Piece,
    loan: Weak<Loan>,
}

impl Remainder {
    pub fn is_gone(&self) -> bool {
        self.loan.strong_count() == 0
    }

    pub fn into_chunk(self) -> Option<Chunk> {
        let Self { direction, whole, loan } = self;
        Some(Chunk { direction, whole, used: whole.offset, loan: loan.upgrade()? })
    }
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
        Ok(Self {
            direction,
            whole,
            used: 0,
            loan: Arc::new(Loan { pool: pool.id, block, slot, size }),
        })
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
        let room = (self.whole.offset + self.whole.size).saturating_sub(offset);
        let size = wanted.min(room - room % unit);
        (size > 0).then(|| {
            self.used = offset + size;
            Piece { offset, size, ..self.whole }
        })
    }

    /// Forgets what was taken from it, which the device has never had.
    pub fn clear(&mut self) {
        self.used = self.whole.offset;
    }

    /// Gives up what it has not used of a kept block, from the next atom on.
    pub fn split_off(&mut self, device: &Device) -> Option<Remainder> {
        let atom = device.properties().limits.non_coherent_atom_size;
        let (offset, end) = (self.used.next_multiple_of(atom), self.whole.offset + self.whole.size);
        (self.loan.slot.is_none() && self.loan.size == CHUNK && offset < end).then(|| {
            self.whole.size = offset - self.whole.offset;
            let whole = Piece { offset, size: end - offset, ..self.whole };
            Remainder { direction: self.direction, whole, loan: Arc::downgrade(&self.loan) }
        })
    }

    /// The device must have finished with it.
    pub fn give_back(self, pools: &Table) {
        let Some(Loan { pool, block, slot, size }) = Arc::into_inner(self.loan) else { return };
        // A pool that has closed has taken it already.
        let Ok(mut pool) = pools.pool(pool) else { return };
        if let Some(slot) = slot {
            pool.release_mapping(block, MapReason::Temporary);
            return pool.unpin(slot, Pin::Batch);
        }
        pool.release_staging(block);
        if size != CHUNK {
            pool.discard_empty_block(block);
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
