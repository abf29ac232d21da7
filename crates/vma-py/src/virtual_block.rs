//! `pyvma.VirtualBlock` and its allocations.

use parking_lot::Mutex;
use pyo3::prelude::*;
use vma_core::{VirtualBlockOptions, VirtualId};

use crate::convert::{self, Int, U64};
use crate::errors::{StateError, exception};
use crate::interrupts::Interrupts;
use crate::lifetime::{context_manager, traverse_fields, uncopyable};
use crate::registry::{Attribute, Registry};
use crate::values;

/// Sub-allocates a range of offsets with no Vulkan: part of a buffer, a file, or anything else.
///
/// `algorithm` is "tlsf", "linear" or "buddy". `debug_margin` leaves bytes free after each allocation.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct VirtualBlock {
    /// Whoever holds this lock does not need the GIL to release it.
    core: Mutex<vma_core::VirtualBlock>,
    pub allocations: Registry<VirtualId, VirtualAllocation>,
}

impl VirtualBlock {
    pub fn quick_call<R>(
        &self,
        call: impl FnOnce(&mut vma_core::VirtualBlock) -> vma_core::Result<R>,
    ) -> PyResult<R> {
        let outcome = call(&mut self.core.lock());
        outcome.map_err(exception)
    }

    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut vma_core::VirtualBlock) -> vma_core::Result<R> + Send,
    ) -> PyResult<R> {
        py.detach(|| call(&mut self.core.lock())).map_err(exception)
    }

    /// Lets go of what Python keeps for those of `ids` that are gone.
    pub fn forget_freed(&self, ids: impl IntoIterator<Item = VirtualId>) {
        let gone = ids.into_iter().filter(|&id| self.core.lock().allocation(id).is_err());
        gone.filter_map(|id| self.allocations.remove(id))
            .for_each(|object| object.get().user_data.set(None));
    }
}

#[pymethods]
impl VirtualBlock {
    #[new]
    #[pyo3(signature = (size, *, algorithm = "tlsf", debug_margin = Int(0)), text_signature = "(size, *, algorithm='tlsf', debug_margin=0)")]
    fn new(size: U64, algorithm: &str, debug_margin: U64) -> PyResult<Self> {
        let options = VirtualBlockOptions::default()
            .algorithm(convert::algorithm(algorithm)?)
            .debug_margin(debug_margin.0);
        let core = vma_core::VirtualBlock::new(size.0, &options).map_err(exception)?;
        Ok(Self { core: Mutex::new(core), allocations: Registry::new() })
    }

    /// Its size.
    #[getter]
    fn size(&self) -> u64 {
        self.core.lock().size()
    }

    /// Whether it has no allocations.
    #[getter]
    fn is_empty(&self) -> bool {
        self.core.lock().is_empty()
    }

    /// Allocate `size` bytes. A TLSF block takes any alignment, the others a power of two.
    ///
    /// `flags` may hold a strategy, or UPPER_ADDRESS in a linear block.
    #[pyo3(signature = (size, alignment = Int(1), *, flags = Int(0), name = None, user_data = None))]
    #[pyo3(text_signature = "($self, size, alignment=1, *, flags=0, name=None, user_data=None)")]
    fn allocate(
        this: &Bound<'_, Self>,
        size: U64,
        alignment: U64,
        flags: convert::Flags,
        name: Option<&str>,
        user_data: Option<Py<PyAny>>,
    ) -> PyResult<Py<VirtualAllocation>> {
        let id = this.get().quick_call(|core| {
            let id = core.allocate(size.0, alignment.0, convert::flags(flags))?.id;
            name.map_or(Ok(()), |_| core.set_name(id, name)).map(|()| id)
        })?;
        let object = VirtualAllocation::of(this, id)
            .inspect(|object| object.get().user_data.set(user_data))?;
        Interrupts::new(this.py(), None).return_or_undo(object, |made| made.get().free())
    }

    /// Extend a TLSF block to `size` bytes in all. Nothing moves.
    fn grow(&self, size: U64) -> PyResult<()> {
        self.quick_call(|core| core.grow(size.0))
    }

