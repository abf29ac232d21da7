//! Locks that have a place in one order, which debug builds assert. docs/architecture.md says what
//! each guards.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

/// A thread may wait for a lock only if it comes after all that the thread holds.
pub(crate) mod rank {
    pub const COMPACTION: u8 = 0;
    pub const IN_USE: u8 = 1;
    pub const ADMIN: u8 = 2;
    pub const COLLECTING: u8 = 3;
    pub const LAYOUTS: u8 = 4;
    pub const BATCH: u8 = 5;
    /// Among themselves, by index.
    pub const POOL: u8 = 6;
    pub const RECORDING: u8 = 7;
    /// No other lock is taken under one of these.
    pub const LEAF: u8 = 8;
}

/// A lock in this thread's list of those that it holds. It is nothing in a release build.
struct Held(#[cfg(debug_assertions)] (u8, u32));

#[cfg(debug_assertions)]
thread_local!(static HELD: std::cell::RefCell<Vec<(u8, u32)>> = const { std::cell::RefCell::new(Vec::new()) });

impl Held {
    #[inline(always)]
    fn new(_place: (u8, u32), _may_wait: bool) -> Self {
        #[cfg(debug_assertions)]
        let _ = HELD.try_with(|held| {
            let later = held.borrow().iter().copied().find(|&other| _may_wait && other >= _place);
            assert!(later.is_none(), "lock {_place:?} is taken under {later:?}");
            held.borrow_mut().push(_place);
        });
        Self(
            #[cfg(debug_assertions)]
            _place,
        )
    }
}

#[cfg(debug_assertions)]
impl Drop for Held {
    fn drop(&mut self) {
        let _ = HELD.try_with(|held| {
            let index = held.borrow().iter().rposition(|&other| other == self.0);
            index.map(|index| held.borrow_mut().remove(index))
        });
    }
}

#[derive(Debug, Default)]
pub(crate) struct Lock<T, const RANK: u8 = { rank::LEAF }>(Mutex<T>);

pub(crate) struct Guard<'a, T>(MutexGuard<'a, T>, Held);

impl<T, const RANK: u8> Lock<T, RANK> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[inline(always)]
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    #[inline(always)]
    pub fn lock(&self) -> Guard<'_, T> {
        self.lock_by(0, Mutex::lock)
    }

    /// For the lock with this index among those of its rank, and a way of waiting of one's own.
    #[inline(always)]
    pub fn lock_by<'a>(
        &'a self,
        index: u32,
        lock: impl FnOnce(&'a Mutex<T>) -> MutexGuard<'a, T>,
    ) -> Guard<'a, T> {
        let held = Held::new((RANK, index), true);
        Guard(lock(&self.0), held)
    }

    /// For a lock that is held across the program's own callback, which is bound by no order of ours.
    #[inline(always)]
    pub fn lock_around_callback(&self) -> MutexGuard<'_, T> {
        let _in_order = Held::new((RANK, 0), true);
        self.0.lock()
    }

    /// It does not wait, so it may be out of order.
    pub fn try_lock(&self, index: u32) -> Option<Guard<'_, T>> {
        Some(Guard(self.0.try_lock()?, Held::new((RANK, index), false)))
    }

    pub fn lock_until(&self, deadline: Option<Instant>) -> Option<Guard<'_, T>> {
        let held = Held::new((RANK, 0), true);
        let guard =
            deadline.map_or_else(|| Some(self.0.lock()), |time| self.0.try_lock_until(time));
        Some(Guard(guard?, held))
    }
}

impl<T> Guard<'_, T> {
    pub fn wait(&mut self, condition: &Condvar) {
        condition.wait(&mut self.0);
    }

    pub fn unlocked<R>(&mut self, call: impl FnOnce() -> R) -> R {
        #[cfg(debug_assertions)]
        let place = std::mem::replace(&mut self.1, Held((u8::MAX, 0))).0;
        let result = MutexGuard::unlocked(&mut self.0, call);
        #[cfg(debug_assertions)]
        drop(std::mem::replace(&mut self.1, Held::new(place, true)));
        result
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// Shared by the calls that use memory outside a pool's lock, so that `close` can wait for them.
#[derive(Default)]
pub(crate) struct InUse(Arc<RwLock<()>>);

/// A share of `InUse` that a batch can keep, and let go of while it waits.
pub(crate) struct InUseShare {
    lock: Arc<RwLock<()>>,
    _held: Held,
}

impl std::fmt::Debug for InUseShare {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("InUseShare")
    }
}

impl Drop for InUseShare {
    fn drop(&mut self) {
        // SAFETY: `share` forgot one guard for this.
        unsafe { self.lock.force_unlock_read() }
    }
}

impl InUse {
    pub fn read(&self) -> impl Sized + '_ {
        (Held::new((rank::IN_USE, 0), true), self.0.read())
    }

    pub fn share(&self) -> InUseShare {
        let _held = Held::new((rank::IN_USE, 0), true);
        std::mem::forget(self.0.read());
        InUseShare { lock: self.0.clone(), _held }
    }

    pub fn write(&self) -> impl Sized + '_ {
        (Held::new((rank::IN_USE, 0), true), self.0.write())
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "is taken under")]
    fn waiting_out_of_order_is_caught() {
        let (pool, admin) =
            (Lock::<(), { rank::POOL }>::new(()), Lock::<(), { rank::ADMIN }>::new(()));
        let _both = (pool.lock(), admin.lock());
    }

    #[test]
    fn trying_is_free_of_the_order_and_so_is_what_runs_unlocked() {
        let (pool, admin) =
            (Lock::<(), { rank::POOL }>::new(()), Lock::<(), { rank::ADMIN }>::new(()));
        let mut guard = pool.lock();
        assert!(admin.try_lock(0).is_some());
        guard.unlocked(|| drop(admin.lock()));
    }
}
