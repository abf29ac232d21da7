//! A pool's part in migration: remembering what fell to a worse memory type than it asked for, and
//! handing such an allocation over to another pool.
//!
//! Both ends are pinned as for a read or a write, so every other use waits. The destination counts
//! as retired until the end, since it is no caller's.

use std::sync::Arc;

use ash::vk::{self, MemoryPropertyFlags as Property};

use crate::allocate::{AllocationRequest, NewAllocation};
use crate::device::Dedication;
use crate::flags::AllocationFlags as Flags;
use crate::metadata::{Request, Slot};
use crate::policy::memory_type::Choice;
use crate::pool::{Access, Detail, Pin, Pool};
use crate::relocate::{Forwarding, Names};

/// What it takes to order an allocation's memory again, in a better type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spill {
    pub choice: Choice,
    pub range: Request,
    pub dedication: Dedication,
    pub flags: Flags,
    pub priority: Option<f32>,
    pub allocate_flags: vk::MemoryAllocateFlags,
}

/// The flags that describe an allocation, and not just the call that made it.
const LASTING: Flags = Flags::DEDICATED_MEMORY
    .union(Flags::MAPPED)
    .union(Flags::CAN_BECOME_LOST)
    .union(Flags::CAN_ALIAS)
    .union(Flags::HOST_ACCESS);

impl Pool {
    /// Notes that better types have refused a request. External memory has to stay what it is.
    #[cold]
    pub fn note_spill(&mut self, slot: Slot, request: &AllocationRequest, choice: Choice) {
        let AllocationRequest { range, dedication, options, .. } = *request;
        if !options.is_external() {
            let (priority, allocate_flags) = (options.priority, options.allocate_flags);
            let flags = options.flags & LASTING;
            let spill = Spill { choice, range, dedication, flags, priority, allocate_flags };
            self.edit(slot, |detail| detail.spill = Some(Box::new(spill)));
        }
    }

    /// One with a counted map stays in its memory type, which may be all that the host can reach.
    pub fn spill(&self, slot: Slot) -> Option<Spill> {
        self.detail(slot).filter(|detail| detail.maps == 0)?.spill.as_deref().copied()
    }

    /// The properties of this memory type that the owner of a spilled allocation may rely on.
    pub fn relied_on(&self, slot: Slot, spill: &Spill) -> Property {
        let is_for_host = spill.flags.intersects(Flags::MAPPED | Flags::HOST_ACCESS)
            || spill.choice.wish.names(Property::HOST_VISIBLE)
            || self.access(slot) >= Access::Viewed;
        let mapping = Property::HOST_VISIBLE | Property::HOST_COHERENT;
        if is_for_host { self.properties() & mapping } else { Property::empty() }
    }

    /// Makes a pinned claim a migration's destination.
    pub fn expect_arrival(&mut self, slot: Slot, aliased: bool) {
        self.edit(slot, |detail| (detail.is_freed, detail.aliased) = (true, aliased));
    }

    fn end_arrival(&mut self, slot: Slot) {
        self.edit(slot, |detail| detail.is_freed = false);
        self.unpin_mapped(slot, Pin::Transfer);
    }

    /// Gives up a migration's destination, with the resources on it.
    pub fn cancel_arrival(&mut self, new: NewAllocation) {
        self.end_arrival(new.slot);
        self.undo(new);
    }

    /// Makes `place` in `to`, which has its contents and twins of its resources, the allocation
    /// that `slot` was, and frees that. Nothing pins `slot`.
    pub fn hand_over(&mut self, slot: Slot, to: &mut Self, place: Slot, table: &Arc<Forwarding>) {
        let (name, user_data, touched, names) = self.edit(slot, |detail| {
            let Detail { name, user_data, touched, names, .. } = detail;
            (name.take(), *user_data, *touched, names.take())
        });
        let mut names = names.unwrap_or_else(|| Box::new(Names::new(table)));
        names.redirect(self.id_of(slot).into(), to.id_of(place).into());
        for (&old, new) in self.resource_keys(slot).iter().zip(to.resource_keys(place).to_vec()) {
            names.redirect(self.resource_id(old).into(), to.resource_id(new).into());
            let (old, new) = (&self.resources[old as usize], &mut to.resources[new as usize]);
            (new.layout, new.is_layout_stated) = (old.layout, old.is_layout_stated);
        }
        to.edit(place, |detail| {
            (detail.name, detail.user_data, detail.names) = (name, user_data, Some(names));
        });
        if to.access(place) != Access::Persistent {
            to.set_access(place, self.access(slot).min(Access::Mappable));
        }
        if let Some(frame) = touched {
            to.touch(place, frame);
        }
        to.end_arrival(place);
        self.record_migration(slot, to, place);
        self.declare_vacated(slot);
        self.free_when_unpinned(slot);
    }
}