    /// Free every allocation, and cancel an open pass.
    fn clear(&self, py: Python<'_>) {
        py.detach(|| self.core.lock().clear());
        self.forget_freed(self.allocations.ids());
    }

    /// Count its allocations and unused ranges.
    fn statistics<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::statistics(py, &self.call(py, |core| Ok(core.statistics()))?)
    }

    /// The state as JSON text, in the form of `Allocator.dump` with one heap.
    #[pyo3(signature = (detailed = true))]
    fn dump(&self, py: Python<'_>, detailed: bool) -> PyResult<String> {
        self.call(py, |core| Ok(core.dump(detailed)))
    }

    /// Check all the bookkeeping against itself; raise CorruptionError if it disagrees.
    fn validate(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |core| core.validate())
    }

    fn __repr__(&self) -> String {
        let total = self.core.lock().statistics();
        format!(
            "<pyvma.VirtualBlock: {} allocations, {} of {} bytes used>",
            total.allocation_count, total.allocation_bytes, total.block_bytes
        )
    }

    fn _repr_html_<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::dump_as_html(py, self.dump(py, true)?)
    }

    fn __clear__(&self) {
        // As in `Shared::clear`.
        let allocations = self.allocations.take_all();
        allocations.values().for_each(|allocation| allocation.get().user_data.set(None));
    }
}

traverse_fields!(VirtualBlock: allocations);
uncopyable!(VirtualBlock);

/// A range of a VirtualBlock. It lasts until `free()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct VirtualAllocation {
    id: VirtualId,
    block: Py<VirtualBlock>,
    user_data: Attribute,
}

impl VirtualAllocation {
    /// The one Python object for an id.
    pub fn of(block: &Bound<'_, VirtualBlock>, id: VirtualId) -> PyResult<Py<Self>> {
        let fresh = Self { id, block: block.clone().unbind(), user_data: Attribute::default() };
        Ok(block.get().allocations.get_or_insert(block.py(), id, Py::new(block.py(), fresh)?))
    }

    fn info(&self) -> PyResult<vma_core::VirtualAllocation> {
        let info = self.block.get().core.lock().allocation(self.id);
        info.map_err(|_| StateError::new_err("this allocation has been freed"))
    }
}

#[pymethods]
impl VirtualAllocation {
    /// Its offset in the block. Defragmentation changes it.
    #[getter]
    fn offset(&self) -> PyResult<u64> {
        Ok(self.info()?.offset)
    }

    /// Its size.
    #[getter]
    fn size(&self) -> PyResult<u64> {
        Ok(self.info()?.size)
    }

    /// Whether it has been freed.
    #[getter]
    fn is_freed(&self) -> bool {
        self.info().is_err()
    }

    /// Its name in dumps.
    #[getter]
    fn name(&self) -> PyResult<Option<String>> {
        self.block.get().quick_call(|core| Ok(core.name(self.id)?.map(str::to_owned)))
    }

    #[setter]
    fn set_name(&self, name: Option<&str>) -> PyResult<()> {
        self.block.get().quick_call(|core| core.set_name(self.id, name))
    }

    /// Any object of the caller's, kept until the allocation is freed.
    #[getter]
    fn user_data(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        self.info().map(|_| self.user_data.get(py))
    }

    #[setter]
    fn set_user_data(&self, value: Option<Py<PyAny>>) -> PyResult<()> {
        self.info().map(|_| self.user_data.set(value))
    }

    /// Free it. A second call does nothing.
    fn free(&self) -> PyResult<()> {
        let block = self.block.get();
        block.quick_call(|core| core.allocation(self.id).map_or(Ok(()), |_| core.free(self.id)))?;
        drop(block.allocations.remove(self.id));
        self.user_data.set(None);
        Ok(())
    }

    fn __repr__(&self) -> String {
        let state = self.info().map_or("freed".into(), |info| {
            format!("{} bytes at offset {}", info.size, info.offset)
        });
        format!("<pyvma.VirtualAllocation {state}>")
    }

    fn __clear__(&self) {
        self.user_data.set(None);
    }
}

traverse_fields!(VirtualAllocation: user_data, block);
context_manager!(VirtualAllocation, enter: Self::info, exit: |this, _| this.free());
