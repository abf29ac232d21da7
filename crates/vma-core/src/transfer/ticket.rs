//! The handles by which callers wait for a batch.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::allocator::{Allocator, Shared};
use crate::error::{Result, state};
use crate::lock::Lock;
use crate::retire::{After, Counter};
use crate::submission::Progress;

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
    fn complete(&self, timeout: Option<Duration>) -> bool {
        match self.allocator.upgrade() {
            Some(shared) => shared.in_flight().complete(&self.progress, timeout, |_| true),
            None => {
                // The allocator completes everything as it is dropped, perhaps on another thread now.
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
        self.complete(Some(Duration::ZERO))
    }

    /// Waits until the device has finished with the batch.
    pub fn wait(&self) -> Result<()> {
        self.complete(None);
        self.progress.check()
    }

    /// As [`wait`](Self::wait), but gives false if the batch is not done in time.
    pub fn wait_for(&self, timeout: Duration) -> Result<bool> {
        if self.complete(Some(timeout)) { self.progress.check().map(|()| true) } else { Ok(false) }
    }
}

/// The bytes that a read in a [`Batch`](crate::Batch) will give.
#[derive(Debug)]
#[must_use = "the bytes come from `result`"]
pub struct Readback {
    pub(crate) ticket: Ticket,
    pub(crate) bytes: Arc<Lock<Vec<u8>>>,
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

impl After {
    /// Once a batch of the same allocator is done, whether or not it has failed.
    pub fn ticket(ticket: &Ticket) -> Self {
        let allocator = ticket.allocator.upgrade().and_then(|shared| shared.pools.id_at(0));
        Self {
            counter: Counter::Tickets,
            value: ticket.progress.last_serial.load(SeqCst),
            allocator,
        }
    }
}
