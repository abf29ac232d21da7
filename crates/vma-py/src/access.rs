//! Reading, writing and flushing, for allocations, buffers and slices alike.

use pyo3::Borrowed;
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyFloat, PyInt, PyTuple};
use vma_core::{AnyContents, Contents};

use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::arena::Slice;
use crate::convert::{Bytes, Int, OptionalSize, U32, U64, items};
use crate::errors::warn_of_mistake;
use crate::interrupts::{Stop, with_partial_result};
use crate::mapping::Mapping;
use crate::python;
use crate::resources::Buffer;

/// Some bytes of device memory.
struct Access<'a, 'py, C = Contents> {
    allocator: &'a Bound<'py, Allocator>,
    contents: C,
    size: u64,
}

type FlushOrInvalidate = fn(&vma_core::Allocator, &[(Contents, u64, u64)]) -> vma_core::Result<()>;

impl<'py, C: Into<AnyContents> + Copy> Access<'_, 'py, C> {
    fn any(&self) -> AnyContents {
        self.contents.into()
    }

    /// Runs a read or a write, which says how many bytes it did. An interruption tells the same.
    fn transfer(
        &self,
        work: impl FnOnce(&vma_core::Allocator, Stop) -> vma_core::Result<usize> + Send,
    ) -> PyResult<()> {
        let (py, allocator) = (self.allocator.py(), self.allocator.get());
        if let AnyContents::Whole(Contents::Allocation(id)) = self.any()
            && let Some(warning) = allocator.quick_call(|core| core.transfer_warning(id))?
        {
            warn_of_mistake(py, &warning)?;
        }
        let (done, interrupts) =
            allocator.interruptible_call(py, |core, stop| work(core?, stop))?;
        interrupts.finish().map_err(|error| with_partial_result(error, &PyInt::new(py, done)))
    }

    /// The size of a read, checked before an object of that size is made.
    fn size_to_read(&self, size: OptionalSize, offset: u64) -> PyResult<u64> {
        let total = self.size;
        let size = size.0.unwrap_or(total.saturating_sub(offset));
        if offset > total || size > total - offset {
            return Err(PyValueError::new_err(format!(
                "{size} bytes at offset {offset} reach beyond the {total} that there are"
            )));
        }
        if size > isize::MAX as u64 / 2 {
            return Err(PyMemoryError::new_err(format!(
                "{size} bytes do not fit in a bytes object; read less"
            )));
        }
        Ok(size)
    }

    fn read(&self, size: OptionalSize, Int(offset): U64) -> PyResult<Bound<'py, PyBytes>> {
        let (py, contents) = (self.allocator.py(), self.any());
        let size = self.size_to_read(size, offset)?;
        PyBytes::new_with(py, size as usize, |target| {
            self.transfer(|core, stop| core.read_until(contents, offset, target, stop))
        })
    }

    fn read_into(&self, target: &Bound<'_, PyAny>, Int(offset): U64) -> PyResult<()> {
        let (bytes, contents) = (Bytes::target(target)?, self.any());
        // SAFETY: the export is writable.
        self.transfer(|core, stop| unsafe {
            core.read_strided(contents, offset, bytes.strided(), stop)
        })
    }

    fn write(&self, data: &Bound<'_, PyAny>, Int(offset): U64) -> PyResult<()> {
        let (bytes, contents) = (Bytes::source(data)?, self.any());
        self.transfer(|core, stop| core.write_strided(contents, offset, bytes.strided(), stop))
    }
}

impl<'py> Access<'_, 'py> {
    fn flush_or_invalidate(
        &self,
        call: FlushOrInvalidate,
        offset: U64,
        size: OptionalSize,
    ) -> PyResult<()> {
        let range = (self.contents, offset.0, size.or_whole());
        self.allocator.get().call(self.allocator.py(), |core| call(core?, &[range]))
    }

    fn as_array(
        &self,
        dtype: Option<Bound<'py, PyAny>>,
        shape: Option<Bound<'py, PyAny>>,
        offset: U64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let view = crate::mapping::view(self.allocator, self.contents)?;
        python::arrays::as_array(view.py(), (view, dtype, shape, offset.0))
    }
}

