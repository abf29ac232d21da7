//! Buffers and images: ours, created with their memory or as aliases, and the caller's own.

use std::ffi::c_void;

use ash::vk::{self, Handle as _};

use crate::allocate::{AllocationRequest, NewAllocation};
use crate::allocator::Allocator;
use crate::device::{BufferInfo, Chain, Description, Handle, ImageInfo, Shape};
use crate::error::{Result, invalid, require, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, AllocationId, Buffer, Image, Resource, ResourceId};
use crate::metadata::ResourceKind;
use crate::options::AllocationOptions;
use crate::pool::{Found, Locked, Pin, Relation, ResourceRecord};

pub(crate) fn wrong_sort(wanted: &str) -> crate::Error {
    invalid!("this resource is not {wanted}")
}

impl Allocator {
    /// Creates a buffer, allocates its memory and binds the two: all of that or nothing.
    ///
    /// Where the device has a queue the buffer also gets the transfer usages, so that
    /// [`read`](Self::read) and [`write`](Self::write) work in any memory.
    pub fn create_buffer(&self, info: &BufferInfo, options: &AllocationOptions) -> Result<Buffer> {
        self.create_from(info, options)
    }

    /// As `create_buffer`, in memory that the host can fill if that costs the device nothing.
    pub(crate) fn create_buffer_to_fill(
        &self,
        info: &BufferInfo,
        options: &AllocationOptions,
    ) -> Result<Buffer> {
        // These owners can tell the memory type, or must match another's.
        let keeps_type =
            options.flags.intersects(Flags::MAPPED | Flags::HOST_ACCESS) || options.is_external();
        if keeps_type || options.pool.is_some() || !self.0.types.has_stand_ins() {
            return self.create_buffer(info, options);
        }
        self.create(info.shape(), &AllocationOptions { is_filled: true, ..*options }, false)
    }

    /// Creates an image, allocates its memory and binds the two: all of that or nothing.
    pub fn create_image(&self, info: &ImageInfo, options: &AllocationOptions) -> Result<Image> {
        if options.movable == Some(true) {
            let usage = vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
            return self.create(Shape::Image(info.with_usage(usage)), options, false);
        }
        self.create_from(info, options)
    }

    #[inline(always)]
    fn create_from<H: vk::Handle>(
        &self,
        info: &impl Description,
        options: &AllocationOptions,
    ) -> Result<Resource<H>> {
        if !self.0.is_plain(info, options) {
            return self.create(info.shape(), options, false);
        }
        info.check(self.device())?;
        let handle = info.create(self.device())?;
        match self.0.bind_plain(handle, info, options) {
            Some(outcome) => outcome.inspect_err(|_| self.device().destroy(handle)),
            None => self.find_memory(handle, info.shape(), options, false),
        }
    }

    /// `is_pinned` keeps the allocation for a transfer before any other thread can see it.
    #[inline(never)]
    pub(crate) fn create<H: vk::Handle>(
        &self,
        mut shape: Shape,
        options: &AllocationOptions,
        is_pinned: bool,
    ) -> Result<Resource<H>> {
        let device = self.device();
        device.check_options(options)?;
        shape.add_handle_types(options.external_types());
        if let Some(id) = options.pool {
            shape.add_handle_types(self.0.pools.pool(id)?.handle_types());
        }
        device.check(&shape)?;
        let flags_of = |id| Ok(self.0.pools.pool(id)?.memory_request(0).allocate_flags());
        let options = &options.for_shape(&shape, flags_of)?;
        self.find_memory(device.create(&shape)?, shape, options, is_pinned)
    }

    /// Gives a new resource its memory, or destroys it.
    #[inline(never)]
    fn find_memory<H: vk::Handle>(
        &self,
        handle: Handle,
        shape: Shape,
        options: &AllocationOptions,
        is_pinned: bool,
    ) -> Result<Resource<H>> {
        let (device, flags) = (self.device(), options.flags);
        let request = self.0.request_for(handle, shape.kind(), options);
        let request = request.map(|request| AllocationRequest {
            used_by_device: shape.is_used_by_device(),
            ..request
        });
        let placed = request.and_then(|request| {
            let usual_type = options.is_filled.then(|| {
                let usual = AllocationOptions { is_filled: false, ..*options };
                self.first_type(&usual, request.memory_type_bits, request.used_by_device)
            });
            let usual_type = usual_type.transpose()?;
            self.0.place(&request, |pool, NewAllocation { slot, .. }| {
                let bind = !flags.contains(Flags::DONT_BIND);
                if flags.contains(Flags::CAN_ALIAS) {
                    device.declare_alias(handle);
                }
                if bind {
                    let Allocation { memory, offset, .. } = pool.allocation(slot);
                    device.bind(handle, memory, offset, Chain::default())?;
                }
                if is_pinned {
                    pool.pin(slot, Pin::Batch);
                }
                let id = pool.attach(slot, handle, shape.description(), Relation::Owner(options));
                if usual_type.is_some_and(|it| self.0.types.stands_in(pool.memory_type(), it)) {
                    pool.resources[id.key as usize].events.is_staged = true;
                }
                if options.priority.is_some() {
                    pool.edit(slot, |detail| detail.labels.priority = options.priority);
                }
                Ok(pool.resource(id.key))
            })
        });
        placed.inspect_err(|_| device.destroy(handle))
    }

