//! The three ways to call an allocator's core.
//!
//! - `quick_call` keeps the GIL. It is for reading or setting a record, which causes no event.
//! - `call` releases the GIL, and then delivers the events. It is for whatever may wait, call the
//!   driver or take long. Ctrl-C ends a wait for the device. Otherwise it is raised after the call
//!   returns, and its result is then lost.
//! - `interruptible_call` is for a call whose result must not be lost, or that Ctrl-C should cut
//!   short. As `call`, but the caller gets what was raised, and can undo or report the work.
//!
//! A virtual block has no events, and its own `quick_call` and `call`.

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use vma_core::ash::vk::Handle as _;
use vma_core::{Error, Event, Result};

use super::shared::{Pending, Shared};
use crate::errors::exception;
use crate::interrupts::{Interrupts, Stop, raise_later};
use crate::python;

/// The core, or the error for a closed allocator. Most calls begin with `core?`; those on a ticket,
/// a batch or a defragmentation may ignore it, and so still work after `close`.
pub type Core<'a> = Result<&'a vma_core::Allocator>;

fn closed() -> Error {
    Error::State("the allocator is closed".into())
}

impl Shared {
    /// On a borrowed device this too releases the GIL: a pool's lock may be held by a driver call
    /// that is in the caller's debug callback.
    pub fn quick_call<R: Send>(
        &self,
        work: impl FnOnce(&vma_core::Allocator) -> Result<R> + Send,
    ) -> PyResult<R> {
        let core = self.core.lock().clone();
        let core = core.ok_or_else(|| exception(closed()))?;
        let outcome = match self.device.get().is_borrowed {
            true => Python::attach(|py| py.detach(|| work(&core))),
            false => work(&core),
        };
        outcome.map_err(exception)
    }

    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(Core) -> Result<R> + Send,
    ) -> PyResult<R> {
        let core = self.core.lock().clone();
        let outcome = self.without_gil(py, || work(core.as_ref().ok_or_else(closed)));
        let raised = self.raised_in_wait.take();
        self.deliver(py).unwrap_or_else(|interruption| raise_later(py, interruption));
        raised.map_or_else(|| outcome.map_err(exception), Err)
    }

    /// A `call` that would wait for the submitted batches where Ctrl-C cannot end that.
    pub fn call_after_batches<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&vma_core::Allocator) -> Result<R> + Send,
    ) -> PyResult<R> {
        self.call(py, |core| {
            core.and_then(|core| core.wait_for_batches().and_then(|()| work(core)))
        })
    }

    /// `work` may ask `Stop` between its steps. An interruption goes before the core's own error.
    pub fn interruptible_call<'py, R: Send>(
        &self,
        py: Python<'py>,
        work: impl FnOnce(Core, Stop) -> Result<R> + Send,
    ) -> PyResult<(R, Interrupts<'py>)> {
        let (core, mut raised) = (self.core.lock().clone(), None);
        let mut stop = || {
            if raised.is_none() {
                // During shutdown there are no handlers to run.
                raised = Python::try_attach(|py| py.check_signals().err()).flatten();
            }
            raised.is_some()
        };
        let outcome = self.without_gil(py, || work(core.as_ref().ok_or_else(closed), &mut stop));
        match (outcome, raised.or(self.raised_in_wait.take()).or(self.deliver(py).err()), &core) {
            (Ok(made), raised, _) => Ok((made, Interrupts::new(py, raised))),
            (Err(_), Some(interruption), _) => Err(interruption),
            (Err(error), None, Some(core)) => Err(self.exception(core, error)),
            (Err(error), None, None) => Err(exception(error)),
        }
    }

    /// The frame is read without a lock, so even on a borrowed device this keeps the GIL.
    pub fn frame(&self) -> PyResult<u64> {
        let frame = self.core.lock().as_ref().map(vma_core::Allocator::frame_index);
        frame.ok_or_else(|| exception(closed()))
    }

    pub fn check_open(&self) -> PyResult<()> {
        self.is_open().then_some(()).ok_or_else(|| exception(closed()))
    }

    /// First drops what finalizers have left. `deliver` must follow.
    fn without_gil<R: Send>(&self, py: Python<'_>, work: impl FnOnce() -> R + Send) -> R {
        py.detach(|| {
            if self.device.get().is_borrowed {
                let _dropping = self.dropping_deferred.lock();
                let deferred_drops = std::mem::take(&mut *self.deferred_drops.lock());
                drop(deferred_drops);
            }
            work()
        })
    }

    /// The call that caused an event has succeeded, so a callback's exception cannot be its own.
    /// The error is an interruption, which has kept no event from being delivered.
    fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        let mut interrupted = Ok(());
        // One by one, so that those which a callback causes come after those already waiting.
        for pending in std::iter::from_fn(|| self.events.lock().pop_front()) {
            let event = match pending {
                Pending::Event(event) => event,
                Pending::Released(host_memory) => {
                    drop(host_memory);
                    continue;
                }
            };
            // Or a pending signal would strike in place of the callback.
            interrupted = interrupted.and(py.check_signals());
            let outcome = match event {
                Event::Allocated { memory, memory_type, size } => {
                    let fields = (memory_type, memory.as_raw(), size);
                    python::events::allocated(py, (self.on_allocate.get(py), fields))
                }
                Event::Freed { memory, memory_type, size } => {
                    let fields = (memory_type, memory.as_raw(), size);
                    python::events::freed(py, (self.on_free.get(py), fields))
                }
                Event::Refused { memory_type, size, reason } => {
                    python::events::refused(py, (memory_type, size, reason))
                }
                _ => continue,
            };
            match outcome {
                Err(error) if error.is_instance_of::<PyKeyboardInterrupt>(py) => {
                    interrupted = interrupted.and(Err(error))
                }
                Err(error) => error.write_unraisable(py, None),
                Ok(_) => {}
            }
        }
        interrupted
    }
}
