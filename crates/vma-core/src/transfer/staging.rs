//! Getting staging memory.
//!
//! A chunk is a block of a staging pool, kept for reuse. Where no such block can be had it is an
//! ordinary buffer, in whatever room there is, that lasts for one submission.

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::allocator::Allocator;
use crate::device::{BufferInfo, Chain, Dedication, Device, Handle, Shape};
use crate::diagnostics::STAGING_NAME;
use crate::error::{Result, out_of_memory};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::{Buffer, PoolId};
use crate::metadata::Zone;
use crate::options::AllocationOptions;
use crate::pool::{Block, MapReason, Pin, Purpose};
use crate::submission::{CHUNK, Chunk, Demand, Direction};

/// Where memory is short chunks shrink, down to about this.
pub(super) const LEAST_CHUNK: u64 = 64 << 10;

fn options(direction: Direction) -> AllocationOptions<'static> {
    let options = AllocationOptions::default().memory_usage(MemoryUsage::AutoPreferHost);
    match direction {
        Direction::Up => {
            options.flags(Flags::HOST_ACCESS_SEQUENTIAL_WRITE).preferred(Property::HOST_COHERENT)
        }
        Direction::Down => options.flags(Flags::HOST_ACCESS_RANDOM),
    }
}

/// Nothing transfers the ownership of staging, and a caller's command buffer may be of any family.
fn buffer_info(device: &Device, size: u64) -> BufferInfo {
    let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
    let families = device.copying_families().indexes();
    BufferInfo::new(size, usage).queue_families(if families.len() > 1 {
        families
    } else {
        Vec::new()
    })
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
            match self.temporary_chunk(direction, size) {
                Err(error) if error.is_out_of_memory() && size > LEAST_CHUNK.max(demand.unit) => {
                    size = size.div_ceil(2).max(demand.unit)
                }
                outcome => return outcome,
            }
        }
    }

    fn staging_pool(&self, direction: Direction) -> Result<PoolId> {
        let known = &self.0.submissions.staging_pools[direction as usize];
        if let Some(&id) = known.get() {
            return Ok(id);
        }
        let (info, options) = (buffer_info(self.device(), LEAST_CHUNK), options(direction));
        let id = self.0.staging_pool(self.find_memory_type_for_buffer(&info, &options)?);
        Ok(*known.get_or_init(|| id))
    }

    fn kept_chunk(&self, direction: Direction, size: u64) -> Result<Chunk> {
        let id = self.staging_pool(direction)?;
        let mut pool = self.0.pools.pool(id)?;
        let key = match pool.newest_empty_block().filter(|_| size == CHUNK) {
            Some(key) => key,
            None => {
                let (device, shape) =
                    (self.device(), Shape::Buffer(buffer_info(self.device(), size)));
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
                    _ => self.0.allocate_block(&mut pool, &request, purpose),
                };
                let block = block.inspect_err(|_| device.destroy(buffer))?;
                let memory = block.memory;
                let key = pool.add_shared(Block { staging: Some(buffer), ..block }, Zone::Main);
                device
                    .bind(buffer, memory, 0, Chain::default())
                    .inspect_err(|_| pool.discard_empty_block(key))?;
                device.declare_staging(memory);
                key
            }
        };
        pool.acquire_staging(key)?;
        pool.record_staging(key, direction == Direction::Down);
        let buffer = pool.blocks[key as usize].staging.map(Handle::typed).unwrap_or_default();
        Chunk::new(direction, &pool, (key, None), (buffer, size))
    }

    fn temporary_chunk(&self, direction: Direction, size: u64) -> Result<Chunk> {
        let options =
            AllocationOptions { never_waits: true, ..options(direction).name(STAGING_NAME) };
        let Buffer { handle, allocation, .. } =
            self.create(Shape::Buffer(buffer_info(self.device(), size)), &options, true)?;
        let (mut pool, slot) = (self.0.pools.pool(allocation.id.pool)?, allocation.id.slot);
        // It is nobody's from the start, so it is no leak, and goes with its pin.
        pool.free_when_unpinned(slot);
        let block = pool.node(slot).block;
        pool.map_block(slot)
            .and_then(|()| pool.hold_mapping(block, MapReason::Temporary))
            .inspect_err(|_| pool.unpin(slot, Pin::Batch))?;
        Chunk::new(direction, &pool, (block, Some(slot)), (handle, size))
    }
}
