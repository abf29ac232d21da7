//! Giving a buffer another size: a new handle, over the same memory where that will do.

use ash::vk::MemoryPropertyFlags as Property;

use super::live::{LiveMoves, is_shared_out};
use super::route::{Route, has_twins, is_tied};
use crate::allocate::AllocationRequest;
use crate::allocator::Allocator;
use crate::device::{Chain, Dedication, Handle, Needs, Shape};
use crate::error::{Error, Result, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::{Allocation, Buffer, ResourceId};
use crate::metadata::{Copying, Motion, Request, ResourceKind, Slot};
use crate::options::AllocationOptions;
use crate::policy::growth::capacity_after_resize;
use crate::pool::{Access, Found, Intent, LASTING, Locked, Pin, Pool, Relation};
use crate::transfer::{Batch, Mode};

/// Refuses what may not get a new handle now.
fn check_resizable(pool: &Pool, found: Found) -> Result<()> {
    let slot = found.slot;
    pool.check_no_views(slot)?;
    if pool.detail(slot).is_some_and(|detail| detail.maps.count > 0) {
        return Err(Error::Pinned(format!("{} is mapped; unmap it first", pool.describe(slot))));
    }
    let why = if pool.stated_movable(slot) == Some(false) {
        "it is set not to be movable"
    } else if pool.alias(found).is_some() || is_shared_out(pool, slot) {
        "it is aliased, CAN_ALIAS, exported or imported, so others rely on its place"
    } else if pool.is_in_open_batch(slot) {
        "an open batch names it; submit or cancel that first"
    } else if pool.motion(slot) != Motion::Idle {
        "it is part of a move; end the defragmentation's pass first"
    } else if !has_twins(pool, slot)
        || pool.owner(slot).is_some_and(|it| !it.shape.memory_flags().is_empty())
    {
        "it is unbound, or was made with a chain or flags that cannot be given again"
    } else {
        return Ok(());
    };
    Err(state!("{} cannot be resized: {why}", pool.describe(slot)))
}

/// Whether a buffer with these needs may be bound where an allocation starts.
fn suits_place(pool: &Pool, slot: Slot, needs: &Needs) -> bool {
    !is_tied(pool, slot)
        && needs.dedication != Dedication::Required
        && needs.memory.memory_type_bits >> pool.memory_type() & 1 == 1
        && pool.node(slot).offset.is_multiple_of(needs.memory.alignment)
}

impl Allocator {
    /// Gives a buffer another size and a new handle, and keeps the contents that fit. It never waits.
    ///
    /// It grows in place where it can, and otherwise reserves room ahead. Submit what names the old
    /// handle first: that, and any memory given up, last until the queue's earlier work is done and,
    /// if a frame index has ever been set, until their frame is due. After an error nothing has changed.
    pub fn resize_buffer(&self, id: ResourceId, size: u64) -> Result<Buffer> {
        self.0.in_flight().poll();
        let mut moves = LiveMoves::new(self, self.0.pools.context.clock.has_frames())?;
        let mut batch = Batch::new(self, Mode::Queued);
        let outcome = batch.step(|batch| moves.resize(batch, id, size));
        drop(batch);
        outcome.and_then(|()| self.buffer(id))
    }
}

impl LiveMoves<'_> {
    fn resize(&mut self, batch: &mut Batch, id: ResourceId, size: u64) -> Result<()> {
        let (allocator, device) = (self.allocator, self.allocator.device());
        let (mut pool, found, _) = allocator.open(id.into())?;
        check_resizable(&pool, found)?;
        let (slot, key) = (found.slot, found.resource.unwrap_or_default());
        let mut shape = pool.resources[key as usize].shape.clone();
        match &mut shape {
            Shape::Buffer(info) if info.size != size => info.size = size,
            _ => return Ok(()),
        }
        device.check(&shape)?;
        pool.inspect_guard(slot)?.map_or(Ok(()), Err)?;
        let (needs, held) = (device.needs_of(&shape)?, pool.metadata.size_of(slot));
        let capacity = capacity_after_resize(held, needs.memory.size);
        // Debug patterns and recordings follow an allocation's size only through a move.
        let may_extend = needs.memory.size > held && pool.guards.is_quiet();
        if suits_place(&pool, slot, &needs)
            && (capacity == held || may_extend && pool.extend(slot, needs.memory.size))
        {
            return self.rebind(batch, pool, (slot, key), &shape, held);
        }
        let route = match pool.copyable_buffer(slot, &self.copiers.families) {
            _ if self.copiers.families.is_empty() && pool.is_host_visible() => Route::Host,
            Some(_)
                if !self.copiers.families.is_empty()
                    && !pool.properties().contains(Property::PROTECTED) =>
            {
                Route::Device
            }
            _ => {
                return Err(state!(
                    "{} cannot be resized: the device has no queue that may copy it",
                    pool.describe(slot)
                ));
            }
        };
        let mut options = pool.options_again(slot, route == Route::Host);
        // Giving memory up is not worth a worse type, nor a failure.
        let may_stay = capacity < held && suits_place(&pool, slot, &needs);
        if may_stay {
            options.memory_type_bits = 1 << pool.memory_type();
            options.flags |= Flags::WITHIN_BUDGET;
        }
        let (node, is_used_by_device) = (pool.node(slot).clone(), shape.is_used_by_device());
        let pending = allocator.reserve_with(pool, slot, route, Some(shape.clone()), |twin| {
            let mut request = allocator.0.request_for(
                twin.unwrap_or(Handle::Buffer(Default::default())),
                ResourceKind::Buffer,
                &options,
            )?;
            request.range.alignment = request.range.alignment.max(node.alignment);
            request.used_by_device = is_used_by_device;
            // Memory that is tied to one handle could not serve the next.
            if request.dedication != Dedication::Required {
                (request.resource, request.dedication) = (None, Dedication::Indifferent);
            }
            let size = if request.resource.is_some() { request.range.size } else { capacity };
            let ahead = AllocationRequest { range: Request { size, ..request.range }, ..request };
            allocator.0.allocate_ahead(&ahead, &request)
        });
        if may_stay && pending.as_ref().is_err_and(Error::is_out_of_memory) {
            let (pool, found, _) = allocator.open(id.into())?;
            check_resizable(&pool, found)?;
            let held = pool.metadata.size_of(found.slot);
            if held >= needs.memory.size && suits_place(&pool, found.slot, &needs) {
                return self.rebind(
                    batch,
                    pool,
                    (found.slot, found.resource.unwrap_or_default()),
                    &shape,
                    held,
                );
            }
        }
        self.moves.push(pending?);
        self.submit(batch, |pool, slot, _| pool.record_resize(slot)).map(drop)
    }

    /// Gives a buffer a new handle in its present place. A failure takes its allocation back to `held`.
    fn rebind(
        &mut self,
        batch: &mut Batch,
        mut pool: Locked,
        (slot, key): (Slot, u32),
        shape: &Shape,
        held: u64,
    ) -> Result<()> {
        let (pools, device, id) = (&self.allocator.0.pools, self.allocator.device(), pool.id);
        let (Allocation { memory, offset, .. }, block) =
            (pool.allocation(slot), pool.node(slot).block);
        pool.blocks.finish_mapping(block);
        let bound = device.create(shape).and_then(|handle| {
            device.needs(handle);
            device.declare_resized(memory, offset);
            device
                .bind(handle, memory, offset, Chain::default())
                .inspect_err(|_| device.destroy(handle))?;
            Ok(pool.attach(slot, handle, shape.description(), Relation::Alias(0)).key)
        });
        let twin = bound.inspect_err(|_| _ = pool.extend(slot, held))?;
        let pin = pool.pin_range(slot, Some(twin), Pin::Replaced);
        batch.keep(pool.pin_range(slot, Some(twin), Pin::Batch));
        pool.destroy_when_unpinned(twin);
        pool.set_motion(slot, Motion::Source(Copying::Now));
        drop(pool);
        let submitted = self.submit_batch(batch);
        let mut pool = pools.pool(id)?;
        pool.stay(slot);
        pool.notify();
        if let Err(error) = submitted {
            pool.extend(slot, held);
            drop(pool);
            pools.unpin_all([pin]);
            return Err(error);
        }
        pool.resources.swap_handles(key, twin);
        pool.resources[key as usize].note_new_handle();
        self.retire(pool, pin);
        Ok(())
    }
}

