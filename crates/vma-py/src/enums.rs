//! Warns of an enum in the place of another class or of a plain number: as ints, all fit anywhere.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;

use crate::errors::warn_of_mistake;
use crate::python;

/// What an integer argument stands for: an index into `NAMES`, or `NUMBER`.
pub type Class = usize;

pub const NUMBER: Class = usize::MAX;
pub const ALLOCATION_FLAGS: Class = 0;
pub const BUFFER_USAGE: Class = 1;
pub const HANDLE_TYPE: Class = 2;
pub const IMAGE_LAYOUT: Class = 3;
pub const IMAGE_TILING: Class = 4;
pub const IMAGE_USAGE: Class = 5;
pub const MEMORY_PROPERTY: Class = 6;
pub const MEMORY_USAGE: Class = 7;
pub const RESOURCE_KIND: Class = 8;
pub const FORMAT: Class = 9;

const NAMES: [&str; 10] = [
    "AllocationFlags",
    "BufferUsage",
    "ExternalMemoryHandleType",
    "ImageLayout",
    "ImageTiling",
    "ImageUsage",
    "MemoryProperty",
    "MemoryUsage",
    "ResourceKind",
    "Format",
];

static CLASSES: PyOnceLock<Vec<Py<PyAny>>> = PyOnceLock::new();

pub fn preload(py: Python<'_>) -> PyResult<()> {
    let load = || NAMES.iter().map(|&name| Ok(python::enum_class(py, name)?.unbind())).collect();
    CLASSES.get_or_try_init(py, load).map(drop)
}

/// Arguments are converted before a call does anything, so a warning that raises undoes nothing.
pub fn check(value: &Bound<'_, PyAny>, expected: Class) -> PyResult<()> {
    let (py, given) = (value.py(), value.get_type_ptr().cast());
    let found = CLASSES.get(py).and_then(|all| all.iter().position(|one| one.as_ptr() == given));
    if found.is_none_or(|found| found == expected) {
        return Ok(());
    }
    let arguments = (value, NAMES.get(expected).copied());
    warn_of_mistake(py, python::mistakes::wrong_enum(py, arguments)?.extract()?)
}