impl Allocation {
    fn access<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<Access<'a, 'py>> {
        Ok(Access {
            allocator: self.allocator.bind(py),
            contents: self.id.into(),
            size: self.info()?.allocation.size,
        })
    }
}

impl Buffer {
    fn access<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<Access<'a, 'py>> {
        self.0.check_named()?;
        let (allocator, id) = (self.0.allocator().bind(py), self.0.id);
        let size = allocator.get().quick_call(|core| core.buffer_size(id))?;
        Ok(Access { allocator, contents: id.into(), size })
    }
}

impl Slice {
    fn access<'a, 'py>(&'a self, py: Python<'py>) -> PyResult<Access<'a, 'py, vma_core::Slice>> {
        let contents = self.live()?;
        Ok(Access { allocator: self.allocator().bind(py), contents, size: contents.size() })
    }
}

/// Gives a class the methods that copy its bytes through its `access`.
macro_rules! byte_methods {
    ($class:ident) => {
        #[pymethods]
        impl $class {
            /// Copy bytes out: directly if the memory is host-visible, else through the device's queue.
            ///
            /// What the device wrote needs your barrier with HOST_READ access, and a wait.
            #[pyo3(signature = (size = OptionalSize(None), offset = Int(0)), text_signature = "($self, size=None, offset=0)")]
            fn read<'py>(
                &self,
                py: Python<'py>,
                size: OptionalSize,
                offset: U64,
            ) -> PyResult<Bound<'py, PyBytes>> {
                self.access(py)?.read(size, offset)
            }

            /// As `read`, filling a writable buffer such as a NumPy array, of any strides.
            #[pyo3(signature = (target, offset = Int(0)), text_signature = "($self, target, offset=0)")]
            fn read_into(&self, target: &Bound<'_, PyAny>, offset: U64) -> PyResult<()> {
                self.access(target.py())?.read_into(target, offset)
            }

            /// Copy any buffer-protocol object in, flushing or staging as the memory needs.
            #[pyo3(signature = (data, offset = Int(0)), text_signature = "($self, data, offset=0)")]
            fn write(&self, data: &Bound<'_, PyAny>, offset: U64) -> PyResult<()> {
                self.access(data.py())?.write(data, offset)
            }
        }
    };
}

byte_methods!(Allocation);
byte_methods!(Buffer);
byte_methods!(Slice);

/// Gives a class the methods for mapping it.
macro_rules! mapping_methods {
    ($class:ident) => {
        #[pymethods]
        impl $class {
            /// Map the memory, for use in a `with` statement. It neither flushes nor invalidates.
            ///
            /// With an AUTO usage outside a custom pool, it needs a HOST_ACCESS flag.
            fn map(&self, py: Python<'_>) -> PyResult<Mapping> {
                let Access { allocator, contents, .. } = self.access(py)?;
                Mapping::new(allocator, contents)
            }

            /// A NumPy array over the mapped memory, which it pins. By default it has all that fits.
            #[pyo3(signature = (dtype = None, shape = None, offset = Int(0)), text_signature = "($self, dtype='uint8', shape=None, offset=0)")]
            fn as_array<'py>(
                &self,
                py: Python<'py>,
                dtype: Option<Bound<'py, PyAny>>,
                shape: Option<Bound<'py, PyAny>>,
                offset: U64,
            ) -> PyResult<Bound<'py, PyAny>> {
                self.access(py)?.as_array(dtype, shape, offset)
            }

            /// Show the device what the host wrote through a mapping. Coherent memory needs none.
            #[pyo3(signature = (offset = Int(0), size = OptionalSize(None)), text_signature = "($self, offset=0, size=None)")]
            fn flush(&self, py: Python<'_>, offset: U64, size: OptionalSize) -> PyResult<()> {
                self.access(py)?.flush_or_invalidate(vma_core::Allocator::flush, offset, size)
            }

            /// Show mappings what the device wrote. What the host has not flushed is lost.
            #[pyo3(signature = (offset = Int(0), size = OptionalSize(None)), text_signature = "($self, offset=0, size=None)")]
            fn invalidate(&self, py: Python<'_>, offset: U64, size: OptionalSize) -> PyResult<()> {
                self.access(py)?.flush_or_invalidate(vma_core::Allocator::invalidate, offset, size)
            }
        }
    };
}

