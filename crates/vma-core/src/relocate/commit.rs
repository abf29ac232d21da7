//! Ending a move. Nothing here can fail.

use std::mem::{replace, take};

use super::pending::{Ends, PendingMove};
use crate::allocate::NewAllocation;
use crate::handles::Object;
use crate::metadata::{Motion, Slot};
use crate::pool::{Access, Alive, Detail, Locked, PackedState, Pool};

impl Ends<'_> {
    /// Gives the allocation its new place and handles, and frees the old ones.
    pub fn commit(&mut self, pending: &PendingMove) {
        let (source, destination, overlap) = (self.source, self.destination, self.overlap());
        self.from.set_motion(source, Motion::Idle);
        self.to_mut().set_motion(destination, Motion::Idle);
        let vacated = match &mut self.other {
            Some(to) => {
                self.from.note_forwarded();
                self.from.hand_over(source, to, destination);
                source
            }
            None => {
                self.from.exchange(source, destination, pending.keeps_layout, overlap);
                destination
            }
        };
        if !overlap {
            self.from.declare_vacated(vacated);
            self.from.free_when_unpinned(vacated);
        }
        self.pools().for_each(Locked::notify);
    }

    /// Leaves the source where it is, or frees it if its owner has meanwhile.
    pub fn cancel(&mut self, pending: &PendingMove) {
        let slot = self.destination;
        self.to().declare_vacated(slot);
        self.to_mut().undo(NewAllocation { slot, grew: pending.grew });
        self.from.stay(self.source);
        self.pools().for_each(Locked::notify);
    }
}

impl Pool {
    /// Within a pool the allocation keeps its slot and records, and `other` gets what it leaves. If
    /// the two `overlap` it leaves no range of its own, and `other` ends here.
    fn exchange(&mut self, slot: Slot, other: Slot, keeps_layout: bool, overlap: bool) {
        for key in self.resource_keys(slot).to_vec() {
            let record = &mut self.resources[key as usize];
            record.layout = record.layout.filter(|_| keeps_layout);
            if let Some(twin) = record.twin.take() {
                self.resources.swap_handles(key, twin);
            }
        }
        // What the caller has put on the destination is the allocation's from now on.
        let (keys, bindings) =
            self.edit(other, |detail| (take(&mut detail.resources), detail.bindings));
        let mut has_aliases = false;
        for key in keys {
            let is_alias = !self.resources[key as usize].is_destroyed;
            self.list_resource(if is_alias { slot } else { other }, key);
            has_aliases |= is_alias;
        }
        self.edit(slot, |Detail { bindings: own, .. }| {
            own.aliased |= has_aliases;
            own.has_foreign_image |= bindings.has_foreign_image;
            own.is_anchored |= bindings.is_anchored;
        });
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
            self.metadata.exchange(slot, other);
        }
        alignments.into_iter().for_each(|alignment| self.require_alignment(slot, alignment));
    }

    /// Between pools, `place` in `to` takes over all that made `slot` the caller's allocation.
    fn hand_over(&mut self, slot: Slot, to: &mut Self, place: Slot) {
        let first_id = self.id_of(slot);
        let (labels, bindings, touched, (public, alive)) = self.edit(slot, |detail| {
            detail.forwarded_id = detail.public_id.is_none().then_some(first_id);
            let public = detail.public_id.take().unwrap_or_else(|| (first_id, Alive::default()));
            (take(&mut detail.labels), detail.bindings, detail.touched, public)
        });
        // Its slot outlasts its range, so its id has to end by itself.
        self.metadata.retire(slot);
        let mut ids = vec![(public.into(), to.id_of(place).into())];
        for key in self.resource_keys(slot).to_vec() {
            let Some(twin) = self.resources[key as usize].twin.take() else { continue };
            let public = self.resource::<ash::vk::Buffer>(key).id;
            to.resources[twin as usize].take_over(&self.resources[key as usize], public);
            ids.push((public.into(), to.resource_id(twin).into()));
        }
        for pool in [&mut *self, &mut *to] {
            pool.forward(&ids, &alive);
        }
        to.edit(place, |detail| {
            (detail.labels, detail.bindings) = (labels, bindings);
            detail.public_id = Some((public, alive));
        });
        let (old, new) = (self.packed(slot), to.packed(place));
        let access = if new.access == Access::Persistent {
            new.access
        } else {
            old.access.min(Access::Mappable)
        };
        to.set_packed(place, PackedState { access, extra: new.extra, ..old });
        if let Some(frame) = touched {
            to.touch(place, frame);
        }
        self.record_migration(slot, to, place);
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
