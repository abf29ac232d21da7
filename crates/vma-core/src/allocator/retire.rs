//! The allocator's calls on its retirement queue.

use ash::vk::Handle as _;

use super::{Allocator, Shared};
use crate::device::Group;
use crate::error::{Result, require, state};
use crate::handles::Object;
use crate::pool::{Found, Locked, Pin};
use crate::retire::{After, Counter, PinnedRange};

impl Shared {
    /// Collects in the course of another call. What fails is left for the next `collect`.
    #[inline(always)]
    pub(crate) fn collect_quietly(&self) {
        if self.may_collect() {
            let _ = self.collect(false, false);
        }
    }

    /// A submission holds what its batch has retired, and what a move has left.
    #[inline(always)]
    pub(crate) fn may_collect(&self) -> bool {
        self.retirements.are_pending() || self.submissions.are_any_in_flight()
    }

    #[inline(never)]
    fn collect(&self, everything: bool, reports_damage: bool) -> Result<usize> {
        self.in_flight().poll();
        let mut damage = self.retirements.pause();
        let count = self.retirements.collect(&self.pools, &mut damage, everything)?;
        damage.take_if(|_| reports_damage).map_or(Ok(count), Err)
    }
}

impl Allocator {
    /// Ends an allocation, a buffer or an image that the device may still be using. Its id is stale
    /// at once. Its memory and handles stay where they are until it is due and is
    /// [collected](Self::collect).
    ///
    /// It fails while a [`Mapping`](crate::Mapping) lives of memory that would be freed.
    ///
    /// ```
    /// # use vma_core::{ash::vk, After, Allocator, AllocatorOptions, BufferInfo};
    /// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("discrete")?)?.open()?;
    /// let allocator = Allocator::new(&device, AllocatorOptions::default().frames_in_use(2))?;
    /// let info = BufferInfo::new(4096, vk::BufferUsageFlags::VERTEX_BUFFER);
    /// let mesh = allocator.create_buffer(&info, &Default::default())?;
    /// allocator.retire(mesh.id, After::frames())?;
    /// allocator.set_frame_index(2);
    /// assert_eq!(allocator.statistics().total.allocation_count, 1);
    /// allocator.set_frame_index(3);
    /// assert_eq!(allocator.statistics().total.allocation_count, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retire(&self, object: impl Into<Object>, after: After) -> Result<()> {
        self.check_condition(&after)?;
        let (pool, range) = self.end_under_pin(object.into())?;
        self.0.retirements.add(pool, range, &after);
        Ok(())
    }

    /// Whether `retire` would take it, for bindings that retire several things or none.
    #[doc(hidden)]
    pub fn check_retirable(&self, object: Object) -> Result<()> {
        self.find_retirable(object).map(drop)
    }

    fn find_retirable(&self, object: Object) -> Result<(Locked<'_>, Found)> {
        let (pool, found) = self.0.pools.find_idle(object)?;
        let (slot, alias) = (found.slot, pool.alias(found));
        let motion = pool.motion(slot);
        // A pass drops the move of a source that has ended, but would recreate an alias.
        if motion.is_destination()
            || motion.is_recorded()
            || (motion.is_source() && alias.is_some())
        {
            return Err(state!(
                "{} is part of a move; end the defragmentation's pass first",
                pool.describe(slot)
            ));
        }
        if alias.is_none() {
            pool.check_no_views(slot)?;
        }
        Ok((pool, found))
    }

    /// Ends an id, and leaves the rest to a pin.
    pub(crate) fn end_under_pin(&self, object: Object) -> Result<(Locked<'_>, PinnedRange)> {
        let (mut pool, found) = self.find_retirable(object)?;
        let (slot, alias) = (found.slot, pool.alias(found));
        let range = pool.pin_range(slot, alias, Pin::Retired);
        match alias {
            Some(key) => pool.destroy_when_unpinned(key),
            None => pool.free_when_unpinned(slot),
        }
        Ok((pool, range))
    }

    /// Has `call` run once `after` is reached: for the views and descriptors of an old handle.
    ///
    /// It runs once, with no lock held, and only in [`collect`](Self::collect),
    /// [`set_frame_index`](Self::set_frame_index) or [`close`](Self::close). An allocator that is
    /// dropped without closing drops it unrun.
    pub fn retire_call(&self, call: impl FnOnce() + Send + 'static, after: After) -> Result<()> {
        self.check_condition(&after)?;
        let pool = self.0.pools.default_pool(0)?;
        self.0.retirements.add_call(pool, Box::new(call), &after);
        Ok(())
    }

    pub(crate) fn check_condition(&self, after: &After) -> Result<()> {
        match after.counter {
            Counter::Frames => {}
            Counter::Fence(fence) => {
                require!(!fence.is_null(), "the fence is null");
                self.device().check_functions(Group::Fences)?;
            }
            Counter::Timeline(semaphore) => {
                require!(!semaphore.is_null(), "the semaphore is null");
                self.device().check_timelines()?;
            }
            Counter::Tickets | Counter::Submissions => {
                let is_ours = after.allocator == self.0.pools.id_at(0);
                require!(is_ours, "this ticket belongs to another allocator");
            }
        }
        Ok(())
    }

    fn collect_and_call(&self, everything: bool) -> Result<usize> {
        let freed = self.0.collect(everything, true);
        let called = self.0.retirements.run_ready();
        freed.map(|freed| freed + called)
    }

    /// Runs every retired call, while the allocator still works, unless closing is about to fail.
    pub(super) fn run_last_calls(&self) -> Result<()> {
        if !self.0.retirements.are_pending() || self.check_open().is_err() {
            return Ok(());
        }
        for pool in self.0.pools.each() {
            pool.slots().try_for_each(|slot| pool.check_no_views(slot))?;
        }
        while self.0.retirements.release_calls() {
            self.device().drain_queue();
            self.0.retirements.run_ready();
        }
        Ok(())
    }

    /// Frees what has been retired and is due, and returns how many things that was. It never waits
    /// for the device. Setting the frame index, trimming, closing a pool, and an allocation that
    /// finds no free space all do this too.
    ///
    /// An error means that a fence or a semaphore could not be read, or that something freed since
    /// the last call had overrun its margin. All else that is due has been freed even so, and with
    /// it all that waited on a lost device.
    pub fn collect(&self) -> Result<usize> {
        self.collect_and_call(false)
    }

    /// Frees all that has been retired, due or not, and reads no fence or semaphore. For when the
    /// device is known to be idle.
    pub fn collect_all(&self) -> Result<usize> {
        self.collect_and_call(true)
    }
}
