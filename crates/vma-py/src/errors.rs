//! The core's errors as Python's exceptions.

use pyo3::exceptions::{PyBufferError, PyMemoryError, PyResourceWarning, PyValueError};
use pyo3::prelude::*;
use vma_core::Error;

pub use crate::python::StateError;
use crate::python::{
    CorruptionError, NoMemoryTypeError, OutOfDeviceMemoryError, VmaError, VmaWarning, VulkanError,
};

pub fn exception(error: Error) -> PyErr {
    match error {
        Error::OutOfDeviceMemory(message) => OutOfDeviceMemoryError::new_err(message),
        Error::NoMemoryType(message) => NoMemoryTypeError::new_err(message),
        Error::InvalidArgument(message) => PyValueError::new_err(message),
        Error::State(message) => StateError::new_err(message),
        Error::Pinned(message) => PyBufferError::new_err(message),
        Error::Corruption(message) => CorruptionError::new_err(message),
        Error::Vulkan { result, message } => VulkanError::new_err((message, result.as_raw())),
        other => VmaError::new_err(other.to_string()),
    }
}

pub fn simulator_exception(error: vma_sim::Error) -> PyErr {
    match error {
        vma_sim::Error::OutOfHostMemory(_) => PyMemoryError::new_err(error.to_string()),
        vma_sim::Error::Unavailable(_) => StateError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

pub fn warn_of_leak(py: Python<'_>, message: &str) -> PyResult<()> {
    let message = std::ffi::CString::new(message)?;
    PyErr::warn(py, &py.get_type::<PyResourceWarning>(), &message, 1)
}

/// As `warn_of_leak`, where nothing can be raised and an exception may be on its way out.
pub fn warn_from_finalizer(message: &str) {
    Python::try_attach(|py| {
        let pending = PyErr::take(py);
        warn_of_leak(py, message).unwrap_or_else(|error| error.write_unraisable(py, None));
        pending.into_iter().for_each(|error| error.restore(py));
    });
}

/// Call this before anything has changed: a filter may turn the warning into an error.
pub fn warn_of_mistake(py: Python<'_>, message: &str) -> PyResult<()> {
    let message = std::ffi::CString::new(message.replace('\0', "\\0"))?;
    PyErr::warn(py, &py.get_type::<VmaWarning>(), &message, 1)
}
