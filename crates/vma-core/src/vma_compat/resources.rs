//! Buffers and images that stay the caller's: made as described, bound unchecked, never recorded.

use std::ffi::c_void;

use ash::vk;

use super::allocator::VmaAllocator;
use super::key::Key;
use crate::allocate::{AllocationRequest, NewAllocation};
use crate::device::{Chain, Dedication, Handle, Needs, RawInfo};
use crate::error::{Result, require};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, PoolId};
use crate::options::{AllocationOptions, Requirements};

impl VmaAllocator {
    /// Creates a resource, allocates its memory and binds the two: all of that or nothing.
    #[inline(always)]
    pub fn create(&self, info: RawInfo, options: &AllocationOptions) -> Result<(u64, Allocation)> {
        let device = self.0.device();
        let handle = device.create_raw(info)?;
        let Needs { memory, dedication } = device.needs(handle);
        let needs = Requirements::from(memory).kind(info.kind());
        let quickly = match dedication {
            Dedication::Indifferent => {
                self.place_quickly(&needs, options, info.is_used_by_device(), Some(info.usage()))
            }
            _ => None,
        };
        let allocation = match quickly {
            Some(allocation) => allocation,
            None => self
                .find_memory(handle, info, &needs, dedication, options)
                .inspect_err(|_| device.destroy(handle))?,
        };

        if !options.flags.contains(Flags::DONT_BIND)
            && let Err(error) = self.bind_unlocked(
                allocation.id.pool,
                handle,
                (allocation.memory, allocation.offset),
                Chain::default(),
            )
        {
            device.destroy(handle);
            return self.0.free(allocation.id).and(Err(error));
        }
        Ok((handle.as_raw(), allocation))
    }

    #[inline(never)]
    fn find_memory(
        &self,
        handle: Handle,
        info: RawInfo,
        needs: &Requirements,
        dedication: Dedication,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        let (shared, used_by_device) = (&self.0.0, info.is_used_by_device());
        let request = shared.check_request(needs, options)?;
        let request =
            AllocationRequest { resource: Some(handle), dedication, used_by_device, ..request };
        shared.place(&request, |pool, NewAllocation { slot, .. }| {
            pool.note_usage(slot, info.usage());
            Ok(pool.allocation(slot))
        })
    }

    /// Creates a resource at `offset` in an allocation.
    pub fn create_alias(&self, key: Key, offset: u64, info: RawInfo) -> Result<u64> {
        if let Some(size) = info.size() {
            let whole = self.place(key)?.allocation.size;
            require!(
                offset.checked_add(size).is_some_and(|end| end <= whole),
                "{size} bytes at offset {offset} do not fit in an allocation of {whole}"
            );
        }
        let device = self.0.device();
        let handle = device.create_raw(info)?;
        let bound = self.bind(key, offset, handle, Chain::default());
        bound.map(|()| handle.as_raw()).inspect_err(|_| device.destroy(handle))
    }

    /// The memory type that `create` would try first.
    pub fn find_memory_type(&self, info: RawInfo, options: &AllocationOptions) -> Result<u32> {
        let bits = self.0.device().needs_of_raw(info)?.memory.memory_type_bits;
        self.0.first_type(options, bits, info.is_used_by_device())
    }

    fn bind(&self, key: Key, offset: u64, handle: Handle, chain: Chain) -> Result<()> {
        require!(handle.as_raw() != 0, "the handle is null");
        let (pool, slot) = self.open(key)?;
        pool.check_not_lost(slot)?;
        let size = pool.metadata.size_of(slot);
        require!(offset < size, "offset {offset} is beyond {}", pool.describe(slot));
        let (memory, start) = (pool.block_of(slot).memory, pool.node(slot).offset);
        let id = pool.id;
        drop(pool);
        self.bind_unlocked(id, handle, (memory, start + offset), chain)
    }

    /// The pool is not locked, since a debug callback may ask about its allocations.
    #[inline(always)]
    fn bind_unlocked(
        &self,
        pool: PoolId,
        handle: Handle,
        (memory, offset): (vk::DeviceMemory, u64),
        chain: Chain,
    ) -> Result<()> {
        let _alone = self.0.0.pools.lock_memory(pool);
        self.0.device().bind(handle, memory, offset, chain)
    }

    /// Binds a buffer at `offset` in an allocation.
    ///
    /// # Safety
    ///
    /// As [`Allocator::bind_buffer`](crate::Allocator::bind_buffer), and it must fit there.
    pub unsafe fn bind_buffer(
        &self,
        key: Key,
        offset: u64,
        buffer: vk::Buffer,
        next: *const c_void,
    ) -> Result<()> {
        // SAFETY: the caller's promise.
        self.bind(key, offset, Handle::Buffer(buffer), unsafe { Chain::new(next) })
    }

    /// As `bind_buffer`.
    ///
    /// # Safety
    ///
    /// As [`Allocator::bind_image`](crate::Allocator::bind_image), and it must fit there.
    pub unsafe fn bind_image(
        &self,
        key: Key,
        offset: u64,
        image: vk::Image,
        next: *const c_void,
    ) -> Result<()> {
        // SAFETY: the caller's promise.
        self.bind(key, offset, Handle::Image(image), unsafe { Chain::new(next) })
    }

    /// # Safety
    ///
    /// It must be a live buffer that was made with this device's allocation callbacks.
    #[inline(always)]
    pub unsafe fn destroy_buffer(&self, buffer: vk::Buffer) {
        self.0.device().destroy(Handle::Buffer(buffer));
    }

    /// # Safety
    ///
    /// As `destroy_buffer`.
    #[inline(always)]
    pub unsafe fn destroy_image(&self, image: vk::Image) {
        self.0.device().destroy(Handle::Image(image));
    }
}
