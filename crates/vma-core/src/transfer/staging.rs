//! Staging memory: mapped chunks with a buffer over each, through which data goes to and from the
//! device.
//!
//! A chunk is a block of a staging pool, kept for reuse. Where no such block can be had it is an
//! ordinary buffer, in whatever room there is, that lasts for one part.

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::allocator::{Allocator, Purpose, Shared};
use crate::device::{BufferInfo, Chain, Dedication, Device, Handle, HostPointer, Shape};
use crate::error::{Result, out_of_memory, state};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::{Buffer, PoolId};
use crate::metadata::{Slot, Zone};
use crate::options::AllocationOptions;
use crate::pool::{Block, Hold, Pool};

/// The size of the chunks that are kept. A driver may round smaller memory objects up to this.
pub(super) const CHUNK: u64 = 2 << 20;
/// Where memory is short chunks shrink, down to about this.
pub(super) const LEAST_CHUNK: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Up,
    Down,
}

impl Direction {
    fn options(self) -> AllocationOptions<'static> {
        let options = AllocationOptions::default().memory_usage(MemoryUsage::AutoPreferHost);
        match self {
            Self::Up => options
                .flags(Flags::HOST_ACCESS_SEQUENTIAL_WRITE)
                .preferred(Property::HOST_COHERENT),
            Self::Down => options.flags(Flags::HOST_ACCESS_RANDOM),
        }
    }
}

fn buffer_info(size: u64) -> BufferInfo {
    BufferInfo::new(size, vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
}

/// Some bytes of a chunk. They are mapped for as long as the chunk is held.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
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
    pub fn put(&self, device: &Device, data: &[u8]) -> Result<()> {
        let (start, data) = (self.base + self.offset, &data[..self.size as usize]);
        // SAFETY: the piece is mapped, and nothing else has its address.
        unsafe { self.mapping.at(start).copy_from_nonoverlapping(data.as_ptr(), data.len()) };
        let Some(atoms) = self.atoms(device) else { return Ok(()) };
        device.declare_host_write(self.memory, start, self.size);
        device.flush(&[atoms])
    }

    /// Copies what the device has written there to the start of `data`.
    pub fn get(&self, device: &Device, data: &mut [u8]) -> Result<()> {
        let (start, data) = (self.base + self.offset, &mut data[..self.size as usize]);
        device.invalidate(self.atoms(device).as_slice())?;
        device.declare_host_read(self.memory, start, self.size);
        // SAFETY: as in `put`.
        unsafe { self.mapping.at(start).copy_to_nonoverlapping(data.as_mut_ptr(), data.len()) };
        Ok(())
    }
}

/// Staging memory that one part holds. It serves one direction, so the host and the device never
/// write the same atom.
#[derive(Debug)]
pub(super) struct Chunk {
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
    fn new(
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
    pub fn give_back(self, shared: &Shared) {
        // A pool that has closed has taken it already.
        let Ok(mut pool) = shared.pools.pool(self.pool) else { return };
        if let Some(slot) = self.slot {
            pool.let_go(self.block, Hold::Temporary);
            return pool.disengage(slot);
        }
        pool.take_back(self.block);
        if self.size() != CHUNK {
            pool.discard_spare(self.block);
        }
    }
}

/// What a transfer still needs of staging memory.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    /// A multiple of `unit`.
    pub wanted: u64,
    /// What cannot be split.
    pub unit: u64,
    pub alignment: u64,
}

impl Allocator {
    /// A chunk with room for one unit at least, and of `size` if that can be had.
    pub(super) fn chunk(&self, direction: Direction, size: u64, demand: Demand) -> Result<Chunk> {
        match self.kept_chunk(direction, size.max(demand.unit)) {
            Err(error) if error.is_out_of_memory() => {}
            outcome => return outcome,
        }
        let mut size = demand.wanted.min(size).max(demand.unit);
        loop {
            match self.passing_chunk(direction, size) {
                Err(error) if error.is_out_of_memory() && size > LEAST_CHUNK.max(demand.unit) => {
                    size = size.div_ceil(2).max(demand.unit)
                }
                outcome => return outcome,
            }
        }
    }

    fn staging_pool(&self, direction: Direction) -> Result<PoolId> {
        let known = &self.0.transfers.staging_pools[direction as usize];
        if let Some(&id) = known.get() {
            return Ok(id);
        }
        let (info, options) = (buffer_info(LEAST_CHUNK), direction.options());
        let id = self.0.staging_pool(self.find_memory_type_for_buffer(&info, &options)?);
        Ok(*known.get_or_init(|| id))
    }

    fn kept_chunk(&self, direction: Direction, size: u64) -> Result<Chunk> {
        let id = self.staging_pool(direction)?;
        let mut pool = self.0.pools.pool(id)?;
        let key = match pool.newest_spare().filter(|_| size == CHUNK) {
            Some(key) => key,
            None => {
                let (device, shape) = (self.device(), Shape::Buffer(buffer_info(size)));
                if device.are_objects_scarce() || device.check(&shape).is_err() {
                    return Err(out_of_memory!("staging can have no memory object of its own"));
                }
                drop(pool);
                let buffer = device.create(&shape)?;
                let needs = device.needs(buffer);
                pool = self.0.pools.pool(id).inspect_err(|_| device.destroy(buffer))?;
                let request = pool.memory_request(needs.memory.size);
                let purpose = Purpose { shared: None, within_budget: true, is_mapped: true };
                let block = match needs.dedication {
                    Dedication::Required => Err(out_of_memory!("staging needs dedicated memory")),
                    _ => self.0.obtain(&mut pool, &request, purpose),
                };
                let block = block.inspect_err(|_| device.destroy(buffer))?;
                let memory = block.memory;
                let key = pool.add_shared(Block { staging: Some(buffer), ..block }, Zone::Main);
                device
                    .bind(buffer, memory, 0, Chain::default())
                    .inspect_err(|_| pool.discard_spare(key))?;
                device.declare_staging(memory);
                key
            }
        };
        pool.lend(key)?;
        let buffer = pool.blocks[key as usize].staging.map(Handle::typed).unwrap_or_default();
        Chunk::new(direction, &pool, (key, None), (buffer, size))
    }

    fn passing_chunk(&self, direction: Direction, size: u64) -> Result<Chunk> {
        let options = direction.options().name("pyvma staging");
        let Buffer { handle, allocation, .. } =
            self.create(Shape::Buffer(buffer_info(size)), &options, true)?;
        let (mut pool, slot) = (self.0.pools.pool(allocation.id.pool)?, allocation.id.slot);
        // It is nobody's from the start, so it is no leak, and goes once it is disengaged.
        pool.retire(slot);
        let block = pool.node(slot).block;
        pool.hold(block, Hold::Temporary).inspect_err(|_| pool.disengage(slot))?;
        Chunk::new(direction, &pool, (block, Some(slot)), (handle, size))
    }
}

impl Shared {
    pub(super) fn tidy_staging(&self) {
        for &id in self.transfers.staging_pools.iter().filter_map(|id| id.get()) {
            if let Ok(mut pool) = self.pools.pool(id) {
                pool.keep_spares((super::STAGING_BOUND / CHUNK) as usize);
            }
        }
    }
}