mapping_methods!(Allocation);
mapping_methods!(Buffer);

/// What a buffer is filled with: an integer of 32 bits, or else 1, 2 or 4 bytes to repeat.
pub struct Word(pub u32);

impl FromPyObject<'_, '_> for Word {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let expected =
            "expected an integer of 32 bits, or 1, 2 or 4 bytes such as numpy.float32(1)";
        let bytes = Bytes::readable(&object).ok().filter(|_| !object.is_instance_of::<PyFloat>());
        match bytes.as_ref().map(Bytes::as_slice) {
            Some(bytes) if matches!(bytes.len(), 1 | 2 | 4) => {
                Ok(Self(u32::from_ne_bytes([0, 1, 2, 3].map(|index| bytes[index % bytes.len()]))))
            }
            _ if !object.hasattr("__index__")? => Err(PyTypeError::new_err(expected)),
            _ => match object.extract::<Int<i32>>() {
                Ok(Int(signed)) => Ok(Self(signed as u32)),
                Err(_) => object.extract::<U32>().map(|Int(word)| Self(word)),
            },
        }
    }
}

/// NumPy's `__array__` for what can only be copied. `refusal` is for a caller who forbids that.
pub fn copied_array<'py>(
    dtype: Option<Bound<'py, PyAny>>,
    copy: Option<bool>,
    refusal: &'static str,
    make: impl FnOnce() -> PyResult<Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyAny>> {
    if copy == Some(false) {
        return Err(PyValueError::new_err(refusal));
    }
    let array = make()?;
    if dtype.is_some() { array.call_method1("astype", (dtype,)) } else { Ok(array) }
}

/// Gives Buffer or Slice the methods that are the same for both. `$refusal` is for `copy=False`.
macro_rules! buffer_methods {
    ($class:ident, $refusal:literal) => {
        #[pymethods]
        impl $class {
            /// A copy as a new NumPy array, from any memory. By default it has all that fits.
            #[pyo3(signature = (dtype = None, shape = None, offset = Int(0)), text_signature = "($self, dtype='uint8', shape=None, offset=0)")]
            fn to_numpy<'py>(
                &self,
                py: Python<'py>,
                dtype: Option<Bound<'py, PyAny>>,
                shape: Option<Bound<'py, PyAny>>,
                offset: U64,
            ) -> PyResult<Bound<'py, PyAny>> {
                let access = self.access(py)?;
                let arguments = (access.size, dtype, shape, offset.0);
                let (array, bytes): (Bound<'py, PyAny>, Bound<'py, PyAny>) =
                    python::arrays::empty(py, arguments)?.extract()?;
                access.read_into(&bytes, offset).map(|()| array)
            }

            /// A copy of its bytes, for `numpy.asarray`. A `dtype` converts their values; see `to_numpy`.
            #[pyo3(signature = (dtype = None, copy = None))]
            fn __array__<'py>(
                &self,
                py: Python<'py>,
                dtype: Option<Bound<'py, PyAny>>,
                copy: Option<bool>,
            ) -> PyResult<Bound<'py, PyAny>> {
                copied_array(dtype, copy, $refusal, || self.to_numpy(py, None, None, Int(0)))
            }

            /// Repeat a value over it or a part of it, and wait. An int takes 32 bits; a bytes-like
            /// value, such as `numpy.float32(1)`, has 1, 2 or 4 bytes.
            #[pyo3(signature = (value = Word(0), offset = Int(0), size = OptionalSize(None)), text_signature = "($self, value=0, offset=0, size=None)")]
            fn fill(&self, py: Python<'_>, value: Word, offset: U64, size: OptionalSize) -> PyResult<()> {
                let Access { allocator, contents, .. } = self.access(py)?;
                allocator.get().call(py, |core| core?.fill(contents, offset.0, size.or_whole(), value.0))
            }

            /// Have the device copy bytes to a Buffer, a Slice or an Allocation, and wait. By default it copies all.
            #[pyo3(signature = (target, size = OptionalSize(None), offset = Int(0), target_offset = Int(0)), text_signature = "($self, target, size=None, offset=0, target_offset=0)")]
            fn copy_to(
                &self,
                target: &Bound<'_, PyAny>,
                size: OptionalSize,
                offset: U64,
                target_offset: U64,
            ) -> PyResult<()> {
                let Access { allocator, contents: from, .. } = self.access(target.py())?;
                let to = (any_contents(allocator, target)?, target_offset.0);
                allocator.get().call(target.py(), |core| core?.copy((from, offset.0), to, size.or_whole()))
            }
        }
    };
}

