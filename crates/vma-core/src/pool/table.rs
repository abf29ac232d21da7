//! The pools of an allocator, each behind its own lock. Finding one takes no other lock.
//!
//! Whatever is slow, or reaches other pools, is left for the moment after a lock is dropped.

use std::mem::ManuallyDrop;
use std::num::NonZeroU32;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::allocation::Found;
use super::blocks::Released;
use super::{Context, Pool, stale};
use crate::device::Device;
use crate::error::{Result, state};
use crate::handles::{AllocationId, Object, PoolId, ResourceId, random_tag};
use crate::lock::{Guard, Lock, rank};
use crate::metadata::Slot;

/// Aligned so that threads on different pools share no cache line.
#[repr(align(128))]
struct Cell {
    pool: Lock<Pool, { rank::POOL }>,
    index: u32,
    /// Signalled when a copy, a transfer or the wait for a new block ends.
    idle: Condvar,
    /// Its blocks', for those who do not hold the pool.
    host_sync: Arc<Lock<()>>,
    /// The pool's own figures as of its last unlocking, for those who may not wait for it.
    tag: AtomicU32,
    memory_type: AtomicU32,
    has_forwarded: AtomicBool,
    allocation_bytes: AtomicU64,
    placed_count: AtomicU64,
}

/// The default pools come first, by memory type.
pub(crate) struct Table {
    cells: boxcar::Vec<Cell>,
    pub context: Context,
}

/// What a pool has left to do. Dropping this does it.
struct AfterUnlock<'a> {
    released: Option<Released>,
    /// The table to sweep, if that is due.
    sweep: Option<&'a Table>,
}

impl<'a> AfterUnlock<'a> {
    #[cold]
    fn of(pool: &mut Pool, table: &'a Table) -> Box<Self> {
        let (released, sweeps) = pool.take_work_after_unlock();
        Box::new(Self { released: Some(released), sweep: sweeps.then_some(table) })
    }
}

impl Drop for AfterUnlock<'_> {
    fn drop(&mut self) {
        self.released = None;
        self.sweep.into_iter().for_each(Table::sweep);
    }
}

/// Room for work that costs one test to drop while it is empty, as it nearly always is.
#[derive(Default)]
struct AfterUnlockSlot<'a>(ManuallyDrop<Option<Box<AfterUnlock<'a>>>>);

impl Drop for AfterUnlockSlot<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn run(work: Box<AfterUnlock>) {
            drop(work);
        }
        if let Some(work) = self.0.take() {
            run(work);
        }
    }
}

pub(crate) struct Locked<'a> {
    pool: Guard<'a, Pool>,
    /// Declared after the guard, so that it is dropped once the pool is unlocked.
    after_unlock: AfterUnlockSlot<'a>,
    cell: &'a Cell,
    table: &'a Table,
}

impl Deref for Locked<'_> {
    type Target = Pool;

    #[inline(always)]
    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

impl Drop for Locked<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(work) = self.leave() {
            *self.after_unlock.0 = Some(work);
        }
    }
}

impl<'a> Locked<'a> {
    /// What comes before each unlocking.
    #[inline(always)]
    fn leave(&mut self) -> Option<Box<AfterUnlock<'a>>> {
        self.cell.publish_usage(&self.pool);
        self.pool.has_work_after_unlock().then(|| AfterUnlock::of(&mut self.pool, self.table))
    }

    /// Lets go of the lock, for a while or until something has ended. Anything may change meanwhile.
    pub fn wait(&mut self) {
        match self.leave() {
            Some(work) => self.pool.unlocked(|| drop(work)),
            None => self.pool.wait(&self.cell.idle),
        }
    }

    pub fn notify(&self) {
        self.cell.idle.notify_all();
    }

    pub fn note_forwarded(&self) {
        self.cell.has_forwarded.store(true, Relaxed);
    }

    /// Unlocks the pool while `allocate` gets a block for it, and keeps it from closing meanwhile.
    /// `room` is what the block will have for other requests, or `None` if it is dedicated.
    pub fn while_growing<R>(&mut self, room: Option<u64>, allocate: impl FnOnce() -> R) -> R {
        self.pool.blocks.begin_growth(room);
        let work = self.leave();
        let result = self.pool.unlocked(|| {
            drop(work);
            allocate()
        });
        self.pool.blocks.end_growth(room);
        self.notify();
        result
    }

    /// Waits for another thread's `while_growing`, and keeps the pool from closing meanwhile.
    pub fn wait_for_growth(&mut self) {
        self.pool.blocks.begin_growth(None);
        self.wait();
        self.pool.blocks.end_growth(None);
        self.notify();
    }
}

