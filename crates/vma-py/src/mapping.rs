//! Mapped memory through the buffer protocol.

use std::ffi::c_int;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;

use crate::allocator::Allocator;
use crate::errors::StateError;
use crate::lifetime::{traverse_fields, uncopyable};
use crate::registry::Attribute;

/// What a view's `obj` is. Every view and array refers to it, so the memory stays mapped and
/// pinned until the last of them is gone.
#[pyclass(frozen, module = "pyvma._native")]
struct MappedMemory {
    mapping: Option<vma_core::Mapping>,
    allocator: Py<Allocator>,
}

#[pymethods]
impl MappedMemory {
    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let Some(memory) = this.get().mapping.as_ref().map(vma_core::Mapping::as_ptr) else {
            return Err(StateError::new_err("the memory is no longer mapped"));
        };
        let (start, len) = (memory.cast().as_ptr(), memory.len() as isize);
        // SAFETY: Python passes a valid view. It gets a reference to `this`, which keeps the mapping.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, 0, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}

traverse_fields!(MappedMemory: allocator);

impl Drop for MappedMemory {
    fn drop(&mut self) {
        self.allocator.get().drop_from_finalizer(self.mapping.take());
    }
}

pub fn view<'py>(
    allocator: &Bound<'py, Allocator>,
    contents: vma_core::Contents,
) -> PyResult<Bound<'py, PyMemoryView>> {
    let mapping = Some(allocator.get().call(allocator.py(), |core| core?.map(contents))?);
    let memory = Bound::new(
        allocator.py(),
        MappedMemory { mapping, allocator: allocator.clone().unbind() },
    )?;
    PyMemoryView::from(memory.as_any())
}

/// What `map()` returns: a context manager that gives a writable memoryview of bytes.
///
/// Arrays made from the view may outlive the `with` block; they keep the memory mapped and pinned.
#[pyclass(frozen, module = "pyvma")]
pub struct Mapping {
    view: Attribute,
    allocator: Py<Allocator>,
}

impl Mapping {
    pub fn new(allocator: &Bound<'_, Allocator>, contents: vma_core::Contents) -> PyResult<Self> {
        let mapping = Self { view: Attribute::default(), allocator: allocator.clone().unbind() };
        mapping.view.set(Some(view(allocator, contents)?.into_any().unbind()));
        Ok(mapping)
    }
}

#[pymethods]
impl Mapping {
    fn __enter__(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.view
            .get(py)
            .ok_or_else(|| StateError::new_err("this mapping has ended; call map() again"))
    }

    #[pyo3(signature = (_kind, _value, _traceback, /))]
    fn __exit__(
        &self,
        py: Python<'_>,
        _kind: Py<PyAny>,
        _value: Py<PyAny>,
        _traceback: Py<PyAny>,
    ) -> PyResult<()> {
        if let Some(view) = self.view.get(py) {
            // This fails while something is exported from the view, which then keeps the mapping.
            let _ = view.call_method0(py, "release");
        }
        self.view.set(None);
        // Unmaps at once on a borrowed device too, and delivers the events.
        self.allocator.get().call(py, |_| Ok(()))
    }

    fn __repr__(&self, py: Python<'_>) -> &'static str {
        if self.view.get(py).is_some() { "<pyvma.Mapping open>" } else { "<pyvma.Mapping ended>" }
    }
}

traverse_fields!(Mapping: view, allocator);
uncopyable!(Mapping);
