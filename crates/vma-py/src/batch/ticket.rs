//! `pyvma.Ticket` and `pyvma.Readback`: waiting for a batch.

use crate::allocator::{Allocator, Kept};
use crate::convert::Float;
use crate::lifetime::{traverse_fields, uncopyable};
use crate::python;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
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
    pub(super) core: vma_core::Readback<Kept>,
    /// What the batch fills.
    pub(super) storage: Py<PyAny>,
    /// An image's `RegionArguments::array_form`.
    pub(super) form: Option<Py<PyTuple>>,
    pub(super) allocator: Py<Allocator>,
}

impl Readback {
    fn filled<'py>(&self, py: Python<'py>) -> PyResult<&Bound<'py, PyAny>> {
        let ticket = self.allocator.get().call(py, |_| self.core.ticket())?;
        wait(self.allocator.bind(py), ticket, None).map(|_| self.storage.bind(py))
    }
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
    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        python::builtins::bytes(py, (self.filled(py)?,))
    }

    /// As `result`, as a NumPy array over the same memory, with no copy.
    ///
    /// By default an image's is as from `Image.to_numpy`, and any other has all the bytes.
    #[pyo3(signature = (dtype = None, shape = None))]
    fn to_numpy<'py>(
        &self,
        py: Python<'py>,
        dtype: Option<Bound<'py, PyAny>>,
        shape: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        python::arrays::of_readback(py, (self.filled(py)?, &self.form, dtype, shape))
    }

    fn __repr__(&self) -> &'static str {
        "<pyvma.Readback>"
    }
}

traverse_fields!(Readback: allocator);
uncopyable!(Readback);
