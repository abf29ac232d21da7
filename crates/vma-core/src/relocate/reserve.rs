//! Taking a move's destination: at a planned offset in its pool, or wherever another pool has room.

use super::pending::PendingMove;
use super::route::{Route, is_tied};
use crate::allocate::{AllocationRequest, NewAllocation};
use crate::allocator::Allocator;
use crate::device::{Handle, Shape};
use crate::error::{Result, out_of_memory};
use crate::flags::AllocationFlags as Flags;
use crate::metadata::{Copying, Motion, Node, Request, Slot, Strategy};
use crate::options::AllocationOptions;
use crate::pool::{Access, Locked, Pool, Spill};

impl Pool {
    pub fn set_motion(&mut self, slot: Slot, motion: Motion) {
        self.metadata.ranges[slot].motion = motion;
    }

    /// Whether a reservation stands for a place that reaches into its source.
    pub fn overlaps(&self, source: Slot, reservation: Slot) -> bool {
        self.node(reservation).size < self.node(source).size
    }

    /// Reserves a move's destination, mapped and guarded as its source is. `None` if it is
    /// taken, or if moving would hide that the source has overrun its margin.
    pub fn reserve(
        &mut self,
        source: Slot,
        to: (u32, u64),
        hint: Slot,
        may_overlap: bool,
        copying: Copying,
    ) -> Result<Option<Slot>> {
        if !self.may_move_to(source, to.1) || self.inspect_guard(source)?.is_some() {
            return Ok(None);
        }
        let Some(slot) = self.metadata.reserve(source, to, hint, may_overlap) else {
            return Ok(None);
        };
        self.ready_destination(source, slot, copying).map(|()| Some(slot))
    }

    /// As `reserve`, in the tightest hole of any open block.
    pub fn reserve_anywhere(&mut self, source: Slot) -> Result<Option<Slot>> {
        let Node { size, alignment, kind, .. } = *self.node(source);
        let range = Request::new(size, alignment, kind.unwrap_or_default())
            .with_strategy(Strategy::MinMemory);
        let own = self.zone_for(size);
        let mut zones = [own, own.other()].into_iter();
        let Some(slot) = zones.find_map(|zone| self.metadata.allocate(&Request { zone, ..range }))
        else {
            return Ok(None);
        };
        self.set_motion(slot, Motion::Sealed);
        self.ready_destination(source, slot, Copying::Now).map(|()| Some(slot))
    }

    fn ready_destination(&mut self, source: Slot, slot: Slot, copying: Copying) -> Result<()> {
        self.set_access(slot, self.access(source).min(Access::Mappable));
        // An overlapping move stays in its block, and takes its margin along.
        if !self.overlaps(source, slot) {
            let prepared = self.prepare(slot, self.access(source) == Access::Persistent);
            prepared.inspect_err(|_| {
                self.release(slot);
                self.set_motion(source, Motion::Idle);
            })?;
        }
        self.set_motion(source, Motion::Source(copying));
        Ok(())
    }

    /// See [`Motion::seal`].
    pub fn seal(&mut self, slot: Slot, sealed: bool) {
        self.metadata.ranges[slot].motion.seal(sealed);
    }

    /// Whether all that is bound to an allocation would still be aligned at this offset.
    pub fn may_move_to(&self, slot: Slot, offset: u64) -> bool {
        offset.is_multiple_of(self.node(slot).alignment)
            && !self.detail(slot).is_some_and(|detail| detail.bindings.is_anchored)
    }

    /// Ends the part of a source in a move that has not come about.
    pub fn stay(&mut self, source: Slot) {
        for key in self.resource_keys(source).to_vec() {
            self.resources[key as usize].twin = None;
        }
        self.set_motion(source, Motion::Idle);
        self.release_if_unpinned(source);
    }
}