/// A thread that ends a call in each of a few such spells is making them back to back.
const SAMPLE_TIME: Duration = Duration::from_nanos(500);
/// How long such a thread is left alone with the pool.
const BACK_OFF: Duration = Duration::from_micros(100);

fn spin_for(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        std::hint::spin_loop();
    }
}

impl Cell {
    #[inline(always)]
    fn lock_quickly(&self, index: u32) -> Guard<'_, Pool> {
        self.pool
            .lock_by(index, |pool| pool.try_lock().unwrap_or_else(|| self.lock_contended(pool)))
    }

    #[inline(always)]
    fn publish_usage(&self, pool: &Pool) {
        self.allocation_bytes.store(pool.allocation_bytes(), Relaxed);
        self.placed_count.store(pool.metadata.count(), Relaxed);
    }

    /// Locks a pool that another thread has. Moving a pool between cores' caches costs many calls'
    /// worth of time, so a thread in a burst of calls is given a turn first.
    #[cold]
    fn lock_contended<'a>(&self, pool: &'a Mutex<Pool>) -> MutexGuard<'a, Pool> {
        let ends_a_call = |_| {
            let before = self.allocation_bytes.load(Relaxed);
            spin_for(SAMPLE_TIME);
            self.allocation_bytes.load(Relaxed) != before
        };
        if (0..2).all(ends_a_call) {
            spin_for(BACK_OFF);
        }
        // Sleeping would cost the other thread a system call to wake this one.
        for _ in 0..32 {
            match pool.try_lock() {
                Some(pool) => return pool,
                None => spin_for(SAMPLE_TIME),
            }
        }
        pool.lock()
    }

    fn lock(&self) -> Guard<'_, Pool> {
        self.pool.lock_by(self.index, Mutex::lock)
    }
}

impl Table {
    pub fn new(context: Context) -> Self {
        Self { cells: boxcar::Vec::new(), context }
    }

    pub fn device(&self) -> &Device {
        &self.context.heaps.device
    }

    /// Adds a pool, in the place of a closed one if given. Calls must not overlap.
    pub fn add(&self, vacant: Option<u32>, make: impl FnOnce(PoolId) -> Pool) -> PoolId {
        let Some(index) = vacant else {
            let pool = make(PoolId { index: self.cells.count() as u32, tag: random_tag() });
            let (id, tag, memory_type) =
                (pool.id, pool.id.tag.get().into(), pool.memory_type().into());
            let host_sync = pool.blocks.host_sync.clone();
            let (pool, (idle, has_forwarded, allocation_bytes, placed_count)) =
                (Lock::new(pool), Default::default());
            self.cells.push(Cell {
                pool,
                index: id.index,
                idle,
                has_forwarded,
                host_sync,
                tag,
                memory_type,
                allocation_bytes,
                placed_count,
            });
            return id;
        };
        let cell = &self.cells[index as usize];
        let mut pool = cell.lock();
        *pool = make(PoolId { index, tag: pool.id.tag.checked_add(1).unwrap_or(NonZeroU32::MIN) });
        pool.blocks.host_sync = cell.host_sync.clone();
        cell.tag.store(pool.id.tag.get(), Relaxed);
        cell.memory_type.store(pool.memory_type(), Relaxed);
        pool.id
    }