impl Pool {
    /// Changes an allocation's size in place, if the bytes after it allow.
    fn extend(&mut self, slot: Slot, size: u64) -> bool {
        // A pin keeps it out of the index of what can be evicted, which goes by size.
        self.pin(slot, Pin::Transfer);
        let is_done = size
            .checked_add(self.metadata.margin())
            .is_some_and(|size| self.metadata.set_size(slot, size));
        self.unpin(slot, Pin::Transfer);
        is_done
    }

    /// The options that a resource was made with, kept to memory that its owner can use as it does this.
    fn options_again(&self, slot: Slot, needs_host: bool) -> AllocationOptions<'static> {
        let Intent { flags, memory_usage, mut required, preferred, memory_type_bits } =
            self.owner(slot).map(|owner| owner.intent).unwrap_or_default();
        if needs_host
            || flags.intersects(Flags::MAPPED | Flags::HOST_ACCESS)
            || self.access(slot) >= Access::Viewed
        {
            required |= self.properties() & (Property::HOST_VISIBLE | Property::HOST_COHERENT);
        }
        let kept = LASTING
            | Flags::PLACEMENT
            | Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD
            | Flags::NEVER_ALLOCATE
            | Flags::WITHIN_BUDGET;
        AllocationOptions {
            flags: flags & kept,
            memory_usage,
            required,
            preferred,
            memory_type_bits,
            pool: self.is_custom().then_some(self.id),
            priority: self.detail(slot).and_then(|detail| detail.labels.priority),
            ..AllocationOptions::default()
        }
    }
}
