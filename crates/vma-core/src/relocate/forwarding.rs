//! Leads the ids of an allocation that has migrated to the pool that it is in.
//!
//! An id holds a pool's index and a place in that pool: it is *direct* for as long as the allocation
//! is there. Callers keep the first ids that they were given, the *names*. The table is asked only
//! once a lookup has failed, so nothing else pays for it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::handles::{AllocationId, Contents, Resource, ResourceId};
use crate::metadata::Slot;
use crate::pool::Pool;

/// An id of either sort. Here `Contents::Buffer` stands for an image too.
pub(crate) trait Id: Copy + PartialEq + Into<Contents> {
    fn of(contents: Contents) -> Option<Self>;
}

impl Id for Contents {
    fn of(contents: Contents) -> Option<Self> {
        Some(contents)
    }
}

impl Id for AllocationId {
    fn of(contents: Contents) -> Option<Self> {
        if let Contents::Allocation(id) = contents { Some(id) } else { None }
    }
}

impl Id for ResourceId {
    fn of(contents: Contents) -> Option<Self> {
        if let Contents::Buffer(id) = contents { Some(id) } else { None }
    }
}

/// The direct id for each name. No other lock is taken under this one.
#[derive(Debug, Default)]
pub(crate) struct Forwarding(Mutex<HashMap<Contents, Contents>>);

impl Forwarding {
    /// Makes a call with a name, and again with its direct id each time that it has moved on.
    /// A call that fails with `Error::State` must have changed nothing.
    #[inline(always)]
    pub fn follow<I: Id, R>(&self, name: I, mut call: impl FnMut(I) -> Result<R>) -> Result<R> {
        let mut direct = name;
        loop {
            match call(direct) {
                Err(error @ Error::State(_)) => {
                    let next = self.direct(name.into()).and_then(I::of);
                    direct = next.filter(|&next| next != direct).ok_or(error)?;
                }
                outcome => return outcome,
            }
        }
    }

    #[cold]
    fn direct(&self, name: Contents) -> Option<Contents> {
        self.0.lock().get(&name).copied()
    }
}

/// The entries of one allocation and its resources. They leave the table with it.
#[derive(Debug)]
pub(crate) struct Names {
    table: Arc<Forwarding>,
    /// Each name and its direct id.
    entries: Vec<(Contents, Contents)>,
}

impl Names {
    pub fn new(table: &Arc<Forwarding>) -> Self {
        Self { table: table.clone(), entries: Vec::new() }
    }

    /// Notes that what had the direct id `from` has the direct id `to`.
    pub fn redirect(&mut self, from: Contents, to: Contents) {
        let index = self.entries.iter().position(|entry| entry.1 == from);
        let name = index.map_or(from, |index| self.entries.swap_remove(index).0);
        self.entries.push((name, to));
        self.table.0.lock().insert(name, to);
    }
}

impl PartialEq for Names {
    fn eq(&self, other: &Self) -> bool {
        self.entries == other.entries
    }
}

impl Drop for Names {
    fn drop(&mut self) {
        let mut table = self.table.0.lock();
        for (name, _) in &self.entries {
            table.remove(name);
        }
    }
}

impl Pool {
    fn names(&self, slot: Slot) -> &[(Contents, Contents)] {
        let names = self.detail(slot).and_then(|detail| detail.names.as_ref());
        names.map_or(&[], |names| &names.entries)
    }

    fn name_for<I: Id>(&self, slot: Slot, direct: I) -> I {
        let entry = self.names(slot).iter().find(|entry| entry.1 == direct.into());
        entry.and_then(|entry| I::of(entry.0)).unwrap_or(direct)
    }

    /// The direct id for the name of an allocation or of a resource on it.
    pub fn direct(&self, slot: Slot, name: Contents) -> Contents {
        self.names(slot).iter().find(|entry| entry.0 == name).map_or(name, |entry| entry.1)
    }

    /// The id by which callers know an allocation.
    pub fn public_id(&self, slot: Slot) -> AllocationId {
        self.name_for(slot, self.id_of(slot))
    }

    /// As `resource`, with the ids that callers know.
    pub fn public_resource<H: ash::vk::Handle>(&self, key: u32) -> Resource<H> {
        let (mut resource, slot) = (self.resource(key), self.resources[key as usize].slot);
        (resource.id, resource.allocation.id) =
            (self.name_for(slot, resource.id), self.public_id(slot));
        resource
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU32;

    use super::*;
    use crate::error::state;
    use crate::handles::PoolId;

    #[test]
    fn a_name_leads_to_the_last_place_for_as_long_as_the_allocation_lives() {
        let [first, second, third] = [0, 1, 2].map(|index| AllocationId {
            pool: PoolId { index, tag: NonZeroU32::MIN },
            slot: 1,
            generation: 0,
        });
        let table = Arc::<Forwarding>::default();
        let find = || table.follow(first, |id| (id == third).then_some(()).ok_or(state!("gone")));
        let mut names = Names::new(&table);
        names.redirect(first.into(), second.into());
        assert!(find().is_err());
        names.redirect(second.into(), third.into());
        assert_eq!((find(), table.0.lock().len()), (Ok(()), 1));
        drop(names);
        assert!(find().is_err() && table.0.lock().is_empty());
    }
}
