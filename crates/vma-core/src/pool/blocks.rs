//! A pool's memory objects: how large a new block is, and when an empty one goes.

use ash::vk;

use super::Pool;
use crate::budget::Heaps;
use crate::device::{Handle, HostPointer, MemoryRequest};
use crate::error::{Result, out_of_memory};
use crate::metadata::{Algorithm, Request, Slot};

const LARGE_HEAP: u64 = 1 << 30;
const LARGE_HEAP_BLOCK: u64 = 256 << 20;
/// The smallest automatic block is the preferred size divided by this.
const SMALLEST_SHARE: u64 = 8;
/// From this many full-size blocks on, what each block wastes matters more than a driver call.
const LARGE_POOL: u64 = 4;
/// A request counts as large when a block holds fewer than this many.
const LARGE_REQUEST: u64 = 64;

#[derive(Debug)]
pub(crate) struct Block {
    pub memory: vk::DeviceMemory,
    pub size: u64,
    pub serial: u32,
    /// The allocation that has it to itself.
    pub dedicated: Option<Slot>,
    /// The resource that it was allocated for, which rules out binding any other.
    pub dedicated_to: Option<Handle>,
    pub exports: vk::ExternalMemoryHandleTypeFlags,
    /// What resources must declare to be bound to it.
    pub handle_types: vk::ExternalMemoryHandleTypeFlags,
    pub allocate_flags: vk::MemoryAllocateFlags,
    /// Whether it came with bytes that the caller counts on.
    pub has_contents: bool,
    pub mapped: Option<HostPointer>,
    /// What keeps it mapped: see [`super::Hold`].
    pub persistent: u32,
    pub temporary: u32,
}

/// Blocks given back to the driver.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Released {
    pub blocks: u32,
    pub bytes: u64,
}

pub(super) fn preferred_size(heaps: &Heaps, memory_type: u32, chosen: Option<u64>) -> u64 {
    let heap = heaps.size(heaps.heap_of(memory_type));
    let size = match chosen {
        Some(size) => size.min(heap),
        None if heap > LARGE_HEAP => LARGE_HEAP_BLOCK,
        None => (heap / 8).next_multiple_of(32),
    };
    size.min(heaps.device.properties().limits.max_memory_allocation_size).max(1)
}

