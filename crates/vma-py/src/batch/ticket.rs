//! `pyvma.Ticket` and `pyvma.Readback`: waiting for a batch.

use crate::allocator::Allocator;
use crate::convert::Float;
use crate::errors::exception;
use crate::lifetime::{traverse_fields, uncopyable};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use std::time::{Duration, Instant};

/// How long a wait goes without looking for Ctrl-C.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Waits in short intervals, between which Ctrl-C is seen. The batch goes on regardless.
pub(super) fn wait(
    allocator: &Bound<'_, Allocator>,
    ticket: &vma_core::Ticket,
    timeout: Option<Duration>,
) -> PyResult<bool> {
    let (py, start) = (allocator.py(), Instant::now());
    loop {
        let left = timeout.map(|timeout| timeout.saturating_sub(start.elapsed()));
        let interval = left.map_or(POLL_INTERVAL, |left| left.min(POLL_INTERVAL));
        let is_done = allocator.get().call(py, |_| ticket.wait_for(interval))?;
        if is_done || left.is_some_and(|left| left <= POLL_INTERVAL) {
            return Ok(is_done);
        }
        py.check_signals()?;
    }
}

/// Stands for a submitted batch. Dropping it neither waits nor cancels.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Ticket {
    pub core: vma_core::Ticket,
    pub allocator: Py<Allocator>,
}

#[pymethods]
impl Ticket {
    /// Whether the device has finished with the batch. Asking does not wait.
    #[getter]
    fn done(&self, py: Python<'_>) -> PyResult<bool> {
        self.allocator.get().call(py, |_| Ok(self.core.is_done()))
    }

    /// Wait for the batch, and raise if it failed. False if `timeout` seconds passed first.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<Float>) -> PyResult<bool> {
        if timeout.is_some_and(|Float(seconds)| seconds.is_nan() || seconds < 0.0) {
            return Err(PyValueError::new_err("timeout must be a number of seconds, not negative"));
        }
        let timeout = timeout.and_then(|Float(seconds)| Duration::try_from_secs_f64(seconds).ok());
        wait(self.allocator.bind(py), &self.core, timeout)
    }

    fn __repr__(&self) -> &'static str {
        "<pyvma.Ticket>"
    }
}

traverse_fields!(Ticket: allocator);
uncopyable!(Ticket);

/// The bytes that a read in a batch will give.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Readback {
    pub(super) core: vma_core::Readback,
    pub(super) allocator: Py<Allocator>,
}

#[pymethods]
impl Readback {
    /// Whether `result()` would not have to wait.
    #[getter]
    fn done(&self, py: Python<'_>) -> PyResult<bool> {
        self.allocator
            .get()
            .call(py, |_| Ok(self.core.ticket().is_ok_and(vma_core::Ticket::is_done)))
    }

    /// The bytes, once the batch has been submitted. It waits for the batch if need be.
    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let ticket = self.allocator.get().call(py, |_| self.core.ticket())?;
        wait(self.allocator.bind(py), ticket, None)?;
        let copy = |bytes: &[u8]| {
            PyBytes::new_with(py, bytes.len(), |target| {
                target.copy_from_slice(bytes);
                Ok(())
            })
        };
        self.core.with_result(copy).map_err(exception)?
    }

    fn __repr__(&self) -> &'static str {
        "<pyvma.Readback>"
    }
}

traverse_fields!(Readback: allocator);
uncopyable!(Readback);