impl Allocator {
    /// Reserves a place within the budget of another memory type, and binds the owner's twin there.
    /// `None` if it has no such place. It unlocks the pool, since the driver may be asked for a block.
    pub(crate) fn reserve_in_type(
        &self,
        from: Locked,
        source: Slot,
        (memory_type, route): (u32, Route),
        spill: &Spill,
    ) -> Result<Option<PendingMove>> {
        let (shared, device) = (&self.0, self.device());
        let owner = from.owner(source).map(|record| record.shape.clone());
        let (is_buffer, is_tied) =
            (matches!(owner, Some(Shape::Buffer(_))), is_tied(&from, source));
        let mut options = AllocationOptions::default().flags(spill.flags | Flags::WITHIN_BUDGET);
        options.priority = from.detail(source).and_then(|it| it.labels.priority).or(spill.priority);
        options.allocate_flags = spill.allocate_flags;
        // The bytes past a buffer's end are copied through windows, or by the host where the memory
        // is tied to the buffer and can have none. So both ends are tied, or neither is. And what
        // was bound with no neighbours to mind must not be given any.
        let has_only_owner = owner.is_some() && !from.is_aliased(source);
        if (is_buffer && is_tied) || (from.is_dedicated(source) && !has_only_owner) {
            options.flags |= Flags::DEDICATED_MEMORY;
        }
        let (size, node) = (from.metadata.size_of(source), from.node(source));
        let range = Request::new(size, node.alignment, node.kind.unwrap_or_default());
        let frame = from.clock().frame();
        let reserved = self.reserve_with(from, source, route, owner, |twin| {
            let needs = twin.map(|twin| device.needs(twin));
            let request = AllocationRequest {
                range,
                memory_type_bits: needs.map_or(u32::MAX, |needs| needs.memory.memory_type_bits),
                options: &options,
                resource: twin.filter(|_| is_tied || !is_buffer),
                dedication: needs.map_or(spill.dedication, |needs| needs.dedication),
                used_by_device: true,
                frame,
            };
            if request.memory_type_bits >> memory_type & 1 == 0 {
                return Err(out_of_memory!("the resource may not use memory type {memory_type}"));
            }
            let choice = shared.types.choice(spill.choice.wish, memory_type, spill.choice.better);
            shared.allocate_in_type(&request, memory_type, false, choice)
        });
        match reserved {
            Err(error) if error.is_out_of_memory() => Ok(None),
            reserved => reserved.map(Some),
        }
    }

    /// Marks a source and unlocks its pool, makes the owner's twin in some shape, has `allocate`
    /// find the destination for that, and binds it there.
    pub(super) fn reserve_with<'a>(
        &'a self,
        mut from: Locked,
        source: Slot,
        route: Route,
        shape: Option<Shape>,
        allocate: impl FnOnce(Option<Handle>) -> Result<(Locked<'a>, NewAllocation)>,
    ) -> Result<PendingMove> {
        let (pools, device) = (&self.0.pools, self.device());
        let mut pending = PendingMove::new(&from, source, from.id_of(source), route);
        let owner = from.owner(source).map(|record| record.key);
        pending.is_resize = match (&shape, from.owner(source).map(|record| &record.shape)) {
            (Some(Shape::Buffer(new)), Some(Shape::Buffer(old))) => new.size != old.size,
            _ => false,
        };
        from.set_motion(source, Motion::Source(Copying::Now));
        drop(from);
        let twin = shape.as_ref().map(|shape| device.create(shape)).transpose();
        match twin.clone().and_then(allocate) {
            Ok((mut to, new)) => {
                to.set_motion(new.slot, Motion::Sealed);
                (pending.destination, pending.grew) = (to.id_of(new.slot), new.grew);
            }
            Err(error) => {
                twin.into_iter().flatten().for_each(|twin| device.destroy(twin));
                let mut from = pools.pool(pending.source.pool)?;
                from.stay(source);
                from.notify();
                return Err(error);
            }
        }
        let mut ends = pending.lock(pools)?;
        if let Some(((twin, key), shape)) = twin?.zip(owner).zip(shape) {
            ends.bind_twin(key, twin, &shape).inspect_err(|_| ends.cancel(&pending))?;
        }
        Ok(pending)
    }
}
