//! A batch's parts in flight, and the handles by which callers wait for them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::part::Part;
use crate::allocator::{Allocator, Shared};
use crate::error::{Error, Result, state};

/// How far one batch has got. Any thread may land its parts, and they land in order.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    /// Locked while a fence is waited for, so only those who need this batch wait for each other.
    flights: Mutex<VecDeque<Part>>,
    /// The staging that they hold.
    staged: AtomicU64,
    /// Whether the last part has been added.
    is_sealed: AtomicBool,
    /// Whether it has landed too.
    is_over: AtomicBool,
    /// The first thing that went wrong.
    failure: OnceLock<Error>,
}

impl Progress {
    /// Adds a submitted part. One with no command set is known to have run.
    pub fn add(&self, part: Part) {
        self.staged.fetch_add(part.staged(), SeqCst);
        self.flights.lock().push_back(part);
    }

    pub fn seal(&self) {
        self.is_sealed.store(true, SeqCst);
    }

    pub fn fail(&self, error: Error) {
        self.failure.get_or_init(|| error);
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub fn staged(&self) -> u64 {
        self.staged.load(SeqCst)
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Lands parts until the rest hold at most `leave` bytes of staging, or for 0 until none is
    /// left. False if the time ran out first.
    pub fn land(&self, shared: &Shared, leave: u64, timeout: Option<Duration>) -> bool {
        if self.is_over() {
            return true;
        }
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let flights = match deadline {
            Some(deadline) => self.flights.try_lock_until(deadline),
            None => Some(self.flights.lock()),
        };
        let Some(mut flights) = flights else { return false };
        while (leave == 0 || self.staged() > leave)
            && let Some(part) = flights.pop_front()
        {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let has_run =
                part.command_set.map_or(Ok(true), |one| shared.heaps.device.wait(one, left));
            let staged = part.staged();
            let outcome = match has_run {
                Ok(true) => part.land(shared),
                Ok(false) => {
                    flights.push_front(part);
                    return false;
                }
                Err(error) => {
                    part.release(shared, false);
                    Err(error)
                }
            };
            outcome.unwrap_or_else(|error| self.fail(error));
            self.staged.fetch_sub(staged, SeqCst);
        }
        if flights.is_empty() && self.is_sealed() && !self.is_over() {
            shared.tidy_transfers();
            self.is_over.store(true, SeqCst);
        }
        true
    }
}

/// Stands for a submitted [`Batch`](crate::Batch). Clones share it.
///
/// Dropping it neither waits nor cancels: a later call of the allocator gives back what the batch
/// held. Closing or dropping the allocator waits for every ticket.
#[derive(Clone, Debug)]
pub struct Ticket {
    pub(crate) allocator: Weak<Shared>,
    pub(crate) progress: Arc<Progress>,
}

impl Ticket {
    fn land(&self, timeout: Option<Duration>) -> bool {
        match self.allocator.upgrade() {
            Some(shared) => self.progress.land(&shared, 0, timeout),
            None => {
                // The allocator lands everything as it is dropped, perhaps on another thread now.
                while timeout.is_none() && !self.progress.is_over() {
                    std::thread::yield_now();
                }
                self.progress.is_over()
            }
        }
    }

    /// Whether the device has finished with the batch. It does not wait, and does not tell whether
    /// the batch failed.
    #[must_use]
    pub fn is_done(&self) -> bool {
        self.land(Some(Duration::ZERO))
    }

    /// Waits until the device has finished with the batch.
    pub fn wait(&self) -> Result<()> {
        self.land(None);
        self.progress.check()
    }

    /// As [`wait`](Self::wait), but gives false if the batch is not done in time.
    pub fn wait_for(&self, timeout: Duration) -> Result<bool> {
        if self.land(Some(timeout)) { self.progress.check().map(|()| true) } else { Ok(false) }
    }

    /// A number that its clones share with no other live ticket.
    pub(crate) fn batch(&self) -> usize {
        Arc::as_ptr(&self.progress).addr()
    }

    /// Whether it is this allocator's.
    pub(crate) fn is_from(&self, allocator: &crate::Allocator) -> bool {
        std::ptr::eq(self.allocator.as_ptr(), Arc::as_ptr(&allocator.0))
    }
}

/// The bytes that a read in a [`Batch`](crate::Batch) will give.
#[derive(Debug)]
#[must_use = "the bytes come from `result`"]
pub struct Readback {
    pub(crate) ticket: Ticket,
    pub(crate) bytes: Arc<Mutex<Vec<u8>>>,
}

impl Readback {
    /// The batch's ticket. It fails until the batch has been submitted, or finished if it records
    /// into the caller's command buffer. A batch that the allocator's closing cut short has failed.
    pub fn ticket(&self) -> Result<&Ticket> {
        let Ticket { allocator, progress } = &self.ticket;
        if progress.is_sealed() {
            return Ok(&self.ticket);
        }
        if allocator.upgrade().is_some_and(|shared| Allocator(shared).check_open().is_ok()) {
            return Err(state!("this read has not run yet; submit or finish its batch first"));
        }
        // Another thread may have submitted it just before the closing.
        if !progress.is_sealed() {
            progress.fail(state!("the allocator was closed before this read's batch had run"));
            progress.seal();
        }
        Ok(&self.ticket)
    }

    /// Waits for the batch, and gives the bytes.
    pub fn result(self) -> Result<Vec<u8>> {
        self.ticket()?.wait()?;
        Ok(std::mem::take(&mut self.bytes.lock()))
    }

    /// As [`result`](Self::result), for a caller that keeps the readback. For the Python package.
    #[doc(hidden)]
    pub fn with_result<R>(&self, look: impl FnOnce(&[u8]) -> R) -> Result<R> {
        self.ticket()?.wait()?;
        Ok(look(&self.bytes.lock()))
    }
}
