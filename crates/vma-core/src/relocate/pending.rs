//! A move between reserving its destination and ending.

use super::route::Route;
use crate::error::Result;
use crate::handles::AllocationId;
use crate::metadata::Slot;
use crate::pool::{Locked, Pool, Table};

/// What ending a pass does with a move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MoveOperation {
    /// The caller has copied the contents: the source takes the new place.
    #[default]
    Copy,
    /// The source stays, and is not offered again.
    Ignore,
    /// The source is freed.
    Destroy,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PendingMove {
    /// The local ids of both ends, and the source's public one.
    pub source: AllocationId,
    pub destination: AllocationId,
    pub public_id: AllocationId,
    /// Whether the destination's block was added for it.
    pub grew: bool,
    /// Whether the twin is a buffer of another size, and only what both hold is copied.
    pub is_resize: bool,
    pub route: Route,
    pub operation: MoveOperation,
    /// Whether the twin of an image has been given its contents and layout.
    pub keeps_layout: bool,
}

impl PendingMove {
    pub fn new(from: &Pool, source: Slot, destination: AllocationId, route: Route) -> Self {
        Self {
            source: from.id_of(source),
            destination,
            public_id: from.public_id(source),
            grew: false,
            is_resize: false,
            route,
            operation: MoveOperation::Copy,
            keeps_layout: route != Route::Caller,
        }
    }

    pub fn changes_pool(&self) -> bool {
        self.source.pool != self.destination.pool
    }

    /// It fails only once the allocator is closed.
    #[inline(always)]
    pub fn lock<'a>(&self, pools: &'a Table) -> Result<Ends<'a>> {
        let (from, other) = match self.changes_pool() {
            true => pools
                .both(self.source.pool, self.destination.pool)
                .map(|(from, to)| (from, Some(to)))?,
            false => (pools.pool(self.source.pool)?, None),
        };
        Ok(Ends {
            other,
            from,
            source: self.source.slot,
            destination: self.destination.slot,
            is_resize: self.is_resize,
        })
    }
}

/// Both ends of a move, with their pools locked.
pub(crate) struct Ends<'a> {
    /// The destination's pool, unless it is the source's. It is unlocked first, so that no lock is
    /// held while the driver frees the source's memory.
    pub(super) other: Option<Locked<'a>>,
    pub from: Locked<'a>,
    pub source: Slot,
    pub destination: Slot,
    pub(super) is_resize: bool,
}

impl<'a> Ends<'a> {
    pub fn into_source_pool(self) -> Locked<'a> {
        self.from
    }
    pub fn to(&self) -> &Pool {
        self.other.as_ref().unwrap_or(&self.from)
    }

    pub fn to_mut(&mut self) -> &mut Pool {
        self.other.as_mut().unwrap_or(&mut self.from)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Locked<'_>> {
        self.other.iter().chain([&self.from])
    }

    /// Whether the destination stands for a place that reaches into the source. Only the part
    /// below the source is then reserved.
    pub fn overlap(&self) -> bool {
        self.other.is_none() && !self.is_resize && self.from.overlaps(self.source, self.destination)
    }
}
