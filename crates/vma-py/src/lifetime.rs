//! The methods that every class standing for a live object has, written once.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

/// What `copy` and `pickle` get.
pub fn refuse_copy(class: &str) -> PyResult<()> {
    Err(PyTypeError::new_err(format!(
        "a pyvma.{class} cannot be copied or pickled: it stands for a live object; share it instead"
    )))
}

/// Gives a class a `__reduce__` that refuses.
macro_rules! uncopyable {
    ($class:ident) => {
        #[pyo3::pymethods]
        impl $class {
            fn __reduce__(&self) -> pyo3::PyResult<()> {
                $crate::lifetime::refuse_copy(stringify!($class))
            }
        }
    };
}

/// Makes a class uncopyable, and a context manager: `enter` fails if the object has ended, and
/// `exit` ends it.
///
/// An exception on its way out is not hidden by a failure to clean up, which it often causes
/// itself: its traceback keeps views alive.
macro_rules! context_manager {
    ($class:ident, enter: $enter:expr, exit: $exit:expr) => {
        $crate::lifetime::uncopyable!($class);

        #[pyo3::pymethods]
        impl $class {
            fn __enter__(this: Bound<'_, Self>) -> PyResult<Bound<'_, Self>> {
                let enter: fn(&Self) -> PyResult<_> = $enter;
                enter(this.get()).map(|_| this)
            }

            #[pyo3(signature = (kind, _value, _traceback, /))]
            fn __exit__(
                &self,
                kind: &Bound<'_, PyAny>,
                _value: Py<PyAny>,
                _traceback: Py<PyAny>,
            ) -> PyResult<()> {
                let exit: fn(&Self, Python<'_>) -> PyResult<()> = $exit;
                let cleanup = exit(self, kind.py());
                if kind.is_none() { cleanup } else { Ok(()) }
            }
        }
    };
}

pub(crate) use {context_manager, uncopyable};