    #[inline(always)]
    fn locked<'a>(&'a self, cell: &'a Cell, pool: Guard<'a, Pool>) -> Locked<'a> {
        Locked { pool, after_unlock: AfterUnlockSlot::default(), cell, table: self }
    }

    /// Locks whichever pool has this index, open or not.
    #[inline(always)]
    pub fn at(&self, index: u32) -> Option<Locked<'_>> {
        let cell = self.cells.get(index as usize)?;
        Some(self.locked(cell, cell.lock_quickly(index)))
    }

    /// As `at`, for the shortcuts. Without a `Locked` to drop, unlocking is inlined.
    #[inline(always)]
    pub fn with_locked<R>(
        &self,
        index: u32,
        call: impl FnOnce(&mut Pool) -> Option<R>,
    ) -> Option<R> {
        let cell = self.cells.get(index as usize)?;
        let mut pool = cell.lock_quickly(index);
        let result = call(&mut pool);
        cell.publish_usage(&pool);
        if pool.has_work_after_unlock() {
            self.unlock_and_work(cell, pool);
        }
        result
    }

    #[cold]
    #[inline(never)]
    fn unlock_and_work(&self, cell: &Cell, pool: Guard<Pool>) {
        drop(self.locked(cell, pool));
    }

    /// The id of whichever pool has this index, with no lock.
    #[inline]
    pub fn id_at(&self, index: u32) -> Option<PoolId> {
        let tag = NonZeroU32::new(self.cells.get(index as usize)?.tag.load(Relaxed))?;
        Some(PoolId { index, tag })
    }

    /// The memory type of all that was ever allocated at this index, unless some has left it.
    #[inline]
    pub fn memory_type_at(&self, index: u32) -> Option<u32> {
        let cell =
            self.cells.get(index as usize).filter(|cell| !cell.has_forwarded.load(Relaxed))?;
        Some(cell.memory_type.load(Relaxed))
    }

    /// Keeps maps, unmaps and other binds off the memory of a pool that is not locked.
    #[inline(always)]
    pub fn lock_memory(&self, id: PoolId) -> impl Sized + '_ {
        self.cells[id.index as usize].host_sync.lock_around_callback()
    }

    /// As `at`, for a table that no other thread can have.
    #[inline(always)]
    pub fn with_unlocked<R>(&mut self, index: u32, call: impl FnOnce(&mut Pool) -> R) -> Option<R> {
        let cell = self.cells.get_mut(index as usize)?;
        let pool = cell.pool.get_mut();
        let result = call(pool);
        *cell.allocation_bytes.get_mut() = pool.allocation_bytes();
        *cell.placed_count.get_mut() = pool.metadata.count();
        if pool.has_work_after_unlock() {
            drop(self.at(index));
        }
        Some(result)
    }

    /// The open pools, each locked as it is reached.
    pub fn each(&self) -> impl Iterator<Item = Locked<'_>> {
        let pools = self.cells.iter().map(|(_, cell)| self.locked(cell, cell.lock()));
        pools.filter(|pool| pool.is_open())
    }

    /// As `each`, and it locks no pool of another heap.
    pub fn on_heap(&self, heap: usize) -> impl Iterator<Item = Locked<'_>> {
        let is_on_heap = move |memory_type| self.context.heaps.heap_of(memory_type) == heap;
        let cells =
            self.cells.iter().filter(move |(_, cell)| is_on_heap(cell.memory_type.load(Relaxed)));
        cells
            .map(|(_, cell)| self.locked(cell, cell.lock()))
            .filter(move |pool| pool.is_open() && is_on_heap(pool.memory_type()))
    }

    /// As `each`, for housekeeping that can wait: it passes over the pools that are in use.
    fn each_free(&self) -> impl Iterator<Item = Locked<'_>> {
        let pools = self.cells.iter();
        let pools =
            pools.filter_map(|(_, cell)| Some(self.locked(cell, cell.pool.try_lock(cell.index)?)));
        pools.filter(|pool| pool.is_open())
    }

    /// Each pool's memory type, the bytes of its allocations and how many are placed, with no lock.
    pub fn usage(&self) -> impl Iterator<Item = (u32, u64, u64)> {
        self.cells.iter().map(|(_, cell)| {
            let Cell { memory_type, allocation_bytes, placed_count, .. } = cell;
            (memory_type.load(Relaxed), allocation_bytes.load(Relaxed), placed_count.load(Relaxed))
        })
    }

    /// Releases the empty blocks whose time has come, and unmaps the oldest idle blocks if they are too many.
    pub fn sweep(&self) {
        self.each_free().for_each(|mut pool| pool.expire_empty_blocks());
        if !self.context.idle_mappings.are_too_many() {
            return;
        }
        let mut idle = Vec::new();
        for pool in self.each_free() {
            idle.extend(
                pool.blocks.idle_mappings().map(|(since, key)| (since, pool.id.index, key)),
            );
        }
        idle.sort_unstable();
        for (_, index, key) in
            idle.into_iter().take_while(|_| self.context.idle_mappings.are_too_many())
        {
            let cell = &self.cells[index as usize];
            if let Some(mut pool) = cell.pool.try_lock(cell.index) {
                pool.blocks.unmap_if_idle(key);
            }
        }
    }

    pub fn default_pool(&self, memory_type: u32) -> Result<Locked<'_>> {
        self.at(memory_type)
            .filter(|pool| pool.is_open())
            .ok_or_else(|| state!("the allocator is closed"))
    }

    #[inline]
    pub fn pool(&self, id: PoolId) -> Result<Locked<'_>> {
        self.at(id.index).filter(|pool| pool.is(id)).ok_or_else(|| stale("pool"))
    }

    /// Finds what a public id names, in whichever pool it is, waiting for as long as it is `busy`.
    pub fn find(
        &self,
        id: Object,
        busy: impl Fn(&Pool, Found) -> bool,
    ) -> Result<(Locked<'_>, Found)> {
        let mut local = Some(id);
        while let Some(here) = local
            && let Some(mut pool) = self.at(here.pool().index)
        {
            while let Some(found) = pool.find(here) {
                if !busy(&pool, found) {
                    return Ok((pool, found));
                }
                pool.wait();
            }
            local = pool.forwarding.get(id).filter(|&next| next != here);
        }
        Err(stale(if matches!(id, Object::Allocation(_)) {
            "allocation"
        } else {
            "buffer or image"
        }))
    }

    pub fn allocation(&self, id: AllocationId) -> Result<(Locked<'_>, Slot)> {
        self.find(id.into(), |_, _| false).map(|(pool, found)| (pool, found.slot))
    }

    /// A resource's pool and its key there.
    pub fn resource(&self, id: ResourceId) -> Result<(Locked<'_>, u32)> {
        self.find(id.into(), |_, _| false)
            .map(|(pool, found)| (pool, found.resource.unwrap_or_default()))
    }

    /// As `find`, once nothing is copying it.
    pub fn find_idle(&self, id: Object) -> Result<(Locked<'_>, Found)> {
        self.find(id, |pool, found| pool.is_being_copied(found.slot))
    }

    /// As `find_idle`, for memory that is to be used now.
    pub fn find_usable(&self, id: Object) -> Result<(Locked<'_>, Found)> {
        let (pool, found) = self.find_idle(id)?;
        pool.check_not_lost(found.slot)?;
        if pool.motion(found.slot).is_recorded() {
            return Err(state!(
                "{} is being moved by a recorded defragmentation; finish that first",
                pool.describe(found.slot)
            ));
        }
        Ok((pool, found))
    }

    pub fn usable(&self, id: AllocationId) -> Result<(Locked<'_>, Slot)> {
        self.find_usable(id.into()).map(|(pool, found)| (pool, found.slot))
    }

    /// Locks two different pools, in the order of their indexes.
    pub fn both(&self, one: PoolId, other: PoolId) -> Result<(Locked<'_>, Locked<'_>)> {
        if one.index > other.index {
            return self.both(other, one).map(|(other, one)| (one, other));
        }
        Ok((self.pool(one)?, self.pool(other)?))
    }
}
