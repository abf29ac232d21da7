//! Reading, writing and flushing, for allocations and buffers alike.

use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyInt, PyTuple};
use vma_core::Contents;
use vma_core::ash::vk;

use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::convert::{Bytes, Extent, Int, U64};
use crate::errors::warn_of_mistake;
use crate::interpreter::{call_python, items};
use crate::interrupts::{Stop, Watch, with_partial_result};
use crate::resources::Buffer;

/// Some bytes of device memory.
pub struct Access<'a, 'py> {
    pub allocator: &'a Bound<'py, Allocator>,
    pub contents: Contents,
    pub size: u64,
}

pub type Synchronise = fn(&vma_core::Allocator, &[(Contents, u64, u64)]) -> vma_core::Result<()>;

impl<'py> Access<'_, 'py> {
    /// Runs a read or a write, which says how many bytes it did. An interruption tells the same.
    fn transfer(
        &self,
        work: impl FnOnce(&vma_core::Allocator, Stop) -> vma_core::Result<usize> + Send,
    ) -> PyResult<()> {
        let (py, allocator) = (self.allocator.py(), self.allocator.get());
        if let Contents::Allocation(id) = self.contents
            && let Some(warning) = allocator.look(|core| core.transfer_warning(id))?
        {
            warn_of_mistake(py, &warning)?;
        }
        let mut watch = Watch::new(py, allocator);
        let done = watch.call(work)?;
        watch.end().map_err(|error| with_partial_result(error, &PyInt::new(py, done)))
    }

    pub fn read(&self, size: Extent, Int(offset): U64) -> PyResult<Bound<'py, PyBytes>> {
        let (py, total, contents) = (self.allocator.py(), self.size, self.contents);
        let size = size.0.unwrap_or(total.saturating_sub(offset));
        // Checked here too, before a bytes object of that size is made.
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
        PyBytes::new_with(py, size as usize, |target| {
            self.transfer(|core, stop| core.read_until(contents, offset, target, stop))
        })
    }

    pub fn read_into(&self, target: &Bound<'_, PyAny>, Int(offset): U64) -> PyResult<()> {
        let (bytes, contents) = (Bytes::writable(target)?, self.contents);
        // SAFETY: the export is writable and outlives the call; see `Bytes::as_slice` on races.
        let data = unsafe { bytes.as_ptr().as_mut() };
        self.transfer(|core, stop| core.read_until(contents, offset, data, stop))
    }

    pub fn write(&self, data: &Bound<'_, PyAny>, Int(offset): U64) -> PyResult<()> {
        let (bytes, contents) = (Bytes::readable(data)?, self.contents);
        self.transfer(|core, stop| core.write_until(contents, offset, bytes.as_slice(), stop))
    }

    pub fn synchronise(&self, call: Synchronise, offset: U64, size: Extent) -> PyResult<()> {
        let range = (self.contents, offset.0, size.0.unwrap_or(vk::WHOLE_SIZE));
        self.allocator.get().call(self.allocator.py(), |core| call(core, &[range]))
    }

    pub fn as_array(
        &self,
        dtype: Option<Bound<'py, PyAny>>,
        shape: Option<Bound<'py, PyAny>>,
        offset: U64,
    ) -> PyResult<Bound<'py, PyAny>> {
        let view = crate::mapping::view(self.allocator, self.contents)?;
        call_python(view.py(), "pyvma._arrays", "as_array", (view, dtype, shape, offset.0))
    }
}

/// One entry of a batch: an allocation or a buffer, alone or with an offset and a size.
fn range(
    allocator: &Bound<'_, Allocator>,
    entry: &Bound<'_, PyAny>,
) -> PyResult<(Contents, u64, u64)> {
    let (target, offset, size) = match entry.is_instance_of::<PyTuple>() {
        true => entry.extract::<(Bound<'_, PyAny>, U64, Extent)>()?,
        false => (entry.clone(), Int(0), Extent(None)),
    };
    let contents = match (target.cast::<Allocation>(), target.cast::<Buffer>()) {
        (Ok(allocation), _) => allocation.get().id_in(allocator)?.into(),
        (_, Ok(buffer)) => buffer.get().0.id_in(allocator)?.into(),
        _ => {
            return Err(PyTypeError::new_err(
                "expected an Allocation, a Buffer, or (either, offset, size)",
            ));
        }
    };
    Ok((contents, offset.0, size.0.unwrap_or(vk::WHOLE_SIZE)))
}

pub fn synchronise_all(
    allocator: &Bound<'_, Allocator>,
    call: Synchronise,
    ranges: &Bound<'_, PyAny>,
) -> PyResult<()> {
    let ranges = items(ranges)?
        .iter()
        .map(|entry| range(allocator, &entry))
        .collect::<PyResult<Vec<_>>>()?;
    allocator.get().call(allocator.py(), |core| call(core, &ranges))
}
