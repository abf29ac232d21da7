//! The handles by which callers wait for a batch.

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ash::vk;

use crate::allocator::{Allocator, Shared};
use crate::error::{Error, Result, state};
use crate::lock::Lock;
use crate::retire::{After, Counter};
use crate::strided::Strided;
use crate::submission::{Progress, Sink};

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
            Some(shared) => {
                // Earlier batches first, so that reads are delivered in the order of the queue.
                let (in_flight, start) = (shared.in_flight(), Instant::now());
                let earlier = self.progress.last_serial.load(SeqCst).saturating_sub(1);
                let is_next = in_flight
                    .newest_through(earlier)
                    .is_none_or(|last| in_flight.reach(last, timeout));
                let left = timeout.map(|timeout| timeout.saturating_sub(start.elapsed()));
                self.progress.is_over()
                    || is_next && in_flight.complete(&self.progress, left, |_| true)
            }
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
        match self.allocator.upgrade() {
            Some(shared) => shared.in_flight().wait(|timeout| self.complete(timeout))?,
            None => _ = self.complete(None),
        }
        self.progress.check()
    }

    /// As [`wait`](Self::wait), but gives false if the batch is not done in time.
    pub fn wait_for(&self, timeout: Duration) -> Result<bool> {
        if self.complete(Some(timeout)) { self.progress.check().map(|()| true) } else { Ok(false) }
    }
}

/// The bytes that a read in a [`Batch`](crate::Batch) will give.
#[must_use = "the bytes come from `result`"]
pub struct Readback<T = Vec<u8>> {
    ticket: Ticket,
    /// The batch writes to its bytes, so it is not touched until that is done.
    target: Arc<Lock<Option<T>>>,
}

impl<T> fmt::Debug for Readback<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Readback").field("ticket", &self.ticket).finish_non_exhaustive()
    }
}

/// Room for a read of `size` bytes.
pub(super) fn host_bytes(size: u64) -> Result<Vec<u8>> {
    let (mut bytes, length) = (Vec::new(), usize::try_from(size).unwrap_or(usize::MAX));
    bytes.try_reserve_exact(length).map_err(|_| Error::Vulkan {
        result: vk::Result::ERROR_OUT_OF_HOST_MEMORY,
        message: format!("the host has no memory for a read of {size} bytes; read less"),
    })?;
    bytes.resize(length, 0);
    Ok(bytes)
}

impl<T: Send + 'static> Readback<T> {
    /// A readback, and the sink that fills the part of `target` that `bytes` gives.
    ///
    /// # Safety
    ///
    /// Those bytes are writable, and stay so while `target` is left alone.
    pub(super) unsafe fn new(
        ticket: Ticket,
        target: T,
        bytes: impl FnOnce(&mut T) -> Strided,
    ) -> (Self, Sink) {
        let shared = Arc::new(Lock::new(None));
        // SAFETY: the caller's promise. The sink keeps the target, and `result` takes it only afterwards.
        let sink = unsafe { Sink::new(bytes(shared.lock().insert(target)), Some(shared.clone())) };
        (Self { ticket, target: shared }, sink)
    }

    pub(super) fn of_slice(ticket: Ticket, target: T) -> (Self, Sink)
    where
        T: AsMut<[u8]>,
    {
        // SAFETY: a mutable borrow is good for as long as its source is left alone.
        unsafe { Self::new(ticket, target, |target| Strided::of_mut(target.as_mut())) }
    }
}

impl<T> Readback<T> {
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
    pub fn result(self) -> Result<T> {
        self.ticket()?.wait()?;
        self.target.lock().take().ok_or_else(|| state!("this read's result has been taken"))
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
