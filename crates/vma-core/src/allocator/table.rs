//! The pools of an allocator, each behind its own lock. Finding one takes no other lock.

use std::num::NonZeroU32;
use std::ops::{Deref, DerefMut};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::{Result, state};
use crate::handles::{AllocationId, PoolId, random_tag};
use crate::metadata::Slot;
use crate::pool::{Pool, stale};

/// Aligned so that threads on different pools share no cache line.
#[repr(align(128))]
pub(crate) struct Cell {
    pub pool: Mutex<Pool>,
    /// Signalled when a copy or a transfer ends.
    idle: Condvar,
}

/// The default pools come first, by memory type.
pub(crate) struct Table(boxcar::Vec<Cell>);

pub(crate) struct Locked<'a> {
    pool: MutexGuard<'a, Pool>,
    idle: &'a Condvar,
}

impl Deref for Locked<'_> {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

impl Locked<'_> {
    /// Lets go of the lock until a copy or a transfer has ended. Anything may change meanwhile.
    pub fn wait(&mut self) {
        self.idle.wait(&mut self.pool);
    }

    pub fn notify(&self) {
        self.idle.notify_all();
    }

    /// Finds an allocation, waiting for as long as it is `busy`.
    pub fn wait_for(
        &mut self,
        find: impl Fn(&Pool) -> Result<Slot>,
        busy: impl Fn(&Pool, Slot) -> bool,
    ) -> Result<Slot> {
        loop {
            let slot = find(self)?;
            if !busy(self, slot) {
                return Ok(slot);
            }
            self.wait();
        }
    }

    /// Finds an allocation whose memory can be used now: it has some, and nothing is copying it.
    pub fn usable(&mut self, find: impl Fn(&Pool) -> Result<Slot>) -> Result<Slot> {
        let slot = self.wait_for(find, Pool::is_being_copied)?;
        self.check_not_lost(slot)?;
        if self.state(slot).is_recorded() {
            return Err(state!(
                "{} is being moved by a recorded defragmentation; finish that first",
                self.describe(slot)
            ));
        }
        Ok(slot)
    }
}

impl Cell {
    fn lock(&self) -> Locked<'_> {
        Locked { pool: self.pool.lock(), idle: &self.idle }
    }
}

impl Table {
    pub fn new() -> Self {
        Self(boxcar::Vec::new())
    }

    /// Adds a pool, in the place of a closed one if given. Calls must not overlap.
    pub fn add(&self, vacant: Option<u32>, make: impl FnOnce(PoolId) -> Pool) -> PoolId {
        let Some(index) = vacant else {
            let id = PoolId { index: self.0.count() as u32, tag: random_tag() };
            self.0.push(Cell { pool: Mutex::new(make(id)), idle: Condvar::new() });
            return id;
        };
        let mut pool = self.0[index as usize].pool.lock();
        *pool = make(PoolId { index, tag: pool.id.tag.checked_add(1).unwrap_or(NonZeroU32::MIN) });
        pool.id
    }

    #[inline(always)]
    pub fn cell(&self, index: u32) -> Option<&Cell> {
        self.0.get(index as usize)
    }

    #[inline(always)]
    pub fn unlocked(&mut self, index: u32) -> Option<&mut Pool> {
        self.0.get_mut(index as usize).map(|cell| cell.pool.get_mut())
    }

    /// The open pools, each locked as it is reached.
    pub fn each(&self) -> impl Iterator<Item = Locked<'_>> {
        self.0.iter().map(|(_, cell)| cell.lock()).filter(|pool| pool.is_open)
    }

    pub fn default_pool(&self, memory_type: u32) -> Result<Locked<'_>> {
        let pool = self.cell(memory_type).map(Cell::lock);
        pool.filter(|pool| pool.is_open).ok_or_else(|| state!("the allocator is closed"))
    }

    /// Locks a pool. `what` names the thing that the caller is after, for the error.
    pub fn lock(&self, id: PoolId, what: &str) -> Result<Locked<'_>> {
        self.cell(id.index).map(Cell::lock).filter(|pool| pool.is(id)).ok_or_else(|| stale(what))
    }

    pub fn pool(&self, id: PoolId) -> Result<Locked<'_>> {
        self.lock(id, "pool")
    }

    pub fn allocation(&self, id: AllocationId) -> Result<(Locked<'_>, Slot)> {
        let pool = self.lock(id.pool, "allocation")?;
        pool.resolve(id).map(|slot| (pool, slot))
    }

    /// See [`Locked::usable`].
    pub fn usable(&self, id: AllocationId) -> Result<(Locked<'_>, Slot)> {
        let mut pool = self.lock(id.pool, "allocation")?;
        pool.usable(|pool| pool.resolve(id)).map(|slot| (pool, slot))
    }
}
