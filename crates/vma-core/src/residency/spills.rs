//! Remembering what fell to a worse memory type than it asked for.

use ash::vk::MemoryPropertyFlags as Property;

use crate::allocate::AllocationRequest;
use crate::allocator::Shared;
use crate::flags::AllocationFlags as Flags;
use crate::metadata::Slot;
use crate::policy::memory_type::Choice;
use crate::pool::{Access, LASTING, Pool, Spill};

impl Pool {
    /// Notes that better types have refused a request. External memory has to stay what it is.
    #[cold]
    pub fn note_spill(&mut self, slot: Slot, request: &AllocationRequest, choice: Choice) {
        let AllocationRequest { dedication, options, .. } = *request;
        if !options.is_external() {
            let (priority, allocate_flags) = (options.priority, options.allocate_flags);
            let flags = options.flags & LASTING;
            let spill = Spill { choice, dedication, flags, priority, allocate_flags };
            self.edit(slot, |detail| detail.spill = Some(Box::new(spill)));
            self.spilled.insert(slot);
            self.clock().note_change();
        }
    }

    /// One with a counted map stays in its memory type, which may be all that the host can reach.
    pub fn spill(&self, slot: Slot) -> Option<Spill> {
        self.detail(slot).filter(|detail| detail.maps.count == 0)?.spill.as_deref().copied()
    }

    /// The properties of this memory type that the owner of a spilled allocation may rely on.
    pub fn relied_on(&self, slot: Slot, spill: &Spill) -> Property {
        let is_for_host = spill.flags.intersects(Flags::MAPPED | Flags::HOST_ACCESS)
            || spill.choice.wish.names(Property::HOST_VISIBLE)
            || self.access(slot) >= Access::Viewed;
        let mapping = Property::HOST_VISIBLE | Property::HOST_COHERENT;
        if is_for_host { self.properties() & mapping } else { Property::empty() }
    }
}

impl Shared {
    /// The types that would suit a spilled allocation better and keep what its owner relies on, best first.
    pub(crate) fn better_types(
        &self,
        pool: &Pool,
        slot: Slot,
        spill: &Spill,
    ) -> Vec<(u32, Property)> {
        let (wish, mut left) = (spill.choice.wish, spill.choice.better);
        let types = &self.heaps.device.properties().memory_types;
        std::iter::from_fn(|| self.types.best(wish, left).inspect(|best| left &= !(1 << best)))
            .map(|memory_type| (memory_type, types[memory_type as usize].property_flags))
            .filter(|(_, properties)| properties.contains(pool.relied_on(slot, spill)))
            .collect()
    }
}
