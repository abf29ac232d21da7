//! Calls from Rust into Python, which must hold up while the interpreter shuts down.
//!
//! Before 3.14, CPython ends a daemon thread that wants the GIL during shutdown with
//! `pthread_exit`. Unwinding through Rust would drop Python references without the GIL, and then
//! abort. So whatever may run Python code goes through here, where such a thread is parked instead.

use std::hint::black_box;
use std::mem::transmute;

use pyo3::ffi::{self, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

type Object = *mut PyObject;

struct ParkOnUnwind;

impl Drop for ParkOnUnwind {
    fn drop(&mut self) {
        loop {
            std::thread::park();
        }
    }
}

/// Calls a function of the C API, and parks the thread if that unwinds.
macro_rules! parking {
    ($function:ident($($argument:expr => $type:ty),*) -> $result:ty) => {{
        // Opaque, so that the optimiser cannot take the declaration's word that it never unwinds.
        let function = black_box(transmute::<
            unsafe extern "C" fn($($type),*) -> $result,
            unsafe extern "C-unwind" fn($($type),*) -> $result,
        >(ffi::$function));
        let park = ParkOnUnwind;
        let result = function($($argument),*);
        std::mem::forget(park);
        result
    }};
}

/// `function(*arguments)`.
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: &Bound<'py, PyTuple>,
) -> PyResult<Bound<'py, PyAny>> {
    // SAFETY: the GIL is held, both objects are alive, and the result is a new reference or null.
    unsafe {
        let result = parking!(
            PyObject_CallObject(function.as_ptr() => Object, arguments.as_ptr() => Object) -> Object
        );
        Bound::from_owned_ptr_or_err(function.py(), result)
    }
}

/// Drops a reference to a caller's object, whose `__del__` may run.
pub fn release(_: Python<'_>, object: Py<PyAny>) {
    let object = object.into_ptr();
    // SAFETY: the GIL is held, and the reference is ours.
    unsafe { parking!(Py_DecRef(object => Object) -> ()) }
}

/// `import name`. Only `python` names modules.
pub fn import_module<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    let name = PyString::new(py, name);
    // SAFETY: as in `call`.
    unsafe {
        let module = parking!(PyImport_Import(name.as_ptr() => Object) -> Object);
        Bound::from_owned_ptr_or_err(py, module)
    }
}
