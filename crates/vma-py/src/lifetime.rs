//! The methods that every class standing for a live object has, written once.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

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
/// `exit` ends it. `abandon`, if given, does so in its place when an exception is on its way out.
///
/// That exception is not hidden by a failure to clean up, which it often causes itself: its
/// traceback keeps views alive.
macro_rules! context_manager {
    ($class:ident, enter: $enter:expr, exit: $exit:expr) => {
        $crate::lifetime::context_manager!($class, enter: $enter, exit: $exit, abandon: $exit);
    };
    ($class:ident, enter: $enter:expr, exit: $exit:expr, abandon: $abandon:expr) => {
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
                let [exit, abandon]: [fn(&Self, Python<'_>) -> PyResult<()>; 2] = [$exit, $abandon];
                match kind.is_none() {
                    true => exit(self, kind.py()),
                    false => abandon(self, kind.py()).or(Ok(())),
                }
            }
        }
    };
}

/// What holds Python objects, and can show them to the garbage collector.
pub trait Traverse {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError>;
}

impl<T> Traverse for Py<T> {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self)
    }
}

impl<T> Traverse for Option<Py<T>> {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self)
    }
}

/// Gives a class a `__traverse__` over the fields that hold Python objects.
macro_rules! traverse_fields {
    ($class:ident: $($field:tt),+) => {
        #[pyo3::pymethods]
        impl $class {
            fn __traverse__(&self, visit: pyo3::PyVisit<'_>) -> Result<(), pyo3::PyTraverseError> {
                $($crate::lifetime::Traverse::traverse(&self.$field, &visit)?;)+
                Ok(())
            }
        }
    };
}

pub(crate) use {context_manager, traverse_fields, uncopyable};