    /// Creates a buffer over part of an allocation. It ends when that is freed, if not before.
    pub fn create_aliasing_buffer(
        &self,
        id: AllocationId,
        offset: u64,
        info: &BufferInfo,
    ) -> Result<Buffer> {
        self.create_alias(id, offset, info.shape())
    }

    /// Creates an image over part of an allocation. It ends when that is freed, if not before.
    pub fn create_aliasing_image(
        &self,
        id: AllocationId,
        offset: u64,
        info: &ImageInfo,
    ) -> Result<Image> {
        self.create_alias(id, offset, info.shape())
    }

    fn create_alias<H: vk::Handle>(
        &self,
        id: AllocationId,
        offset: u64,
        mut shape: Shape,
    ) -> Result<Resource<H>> {
        let device = self.device();
        let (mut pool, slot) = self.0.pools.usable(id)?;
        if let Shape::Buffer(BufferInfo { size, .. }) = shape {
            require!(
                size <= pool.metadata.size_of(slot),
                "{size} bytes do not fit in {}",
                pool.describe(slot)
            );
        }
        shape.add_handle_types(pool.block_of(slot).handle_types);
        shape.check_memory(pool.block_of(slot).allocate_flags)?;
        device.check(&shape)?;
        let handle = device.create(&shape)?;
        pool.bind(slot, handle, offset, Chain::default(), Some(shape.kind()))
            .inspect_err(|_| device.destroy(handle))?;
        let id = pool.attach(slot, handle, shape.description(), Relation::Alias(offset));
        Ok(pool.resource(id.key))
    }

    /// Destroys a buffer or an image and, unless it is an alias, frees its allocation as
    /// [`free`](Self::free) does.
    pub fn destroy(&self, id: ResourceId) -> Result<()> {
        if self
            .0
            .pools
            .with_locked(id.pool.index, |pool| pool.destroy_plain(id).then_some(()))
            .is_some()
        {
            return Ok(());
        }
        self.0.free(id.into())
    }

    pub(crate) fn inspect<R>(
        &self,
        id: ResourceId,
        look: impl FnOnce(&Locked, &ResourceRecord) -> Result<R>,
    ) -> Result<R> {
        let (pool, key) = self.0.pools.resource(id)?;
        look(&pool, &pool.resources[key as usize])
    }

    /// A buffer's present handle and place.
    pub fn buffer(&self, id: ResourceId) -> Result<Buffer> {
        self.inspect(id, |pool, record| match record.handle {
            Handle::Buffer(_) => Ok(pool.resource(record.key)),
            Handle::Image(_) => Err(wrong_sort("a buffer")),
        })
    }

    /// An image's present handle and place.
    pub fn image(&self, id: ResourceId) -> Result<Image> {
        self.inspect(id, |pool, record| match record.handle {
            Handle::Image(_) => Ok(pool.resource(record.key)),
            Handle::Buffer(_) => Err(wrong_sort("an image")),
        })
    }

    /// A buffer's address for shaders. It changes when the buffer moves, so from now on
    /// [`compact`](Self::compact) leaves it alone unless it is [set](Self::set_movable) to be movable.
    pub fn buffer_device_address(&self, id: ResourceId) -> Result<u64> {
        let (mut pool, Found { slot, resource }) = self.0.pools.find_idle(id.into())?;
        let key = resource.unwrap_or_default() as usize;
        if !(pool.resources[key].shape.is_addressed() && pool.resources[key].is_bound) {
            return Err(state!(
                "only a bound buffer with SHADER_DEVICE_ADDRESS usage has an address"
            ));
        }
        pool.check_not_lost(slot)?;
        pool.resources[key].events.has_address = true;
        self.device().buffer_address(pool.resources[key].handle.typed())
    }

