//! Ending a move. Nothing here can fail.

use std::mem::{replace, take};

use super::pending::{Ends, PendingMove};
use crate::allocate::NewAllocation;
use crate::flags::AllocationFlags as Flags;
use crate::handles::Object;
use crate::metadata::{Algorithm, Motion, Slot};
use crate::pool::{Access, Alive, Detail, Locked, PackedState, Pool};

impl Ends<'_> {
    /// Gives the allocation its new place and handles, and frees the old ones once nothing pins them.
    /// Returns its slot in the destination's pool.
    pub fn commit(&mut self, pending: &PendingMove) -> Slot {
        let (source, destination, overlap) = (self.source, self.destination, self.overlap());
        self.from.set_motion(source, Motion::Idle);
        self.to_mut().set_motion(destination, Motion::Idle);
        let (vacated, slot) =
            (self.vacated(), if self.keeps_slot() { source } else { destination });
        if self.keeps_slot() {
            self.from.exchange(source, destination, pending.keeps_layout, overlap);
        } else {
            self.hand_over();
        }
        let to = self.to_mut();
        for index in 0..to.resource_keys(slot).len() {
            let key = to.resource_keys(slot)[index];
            to.resources[key as usize].note_new_handle();
        }
        if !overlap {
            if !self.from.is_pinned(vacated) {
                self.from.declare_vacated(vacated);
            }
            self.from.free_when_unpinned(vacated);
        }
        self.pools().for_each(Locked::notify);
        slot
    }

    /// Whether the two ends can trade places, which only one TLSF pool allows.
    fn keeps_slot(&self) -> bool {
        self.other.is_none() && self.from.metadata.algorithm() == Algorithm::Tlsf
    }

    /// The slot in the source's pool that will have the old range and handles.
    pub fn vacated(&self) -> Slot {
        if self.keeps_slot() { self.destination } else { self.source }
    }

    /// Leaves the source where it is, or frees it if its owner has meanwhile.
    pub fn cancel(&mut self, pending: &PendingMove) {
        let slot = self.destination;
        self.to().declare_vacated(slot);
        self.to_mut().set_motion(slot, Motion::Idle);
        self.to_mut().undo(NewAllocation { slot, grew: pending.grew });
        self.from.stay(self.source);
        self.pools().for_each(Locked::notify);
    }

    /// The destination takes over all that made the source the caller's allocation.
    fn hand_over(&mut self) {
        let (slot, place, from) = (self.source, self.destination, &mut self.from);
        let (first_id, old, was_visible) =
            (from.id_of(slot), from.packed(slot), from.is_host_visible());
        let (labels, bindings, touched, (public, alive)) = from.edit(slot, |detail| {
            detail.forwarded_id = detail.public_id.is_none().then_some(first_id);
            let public = detail.public_id.take().unwrap_or_else(|| (first_id, Alive::default()));
            (take(&mut detail.labels), detail.bindings, detail.touched, public)
        });
        // Its slot outlasts its range, so its id has to end by itself.
        from.metadata.retire(slot);
        from.note_forwarded();
        let records = Vec::from_iter(
            from.resources_on(slot).map(|it| (it.clone(), from.resource_id(it.key))),
        );
        let mut ids = vec![(public.into(), self.to().id_of(place).into())];
        let to = self.to_mut();
        for (mut record, local) in records {
            let Some(twin) = record.twin else { continue };
            let public = record.public_id.unwrap_or(local);
            record.events.is_staged |=
                !was_visible && !record.intent.flags.intersects(Flags::HOST_ACCESS);
            to.resources[twin as usize].take_over(&record, public);
            ids.push((public.into(), to.resource_id(twin).into()));
        }
        to.forward(&ids, &alive);
        to.edit(place, |detail| {
            (detail.labels, detail.bindings) = (labels, bindings);
            detail.public_id = Some((public, alive.clone()));
        });
        let new = to.packed(place);
        let access = if new.access == Access::Persistent {
            new.access
        } else {
            old.access.min(Access::Mappable)
        };
        to.set_packed(place, PackedState { access, extra: new.extra, ..old });
        if let Some(frame) = touched {
            to.touch_losable(place, frame);
        }
        let arrival = (to.id.index, place);
        self.from.forward(&ids, &alive);
        self.from.record_migration(slot, arrival);
    }
}

impl Pool {
    /// Within a pool the allocation keeps its slot and records, and `other` gets what it leaves. If
    /// the two `overlap` it leaves no range of its own, and `other` ends here.
    fn exchange(&mut self, slot: Slot, other: Slot, keeps_layout: bool, overlap: bool) {
        for index in 0..self.resource_keys(slot).len() {
            let key = self.resource_keys(slot)[index];
            let record = &mut self.resources[key as usize];
            record.layout = record.layout.filter(|_| keeps_layout);
            if let Some(twin) = record.twin.take() {
                self.resources.swap_handles(key, twin);
            }
        }
        if self.detail(other).is_some() {
            self.adopt_bindings(slot, other);
        }
        // The caller's own resources may have raised either end's alignment during a pass.
        let alignments =
            [slot, other].map(|slot| replace(&mut self.metadata.ranges[slot].alignment, 1));
        if overlap {
            self.strip(other);
            self.metadata.commit(slot, other);
        } else {
            let access = self.access(slot);
            if access != Access::Persistent {
                self.end_persistence(other);
            }
            // The destination may have been filled through a view.
            self.set_access(slot, access.max(self.access(other)));
            self.set_access(other, access);
            // A resize may enter or leave dedicated memory, which is never evicted. It pins both
            // ends, so neither is in the index of candidates.
            if self.is_dedicated(slot) != self.is_dedicated(other) {
                let theirs = self.edit(other, |detail| detail.touched);
                let own = self.edit(slot, |detail| replace(&mut detail.touched, theirs));
                self.edit(other, |detail| detail.touched = own);
            }
            self.metadata.exchange(slot, other);
        }
        alignments.into_iter().for_each(|alignment| self.require_alignment(slot, alignment));
    }

    /// What the caller has put on a move's destination is the allocation's from now on.
    fn adopt_bindings(&mut self, slot: Slot, destination: Slot) {
        let (keys, bindings) =
            self.edit(destination, |detail| (take(&mut detail.resources), detail.bindings));
        let mut has_aliases = false;
        for key in keys {
            let is_alias = !self.resources[key as usize].is_destroyed;
            self.list_resource(if is_alias { slot } else { destination }, key);
            has_aliases |= is_alias;
        }
        self.edit(slot, |Detail { bindings: own, .. }| {
            own.aliased |= has_aliases;
            own.has_foreign_image |= bindings.has_foreign_image;
            own.is_anchored |= bindings.is_anchored;
        });
    }

    /// Notes the local id for each public one, and gives back the slots that freed ones still kept.
    fn forward(&mut self, ids: &[(Object, Object)], alive: &Alive) {
        for freed in self.forwarding.prune() {
            if let Object::Allocation(id) = freed
                && id.pool == self.id
            {
                self.edit(id.slot, |detail| detail.forwarded_id = None);
                self.release_if_unpinned(id.slot);
            }
        }
        ids.iter().for_each(|&(public, local)| self.forwarding.insert(public, local, alive));
    }
}