impl Pool {
    pub fn memory_request(&self, size: u64) -> MemoryRequest<'static> {
        let options = &self.options;
        MemoryRequest {
            size,
            memory_type: options.memory_type,
            priority: options.priority,
            export: options.export,
            chain: options.chain,
            ..MemoryRequest::default()
        }
    }

    /// The handle types that resources in this pool must declare.
    pub fn handle_types(&self) -> vk::ExternalMemoryHandleTypeFlags {
        self.memory_request(0).handle_types()
    }

    /// Allocates a memory object; `dedicated` is the allocation that will own it.
    pub(super) fn add_block(
        &mut self,
        request: &MemoryRequest,
        within_budget: bool,
        dedicated: Option<Slot>,
    ) -> Result<u32> {
        let (memory, size) = (self.heaps.allocate(request, within_budget)?, request.size);
        let serial = self.next_serial();
        let key = self.blocks.insert(Block {
            memory,
            size,
            serial,
            dedicated,
            dedicated_to: request.sole_resource(),
            exports: request.exports(),
            handle_types: request.handle_types(),
            allocate_flags: request.allocate_flags(),
            has_contents: request.has_contents(),
            mapped: None,
            persistent: 0,
            temporary: 0,
        }) as u32;
        if dedicated.is_some() {
            self.dedicated_bytes += size;
        } else {
            self.metadata.add_block(key, size, Default::default());
            self.idle_blocks.push(key);
            self.shared_blocks += 1;
            self.shared_bytes += size;
        }
        self.peak_bytes = self.peak_bytes.max(self.block_bytes());
        if self.is_large() {
            self.thorough_above = self.block_size / LARGE_REQUEST;
        }
        Ok(key)
    }

    fn add_shared_block(&mut self, size: u64, within_budget: bool) -> Result<u32> {
        self.add_block(&self.memory_request(size), within_budget, None)
    }

    /// The size of block that can hold `size` bytes.
    fn block_for(&self, size: u64) -> u64 {
        match self.metadata.algorithm() {
            Algorithm::Buddy => size.checked_next_power_of_two().unwrap_or(u64::MAX),
            _ => size,
        }
    }

    /// An automatic size, less what the algorithm could not use.
    fn usable(&self, size: u64) -> u64 {
        match self.metadata.algorithm() {
            Algorithm::Buddy => 1 << size.ilog2(),
            _ => size,
        }
    }

    pub fn preallocate(&mut self) -> Result<()> {
        let size = self.options.block_size.unwrap_or(self.usable(self.block_size));
        (0..self.options.min_blocks).try_for_each(|_| self.add_shared_block(size, false).map(drop))
    }

    /// The sizes to try for a new block that must hold a request, best first.
    fn block_sizes(&self, request: &Request) -> Vec<u64> {
        let (size, needed) = (request.size, self.block_for(request.size));
        if let Some(fixed) = self.options.block_size {
            return if needed <= fixed { vec![fixed] } else { Vec::new() };
        }
        let full = self.usable(self.block_size);
        let smallest = (full / SMALLEST_SHARE).max(1);
        let halves = std::iter::successors(Some(full), |size| Some(size / 2));
        let mut sizes: Vec<_> = halves.take_while(|&size| size >= smallest.max(needed)).collect();
        // A pool with few blocks to spend takes them at full size. Any other starts small.
        let enough = self.shared_bytes.max(needed.saturating_mul(2));
        while self.options.max_blocks.is_none() && sizes.len() > 1 && sizes[1] >= enough {
            sizes.remove(0);
        }
        // Large requests tend to repeat, and then nothing would use what is left of the block.
        if self.is_large()
            && self.metadata.algorithm() == Algorithm::Tlsf
            && size > full / LARGE_REQUEST
        {
            let stride = size.checked_next_multiple_of(request.alignment).unwrap_or(u64::MAX);
            sizes
                .iter_mut()
                .filter(|block| **block >= stride)
                .for_each(|block| *block -= *block % stride);
        }
        sizes
    }

    fn is_large(&self) -> bool {
        self.dedicated_above != u64::MAX && self.shared_bytes / LARGE_POOL >= self.block_size
    }

    /// Releases empty blocks rather than let `size` more bytes raise a large pool's peak.
    pub(super) fn make_way_for(&mut self, size: u64) {
        if self.is_large()
            && size > self.peak_bytes - self.block_bytes()
            && self.heaps.would_admit(self.memory_type(), size, false, (0, 0))
        {
            self.trim_to(0);
        }
    }

    /// Adds a block that can hold a request. `outsize` allows one beyond the preferred size.
    pub(super) fn grow(
        &mut self,
        request: &Request,
        outsize: bool,
        within_budget: bool,
    ) -> Result<u32> {
        let mut sizes = self.block_sizes(request);
        if sizes.is_empty() && outsize && self.options.block_size.is_none() {
            sizes.push(self.block_for(request.size));
        }
        let Some(&smallest) = sizes.last() else {
            return Err(out_of_memory!("its blocks, of {} bytes, are too small", self.block_size));
        };
        let memory_type = self.memory_type();
        // Automatic blocks that are empty now have just proved too small, so they make way.
        if self.options.block_size.is_none() {
            let spare = self.spare();
            if self.heaps.would_admit(
                memory_type,
                smallest,
                within_budget,
                (spare.blocks, spare.bytes),
            ) {
                self.trim_to(0);
            }
        }
        if self.options.max_blocks.is_some_and(|most| self.shared_blocks >= most) {
            return Err(out_of_memory!("all its {} block(s) are too full", self.shared_blocks));
        }
        for &size in &sizes[..sizes.len() - 1] {
            // Only the smallest size may go beyond the budget.
            match self.add_shared_block(size, true) {
                Err(error) if error.is_out_of_memory() => {}
                outcome => return outcome,
            }
        }
        self.add_shared_block(smallest, within_budget)
    }

    pub(super) fn free_memory(&self, block: &Block) {
        if block.mapped.is_some() {
            self.device().unmap(block.memory);
        }
        self.heaps.free(block.memory, self.memory_type(), block.size);
    }

    /// Frees a block that no allocation is in.
    pub(super) fn release_block(&mut self, key: u32) -> u64 {
        let block = self.blocks.remove(key as usize);
        if block.dedicated.is_some() {
            self.dedicated_bytes -= block.size;
        } else {
            self.metadata.remove_block(key);
            self.idle_blocks.retain(|&idle| idle != key);
            self.shared_blocks -= 1;
            self.shared_bytes -= block.size;
        }
        self.free_memory(&block);
        block.size
    }

    pub(super) fn note_idle(&mut self, key: u32) {
        if !self.idle_blocks.contains(&key) {
            self.idle_blocks.push(key);
        }
    }

    #[inline(never)]
    pub(super) fn block_emptied(&mut self, key: u32) {
        self.note_idle(key);
        self.trim_to(self.keep_empty_blocks);
    }

    /// The empty blocks beyond `keep` and `min_blocks`. The largest are kept: they serve anything.
    fn surplus(&mut self, keep: usize) -> &[u32] {
        let allowed = self.shared_blocks.saturating_sub(self.options.min_blocks);
        if allowed == 0 || self.idle_blocks.len() <= keep {
            return &[];
        }
        self.idle_blocks.retain(|&key| self.metadata.is_block_empty(key));
        self.idle_blocks.sort_by_key(|&key| self.blocks[key as usize].size);
        &self.idle_blocks[..self.idle_blocks.len().saturating_sub(keep).min(allowed)]
    }

    /// What `trim_to(0)` would release.
    pub fn spare(&mut self) -> Released {
        let keys = self.surplus(0).to_vec();
        let bytes = keys.iter().map(|&key| self.blocks[key as usize].size).sum();
        Released { blocks: keys.len() as u32, bytes }
    }

    /// Releases empty blocks until `keep` are left.
    pub fn trim_to(&mut self, keep: usize) -> Released {
        let keys = self.surplus(keep).to_vec();
        let bytes = keys.iter().map(|&key| self.release_block(key)).sum();
        Released { blocks: keys.len() as u32, bytes }
    }
}