    /// The layout that an image was last stated to be in, or was left in by a transfer.
    pub fn image_layout(&self, id: ResourceId) -> Result<Option<vk::ImageLayout>> {
        self.inspect(id, |_, record| Ok(record.layout))
    }

    /// States the layout that your own commands have left the whole image in. Transfers start from
    /// it, and so does [`defragment`](Self::defragment), which leaves an image with none in place.
    /// `UNDEFINED` says that its contents need not be kept.
    pub fn set_image_layout(&self, id: ResourceId, layout: Option<vk::ImageLayout>) -> Result<()> {
        let (mut pool, key) = self.0.pools.resource(id)?;
        let Shape::Image(info) = &pool.resources[key as usize].shape else {
            return Err(wrong_sort("an image"));
        };
        layout.map_or(Ok(()), |layout| info.check_layout(layout))?;
        let record = &mut pool.resources[key as usize];
        let was_known = record.trusted_layout().is_some();
        (record.layout, record.is_layout_stated) = (layout, layout.is_some());
        if !was_known {
            pool.clock().note_change();
        }
        Ok(())
    }

    /// The memory type that [`create_buffer`](Self::create_buffer) would try first.
    pub fn find_memory_type_for_buffer(
        &self,
        info: &BufferInfo,
        options: &AllocationOptions,
    ) -> Result<u32> {
        self.find_type_for(&info.shape(), options)
    }

    /// The memory type that [`create_image`](Self::create_image) would try first.
    pub fn find_memory_type_for_image(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
    ) -> Result<u32> {
        self.find_type_for(&info.shape(), options)
    }

    fn find_type_for(&self, shape: &Shape, options: &AllocationOptions) -> Result<u32> {
        self.device().check(shape)?;
        let bits = self.device().needs_of(shape)?.memory.memory_type_bits;
        self.first_type(options, bits, shape.is_used_by_device())
    }

    /// Allocates memory that suits the caller's own buffer, without binding it.
    ///
    /// # Safety
    ///
    /// `buffer` must be a live buffer of this device.
    pub unsafe fn allocate_for_buffer(
        &self,
        buffer: vk::Buffer,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        self.allocate_for(Handle::Buffer(buffer), ResourceKind::Buffer, options)
    }

    /// Allocates memory that suits the caller's own image, without binding it. Its tiling is not
    /// known here, so it shares a page of `bufferImageGranularity` with nothing.
    ///
    /// # Safety
    ///
    /// `image` must be a live image of this device, and not disjoint.
    pub unsafe fn allocate_for_image(
        &self,
        image: vk::Image,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        self.allocate_for(Handle::Image(image), ResourceKind::Unknown, options)
    }

    fn allocate_for(
        &self,
        handle: Handle,
        kind: ResourceKind,
        options: &AllocationOptions,
    ) -> Result<Allocation> {
        require!(handle.as_raw() != 0, "the handle is null");
        self.0.place(&self.0.request_for(handle, kind, options)?, |pool, new| {
            if let Handle::Image(_) = handle {
                pool.note_foreign_image(new.slot);
            }
            Ok(pool.allocation(new.slot))
        })
    }

    /// Binds a buffer at `offset` in an allocation, having checked that it fits there.
    ///
    /// # Safety
    ///
    /// `buffer` must be a live, unbound buffer of this device that no other thread is using, and
    /// `next` null or a valid chain for `VkBindBufferMemoryInfo`.
    pub unsafe fn bind_buffer(
        &self,
        id: AllocationId,
        offset: u64,
        buffer: vk::Buffer,
        next: *const c_void,
    ) -> Result<()> {
        require!(!buffer.is_null(), "the buffer is null");
        let (mut pool, slot) = self.0.pools.usable(id)?;
        // SAFETY: the caller's promise.
        pool.bind(slot, Handle::Buffer(buffer), offset, unsafe { Chain::new(next) }, None)
    }

    /// Binds an image at `offset` in an allocation, having checked that it fits there.
    ///
    /// Vulkan wants all planes of a disjoint image bound in one call, so make that one yourself.
    ///
    /// # Safety
    ///
    /// As [`bind_buffer`](Self::bind_buffer), with `VkBindImageMemoryInfo`. A bind that names a
    /// plane is not checked.
    pub unsafe fn bind_image(
        &self,
        id: AllocationId,
        offset: u64,
        image: vk::Image,
        next: *const c_void,
    ) -> Result<()> {
        require!(!image.is_null(), "the image is null");
        let (mut pool, slot) = self.0.pools.usable(id)?;
        // SAFETY: the caller's promise.
        pool.bind(slot, Handle::Image(image), offset, unsafe { Chain::new(next) }, None)
    }
}