buffer_methods!(Buffer, "this would copy the buffer; as_array() maps it");
buffer_methods!(Slice, "a slice can only be copied");

/// As `contents`, or of a slice.
pub fn any_contents(
    allocator: &Bound<'_, Allocator>,
    target: &Bound<'_, PyAny>,
) -> PyResult<AnyContents> {
    let Ok(slice) = target.cast::<Slice>() else {
        return contents(allocator, target).map(Into::into);
    };
    Allocator::check_owns(allocator, slice.get().allocator(), "slice")?;
    slice.get().live().map(Into::into)
}

/// The bytes of one of this allocator's allocations or buffers.
fn contents(allocator: &Bound<'_, Allocator>, target: &Bound<'_, PyAny>) -> PyResult<Contents> {
    if let Ok(buffer) = target.cast::<Buffer>() {
        return buffer.get().0.live_id_in(allocator).map(Contents::from);
    }
    match target.cast::<Allocation>() {
        Ok(allocation) => {
            let (id, has_name) =
                (allocation.get().id_in(allocator)?, allocation.get().last_name.lock().is_some());
            if has_name { allocation.get().info().map(|_| id.into()) } else { Ok(id.into()) }
        }
        Err(_) => Err(PyTypeError::new_err(format!(
            "expected an Allocation or a Buffer, not {}",
            target.get_type().name()?
        ))),
    }
}

/// How many bytes a read of an Allocation, a Buffer or a Slice gives.
pub fn size_to_read(source: &Bound<'_, PyAny>, size: OptionalSize, offset: u64) -> PyResult<u64> {
    if let Ok(slice) = source.cast::<Slice>() {
        return slice.get().access(source.py())?.size_to_read(size, offset);
    }
    match source.cast::<Buffer>() {
        Ok(buffer) => buffer.get().access(source.py())?.size_to_read(size, offset),
        Err(_) => {
            source.cast::<Allocation>()?.get().access(source.py())?.size_to_read(size, offset)
        }
    }
}

/// One entry of a batch: an allocation or a buffer, alone or with an offset and a size.
fn range(
    allocator: &Bound<'_, Allocator>,
    entry: &Bound<'_, PyAny>,
) -> PyResult<(Contents, u64, u64)> {
    let (target, offset, size) = match entry.is_instance_of::<PyTuple>() {
        true => entry.extract::<(Bound<'_, PyAny>, U64, OptionalSize)>()?,
        false => (entry.clone(), Int(0), OptionalSize(None)),
    };
    Ok((contents(allocator, &target)?, offset.0, size.or_whole()))
}

fn flush_or_invalidate_all(
    allocator: &Bound<'_, Allocator>,
    call: FlushOrInvalidate,
    ranges: &Bound<'_, PyAny>,
) -> PyResult<()> {
    let ranges = items(ranges)?
        .iter()
        .map(|entry| range(allocator, &entry))
        .collect::<PyResult<Vec<_>>>()?;
    allocator.get().call(allocator.py(), |core| call(core?, &ranges))
}

#[pymethods]
impl Allocator {
    /// Flush many ranges at once. Each is an Allocation, a Buffer, or (either, offset, size).
    fn flush(this: &Bound<'_, Self>, ranges: &Bound<'_, PyAny>) -> PyResult<()> {
        flush_or_invalidate_all(this, vma_core::Allocator::flush, ranges)
    }

    /// Invalidate many ranges at once, given as for `flush`.
    fn invalidate(this: &Bound<'_, Self>, ranges: &Bound<'_, PyAny>) -> PyResult<()> {
        flush_or_invalidate_all(this, vma_core::Allocator::invalidate, ranges)
    }
}
