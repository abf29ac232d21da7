//! Finding a spilled allocation a place in a better memory type, with twins of its resources.

use super::spills::Spill;
use crate::allocate::{AllocationRequest, NewAllocation};
use crate::allocator::Shared;
use crate::device::{Chain, Handle, Shape};
use crate::error::{Error, Result};
use crate::flags::AllocationFlags as Flags;
use crate::metadata::Slot;
use crate::options::AllocationOptions;
use crate::pool::{Locked, Pin, Pool};

/// What a new place has to take.
pub(crate) struct Load {
    spill: Spill,
    /// The resource that the allocation was made for.
    owner: Option<Shape>,
    /// Whether its memory is dedicated to that.
    is_tied: bool,
    /// The other resources, and their offsets.
    aliases: Vec<(Shape, u64)>,
    is_aliased: bool,
}

impl Load {
    pub fn of(pool: &Pool, slot: Slot, spill: Spill) -> Self {
        let aliases = pool.resources_on(slot).filter(|record| !record.owns_allocation);
        Self {
            spill,
            owner: pool.owner(slot).map(|record| record.shape.clone()),
            is_tied: pool.block_of(slot).dedicated_to.is_some(),
            aliases: aliases.map(|record| (record.shape.clone(), record.offset)).collect(),
            is_aliased: pool.is_aliased(slot),
        }
    }

    pub fn has_aliases(&self) -> bool {
        !self.aliases.is_empty()
    }

    /// Binds the owner's twin, and makes and binds those of the aliases.
    fn bind(&self, pool: &mut Pool, slot: Slot, twin: Option<Handle>) -> Result<()> {
        twin.map_or(Ok(()), |twin| pool.bind(slot, twin, 0, Chain::default(), None))?;
        self.aliases.iter().try_for_each(|(shape, offset)| {
            let twin = pool.device().create(shape)?;
            pool.attach(slot, twin, shape.description(), Some(*offset), true);
            pool.bind(slot, twin, *offset, Chain::default(), Some(shape.kind()))
        })
    }
}

impl Shared {
    /// The types that would suit a spilled allocation better, best first.
    pub(crate) fn better_types(&self, spill: &Spill) -> impl Iterator<Item = u32> {
        let (wish, mut left) = (spill.choice.wish, spill.choice.better);
        std::iter::from_fn(move || self.types.best(wish, left).inspect(|best| left &= !(1 << best)))
    }

    /// A destination within the budget of one memory type, pinned and with the twins bound to it.
    /// `None` if that type has no such place.
    pub(crate) fn claim_for(
        &self,
        load: &Load,
        memory_type: u32,
    ) -> Result<Option<(Locked<'_>, NewAllocation)>> {
        let (device, spill) = (&self.heaps.device, &load.spill);
        let mut options = AllocationOptions::default().flags(spill.flags | Flags::WITHIN_BUDGET);
        (options.priority, options.allocate_flags) = (spill.priority, spill.allocate_flags);
        // The bytes past a buffer's end are copied through windows, or by the host where the memory
        // is tied to the buffer and can have none. So both ends are tied, or neither is.
        let is_buffer = matches!(load.owner, Some(Shape::Buffer(_)));
        if is_buffer && load.is_tied {
            options.flags |= Flags::DEDICATED_MEMORY;
        }
        let twin = load.owner.as_ref().map(|shape| device.create(shape)).transpose()?;
        let request = AllocationRequest {
            range: spill.range,
            memory_type_bits: twin
                .map_or(u32::MAX, |twin| device.needs(twin).memory.memory_type_bits),
            options: &options,
            resource: twin.filter(|_| load.is_tied || !is_buffer),
            dedication: spill.dedication,
            used_by_device: true,
            frame: self.pools.context.clock.frame(),
        };
        let choice = self.types.choice(spill.choice.wish, memory_type, spill.choice.better);
        let found = self.allocate_in_type(&request, memory_type, false, choice);
        let (mut pool, new) =
            match found.inspect_err(|_| twin.into_iter().for_each(|twin| device.destroy(twin))) {
                Err(Error::OutOfDeviceMemory(_)) => return Ok(None),
                found => found?,
            };
        if let Some((twin, shape)) = twin.zip(load.owner.as_ref()) {
            pool.attach(new.slot, twin, shape.description(), None, false);
        }
        pool.pin_mapped(new.slot, Pin::Transfer).inspect_err(|_| pool.undo(new))?;
        pool.expect_arrival(new.slot, load.is_aliased);
        match load.bind(&mut pool, new.slot, twin).inspect_err(|_| pool.cancel_arrival(new)) {
            Ok(()) => Ok(Some((pool, new))),
            // An alias may need a memory type or an alignment that the allocation never asked for.
            Err(Error::InvalidArgument(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
