//! How a batch waits for the device.
//!
//! A short wait keeps all that the call holds. A long one lets go of it first, so that
//! `should_stop` may do anything with the allocator, even close it.

use std::time::Duration;

use super::batch::{Batch, Mode};
use crate::allocator::Allocator;
use crate::error::Result;
use crate::lock::InUseShare;
use crate::submission::InFlight;

impl Allocator {
    /// Waits for the batches that have been submitted. With it, bindings can interrupt the calls
    /// that would wait for them under a lock.
    #[doc(hidden)]
    pub fn wait_for_batches(&self) -> Result<()> {
        self.0.in_flight().wait_through(u64::MAX).map(drop)
    }
}

impl Batch {
    /// The batch of a call that holds nothing but `in_use`.
    pub(super) fn single(allocator: &Allocator, in_use: InUseShare) -> Self {
        let mut batch = Self::new(allocator, Mode::Single);
        (batch.holds.may_stop, batch.holds.in_use) = (true, Some(in_use));
        batch
    }

    /// Repeats `is_over` as `InFlight::wait` does. The allocator may be closed afterwards.
    pub(super) fn wait(
        &mut self,
        is_over: impl Fn(InFlight, Option<Duration>) -> bool,
    ) -> Result<()> {
        let in_flight = self.allocator.0.in_flight();
        if is_over(in_flight, in_flight.patience().filter(|_| self.holds.may_stop)) {
            return Ok(());
        }
        in_flight.publish(&self.progress);
        (self.holds.were_released, self.holds.turn) = (true, None);
        let was_in_use = self.holds.in_use.take().is_some();
        let outcome = in_flight.wait(|timeout| is_over(in_flight, timeout));
        self.holds.in_use = was_in_use.then(|| self.allocator.0.in_use.share());
        outcome
    }

    /// Waits until `ahead` bytes of its staging at most are in flight, or with `None` for all of it.
    pub(super) fn wait_for_own(&mut self, ahead: Option<u64>) -> Result<()> {
        let progress = self.progress.clone();
        self.wait(|in_flight, timeout| {
            in_flight
                .complete(&progress, timeout, |_| ahead.is_none_or(|it| progress.staged() > it))
        })
    }

    /// Waits for all batches' submissions. Says whether there were any.
    pub(super) fn wait_for_all(&mut self) -> Result<bool> {
        let Some(last) = self.allocator.0.in_flight().newest_through(u64::MAX) else {
            return Ok(false);
        };
        self.wait(|in_flight, timeout| in_flight.reach(last, timeout))?;
        self.allocator.check_open().map(|()| true)
    }
}
