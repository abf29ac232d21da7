//! Ctrl-C, and any other signal whose handler raises.
//!
//! Python runs a pending handler as soon as a call returns, and drops the call's result if that
//! raises. So a call with something to lose runs the handlers itself: between the core's steps,
//! where nothing is locked, and once more as its last act. It can then undo or report its work.

use std::ffi::{c_int, c_void};
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use pyo3::ffi;
use pyo3::prelude::*;

use crate::lifetime::traverse_fields;

/// Whether to end a long call.
pub type Stop<'a> = &'a mut dyn FnMut() -> bool;

/// What a handler has raised inside one of the core's waits, until that thread's call returns.
#[derive(Default)]
pub struct RaisedInWait(Mutex<Option<(ThreadId, PyErr)>>);

impl RaisedInWait {
    /// The core's `should_stop`. Only the main thread has handlers, and during shutdown none has.
    pub fn run_handlers(&self) -> bool {
        let raised = Python::try_attach(|py| py.check_signals().err()).flatten();
        raised.map(|error| self.0.lock().replace((thread::current().id(), error))).is_some()
    }

    pub fn take(&self) -> Option<PyErr> {
        self.0.lock().take_if(|(owner, _)| *owner == thread::current().id()).map(|(_, error)| error)
    }
}

/// Keeps what a signal handler raises during one call from Python.
#[must_use = "the exception is lost unless this is finished"]
pub struct Interrupts<'py> {
    py: Python<'py>,
    raised: Option<PyErr>,
}

impl<'py> Interrupts<'py> {
    pub fn new(py: Python<'py>, raised: Option<PyErr>) -> Self {
        Self { py, raised }
    }

    /// For a long loop that holds the GIL.
    pub fn is_interrupted(&mut self) -> bool {
        self.raised = self.raised.take().or_else(|| self.py.check_signals().err());
        self.raised.is_some()
    }

    /// What has been raised, up to this instant. No Python code may follow before the return.
    pub fn finish(self) -> PyResult<()> {
        self.raised.map_or_else(|| self.py.check_signals(), Err)
    }

    /// Finishes, and undoes what was made if the caller would never get it.
    pub fn return_or_undo<T>(self, made: T, undo: impl FnOnce(&T) -> PyResult<()>) -> PyResult<T> {
        let py = self.py;
        let Err(interruption) = self.finish() else { return Ok(made) };
        undo(&made).unwrap_or_else(|error| error.write_unraisable(py, None));
        Err(interruption)
    }
}

/// Has the main thread raise an interruption once the present call has returned, as it would have
/// if the signal had come then.
pub fn raise_later(py: Python<'_>, interruption: PyErr) {
    extern "C" fn raise(exception: *mut c_void) -> c_int {
        // SAFETY: Python calls this once, with the GIL, and the reference is the one given up below.
        let exception =
            unsafe { Bound::from_owned_ptr(Python::assume_attached(), exception.cast()) };
        let py = exception.py();
        PyErr::from_value(exception).restore(py);
        -1
    }
    let exception = interruption.clone_ref(py).into_value(py).into_ptr();
    // SAFETY: `raise` takes over the reference, unless Python's queue is full.
    unsafe {
        if ffi::Py_AddPendingCall(Some(raise), exception.cast()) != 0 {
            ffi::Py_DecRef(exception);
            interruption.write_unraisable(py, None);
        }
    }
}

/// Gives an exception the part of a call that was done.
pub fn with_partial_result(error: PyErr, partial: &Bound<'_, PyAny>) -> PyErr {
    // Only an exception class of the caller's could refuse, and it should still be raised.
    let _ = error.value(partial.py()).setattr("partial_result", partial);
    error
}

/// Lives in a result that cannot be undone. A signal can still come between a call's last act and
/// the caller's next instruction; the result is then dropped with the handler's exception on its
/// way out, and this puts a copy of it there.
#[pyclass(frozen, module = "pyvma._native")]
pub struct ResultGuard(pub Py<PyAny>);

traverse_fields!(ResultGuard: 0);

impl Drop for ResultGuard {
    fn drop(&mut self) {
        Python::try_attach(|py| {
            let Some(mut error) = PyErr::take(py) else { return };
            if !error.value(py).getattr("partial_result").is_ok_and(|known| !known.is_none()) {
                error = with_partial_result(error, self.0.bind(py));
            }
            error.restore(py);
        });
    }
}
