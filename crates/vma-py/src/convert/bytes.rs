//! The bytes of Python objects, through the buffer protocol.

use crate::python;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyMemoryView;
use std::ffi::{CStr, c_int};
use vma_core::Strided;

/// The bytes of a buffer-protocol object, which cannot be resized while this lives. Unless they are
/// contiguous, it has the length and the stride of each axis.
pub struct Bytes(Box<ffi::Py_buffer>, Vec<(usize, isize)>);

// SAFETY: the export is not tied to a thread, and is released with the GIL held.
unsafe impl Send for Bytes {}
// SAFETY: as above; shared access only reads the description.
unsafe impl Sync for Bytes {}

impl Bytes {
    fn export(object: &Bound<'_, PyAny>, flags: c_int) -> PyResult<Self> {
        let mut view = Box::new(ffi::Py_buffer::new());
        let flags = flags | ffi::PyBUF_FORMAT;
        // SAFETY: the GIL is held, and the view has a stable address.
        if unsafe { ffi::PyObject_GetBuffer(object.as_ptr(), &mut *view, flags) } != 0 {
            return Err(PyErr::fetch(object.py()));
        }
        let bytes = Self(view, Vec::new());
        // SAFETY: a format, where there is one, is a C string that lasts as long as the export.
        let format = (!bytes.0.format.is_null()).then(|| unsafe { CStr::from_ptr(bytes.0.format) });
        let format = format.unwrap_or_default().to_bytes();
        // Between colons are the names of fields.
        let mut codes = format.split(|&byte| byte == b':').step_by(2);
        let hides = || python::interop::hides_objects(object.py(), (object,));
        if codes.any(|codes| codes.contains(&b'O'))
            || (format.starts_with(b"T{") && hides()?.is_truthy()?)
        {
            return Err(PyTypeError::new_err(
                "an array of Python objects holds pointers, not data",
            ));
        }
        Ok(bytes)
    }

    /// A contiguous export, or why there is none. Items that are no data are an error in any layout.
    fn contiguous(object: &Bound<'_, PyAny>, flags: c_int) -> PyResult<PyResult<Self>> {
        match Self::export(object, flags | ffi::PyBUF_C_CONTIGUOUS) {
            Ok(bytes) => Ok(Ok(bytes)),
            Err(error) if error.is_instance_of::<PyTypeError>(object.py()) => Err(error),
            Err(cause) => match Self::export(object, ffi::PyBUF_INDIRECT) {
                Err(error) if error.is_instance_of::<PyTypeError>(object.py()) => Err(error),
                _ => Ok(Err(cause)),
            },
        }
    }

    /// An export with any strides, or why there is none.
    fn any_layout(object: &Bound<'_, PyAny>, flags: c_int) -> PyResult<PyResult<Self>> {
        Ok(Self::contiguous(object, flags)?.or_else(|cause| {
            let mut bytes = Self::export(object, flags | ffi::PyBUF_STRIDES).map_err(|_| cause)?;
            let ffi::Py_buffer { ndim, shape, strides, .. } = *bytes.0;
            if !shape.is_null() && !strides.is_null() {
                // SAFETY: each has an entry for each dimension.
                let axis = |index| unsafe { (*shape.add(index) as usize, *strides.add(index)) };
                bytes.1 = (0..ndim as usize).map(axis).collect();
            }
            Ok(bytes)
        }))
    }

    /// Any buffer, for `strided`. Only one that is made of pointers is copied.
    pub fn source(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::packed_unless(object, Self::any_layout)
    }

    /// Any buffer; one that is not C-contiguous is copied in that order.
    pub fn readable(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::packed_unless(object, Self::contiguous)
    }

    fn packed_unless(
        object: &Bound<'_, PyAny>,
        export: fn(&Bound<'_, PyAny>, c_int) -> PyResult<PyResult<Self>>,
    ) -> PyResult<Self> {
        // SAFETY: the GIL is held.
        if unsafe { ffi::PyObject_CheckBuffer(object.as_ptr()) } == 0 {
            return Err(PyTypeError::new_err(format!(
                "data= must be a bytes-like object, not {}; convert it, as with \
                 numpy.array(data, 'f4'), struct.pack or str.encode",
                object.get_type().name()?
            )));
        }
        export(object, 0)?.or_else(|cause| {
            let view = PyMemoryView::from(object).map_err(|_| cause)?;
            Self::export(&view.call_method0("tobytes")?, ffi::PyBUF_C_CONTIGUOUS)
        })
    }

    /// Any buffer that a read can fill.
    pub fn target(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::any_layout(object, ffi::PyBUF_WRITABLE)?.map_err(|cause| {
            PyValueError::new_err(format!("the object must be writable ({cause})"))
        })
    }

    pub fn writable(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::contiguous(object, ffi::PyBUF_WRITABLE)?.map_err(|cause| {
            PyValueError::new_err(format!("the object must be writable and C-contiguous ({cause})"))
        })
    }

    /// For a contiguous export. An empty one may have no address.
    pub fn as_ptr(&self) -> std::ptr::NonNull<[u8]> {
        let start =
            std::ptr::NonNull::new(self.0.buf.cast()).unwrap_or(std::ptr::NonNull::dangling());
        std::ptr::NonNull::slice_from_raw_parts(start, self.0.len as usize)
    }

    pub fn as_slice(&self) -> &[u8] {
        assert!(self.1.is_empty(), "the export is strided");
        // SAFETY: as in `strided`.
        unsafe { self.as_ptr().as_ref() }
    }

    pub fn strided(&self) -> Strided<'_> {
        let item = if self.1.is_empty() { self.0.len } else { self.0.itemsize };
        // SAFETY: the export keeps the bytes allocated, and says how they lie. They are only ever
        // copied, so a racing Python thread can garble them, as it could any buffer, but do no more.
        unsafe { Strided::new(self.as_ptr().cast().as_ptr(), item as usize, &self.1) }
    }
}

impl Drop for Bytes {
    fn drop(&mut self) {
        // SAFETY: the view was filled by `PyObject_GetBuffer`, and is released once.
        Python::try_attach(|_| unsafe { ffi::PyBuffer_Release(&mut *self.0) });
    }
}
