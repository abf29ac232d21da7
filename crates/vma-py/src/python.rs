//! Every Python module that this crate calls, and what it takes from each.
//!
//! A function of the table is called as `python::interop::handle(py, (object,))`. No other file
//! names a module, so what is renamed in Python needs changing here alone.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyTuple};

use crate::interpreter;

/// Makes a Rust module of each Python one, with a function for each function or class listed.
macro_rules! modules {
    ($($alias:ident = $module:literal: $($function:ident),+;)+) => {$(
        pub mod $alias {
            use $crate::python::*;

            $(#[allow(non_snake_case)]
            pub fn $function<'py>(
                py: Python<'py>,
                arguments: impl Arguments<'py>,
            ) -> PyResult<Bound<'py, PyAny>> {
                let function = attribute(py, $module, stringify!($function))?;
                interpreter::call(&function, &arguments.into_pyobject(py).map_err(Into::into)?)
            })+
        }
    )+};
}

modules! {
    builtins = "builtins": bytes, tuple;
    collections = "collections": Counter;
    operator = "operator": index;
    arrays = "pyvma._arrays": Pixels, as_array, empty, empty_pixels, of_readback, pack, storage;
    dump = "pyvma.dump": parse_dump;
    enums = "pyvma._enums": MemoryProperty, ResourceKind, member_or_number;
    events = "pyvma._events": allocated, freed, refused;
    interop = "pyvma._interop": api_version, chain, handle, heap_limits,
        hides_objects, lasting_chain, name_list, sides, structure;
    mistakes = "pyvma._mistakes": wrong_enum;
    passes = "pyvma._passes": Defragmentation;
    profiles = "pyvma._profiles": profile_json;
    suspension = "pyvma._suspension": suspended;
    values = "pyvma._values": ArenaStatistics, Budget, Heap, Limits, MemoryType, allocator_statistics, statistics;
}

pub fn enum_class<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    attribute(py, "pyvma._enums", name)
}

pub fn defragmentation_result_class(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    attribute(py, "pyvma._values", "DefragmentationResult")
}

macro_rules! exceptions {
    ($($class:ident),+) => {
        $(pyo3::import_exception!(pyvma._errors, $class);)+

        /// PyO3 imports each of these at its first use, and panics if by then it cannot.
        fn preload_exceptions(py: Python<'_>) {
            $(py.get_type::<$class>();)+
        }
    };
}

exceptions! {
    VmaError, OutOfDeviceMemoryError, NoMemoryTypeError, StateError, CorruptionError, VulkanError,
    VmaWarning
}

/// Imports what cleaning up and reporting need.
pub fn preload(py: Python<'_>) -> PyResult<()> {
    for name in [
        "builtins",
        "operator",
        "pyvma._arrays",
        "pyvma._enums",
        "pyvma._errors",
        "pyvma._events",
        "pyvma._interop",
        "pyvma._mistakes",
        "pyvma._values",
    ] {
        module(py, name)?;
    }
    preload_exceptions(py);
    Ok(())
}

/// A Rust tuple, or a Python one.
pub trait Arguments<'py>:
    IntoPyObject<'py, Target = PyTuple, Output = Bound<'py, PyTuple>>
{
}

impl<'py, T: IntoPyObject<'py, Target = PyTuple, Output = Bound<'py, PyTuple>>> Arguments<'py>
    for T
{
}

/// Nothing can be imported during shutdown, when a caller's `__del__` may still call us.
static MODULES: PyOnceLock<Py<PyDict>> = PyOnceLock::new();

fn module<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    let modules = MODULES.get_or_init(py, || PyDict::new(py).unbind()).bind(py);
    if let Some(module) = modules.get_item(name)? {
        return Ok(module);
    }
    let module = interpreter::import_module(py, name)?;
    modules.set_item(name, &module).map(|()| module)
}

fn attribute<'py>(py: Python<'py>, module_name: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    module(py, module_name)?.getattr(name)
}
