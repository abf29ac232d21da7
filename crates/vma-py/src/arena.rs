//! `pyvma.Arena` and `pyvma.Slice`.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vma_core::ash::vk::{self, Handle as _};
use vma_core::{ArenaInfo, BufferInfo, Error, Strided};

use crate::allocator::Allocator;
use crate::convert::{BufferUsage, Bytes, Int, U64};
use crate::errors::exception;
use crate::interrupts::Interrupts;
use crate::lifetime::{context_manager, traverse_fields};
use crate::options::{Description, Options, advise_on_data};
use crate::values;

/// Hands out Slices of a few large buffers, which it adds and releases as needed.
///
/// It lasts until `close()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Arena {
    core: vma_core::Arena,
    allocator: Py<Allocator>,
    user_data: Option<Py<PyAny>>,
}

#[pymethods]
impl Allocator {
    /// Create an Arena whose buffers have this usage. The other keywords are `create_buffer`'s.
    ///
    /// With `per_frame` its slices need no freeing: each ends when its frame is due. It is then in
    /// mapped memory, device-local where that is to be had. With `binding_range`, that many bytes
    /// from each slice's offset lie inside its buffer, as a dynamic descriptor needs.
    #[pyo3(signature = (usage, *, per_frame = false, binding_range = None, **options))]
    fn create_arena(
        this: &Bound<'_, Self>,
        usage: BufferUsage,
        per_frame: bool,
        binding_range: Option<U64>,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Arena>> {
        let mut buffer = Description { info: BufferInfo::default(), is_raw: false };
        let mut options = Options::parse_with(this, options, |name, value| {
            buffer.take_buffer_keyword(name, value)
        })?;
        let info = ArenaInfo::default()
            .usage(vk::BufferUsageFlags2KHR::from_raw(usage.0))
            .flags(buffer.info.flags)
            .queue_families(buffer.info.queue_families)
            .per_frame(per_frame)
            .binding_range(binding_range.map_or(0, |range| range.0));
        let py = this.py();
        let (core, interrupts) = this
            .get()
            .interruptible_call(py, |core, _| core?.create_arena(&info, &options.core()))?;
        let (allocator, user_data) = (this.clone().unbind(), options.user_data.take());
        let arena = Py::new(py, Arena { core, allocator, user_data })?;
        interrupts.return_or_undo(arena, |made| made.get().close(py))
    }
}

impl Arena {
    /// For a call that takes only the arena's own lock, which is never held across the driver.
    fn ask<R>(&self, ask: impl FnOnce(&vma_core::Arena) -> Result<R, Error>) -> PyResult<R> {
        self.allocator.get().check_open()?;
        ask(&self.core).map_err(exception)
    }
}

#[pymethods]
impl Arena {
    /// A Slice whose offset suits the arena's usage on this device, and is a multiple of `alignment`
    /// too, which need be no power of two. `data` is written to its start, and is its size if none is given.
    #[pyo3(signature = (size = None, *, data = None, alignment = Int(1)), text_signature = "($self, size=None, *, data=None, alignment=1)")]
    fn allocate(
        this: &Bound<'_, Self>,
        size: Option<&Bound<'_, PyAny>>,
        data: Option<&Bound<'_, PyAny>>,
        alignment: U64,
    ) -> PyResult<Py<Slice>> {
        let (py, arena, data) = (this.py(), this.get(), data.map(Bytes::source).transpose()?);
        let data = data.as_ref().map(Bytes::strided);
        let size = match (size, data) {
            (Some(size), _) => size.extract::<U64>().map(|size| size.0).map_err(|error| {
                advise_on_data(error, size, 0, "the size comes first, not data: allocate(data=...)")
            })?,
            (None, Some(data)) => data.size(),
            (None, None) => return Err(PyTypeError::new_err("give a size or data")),
        };
        let (allocator, data) = (arena.allocator.get(), data.unwrap_or(Strided::of(&[])));
        let begun = allocator
            .quick_call(|core| Ok(arena.core.try_allocate(core, size, alignment.0, data)))?;
        let (core, interrupts) = match begun {
            Some((slice, true)) => (slice, Interrupts::new(py, None)),
            _ => allocator.interruptible_call(py, |core, _| {
                core.and_then(|_| match begun {
                    Some((slice, _)) => arena.core.initialize(slice, data),
                    None => arena.core.allocate_with_strided(size, alignment.0, data),
                })
            })?,
        };
        let slice = Py::new(py, Slice { core, arena: this.clone().unbind() })?;
        interrupts.return_or_undo(slice, |made| match arena.core.check_freeable(core) {
            Ok(()) => made.get().free(py),
            Err(_) => Ok(()),
        })
    }

    /// The name that it was made with.
    #[getter]
    fn name(&self) -> PyResult<Option<String>> {
        Ok(self.ask(vma_core::Arena::statistics)?.name)
    }

    /// The object that it was made with.
    #[getter]
    fn user_data(&self) -> PyResult<Option<&Py<PyAny>>> {
        self.name().map(|_| self.user_data.as_ref())
    }

    /// Count its buffers and slices.
    fn statistics<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::arena_statistics(py, &self.ask(vma_core::Arena::statistics)?)
    }

    /// End every slice and destroy the buffers, but for what a batch or a retirement still holds.
    ///
    /// A second call does nothing. While frames are in flight, `allocator.retire(arena.close)`.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.allocator.get().call(py, |_| self.core.close())
    }

    fn __repr__(&self) -> String {
        let state = self.ask(vma_core::Arena::statistics).map_or("closed".into(), |it| {
            let name = it.name.map_or(String::new(), |name| format!("{name:?}: "));
            let (count, used, all) = (it.slice_count, it.slice_bytes, it.buffer_bytes);
            format!("{name}{count} slices, {used} of {all} bytes used")
        });
        format!("<pyvma.Arena {state}>")
    }
}

traverse_fields!(Arena: allocator, user_data);
context_manager!(Arena, enter: |this| this.name(), exit: Self::close);

/// A range of one of an Arena's buffers. It never moves.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Slice {
    core: vma_core::Slice,
    arena: Py<Arena>,
}

impl Slice {
    pub fn allocator(&self) -> &Py<Allocator> {
        &self.arena.get().allocator
    }

    pub fn live(&self) -> PyResult<vma_core::Slice> {
        self.arena.get().ask(|arena| arena.check(self.core)).map(|()| self.core)
    }

    /// For a call that ends it: `None` if it has ended already.
    pub fn to_end_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<Option<vma_core::Slice>> {
        Allocator::check_owns(allocator, self.allocator(), "slice")?;
        if self.live().is_err() {
            return Ok(None);
        }
        self.unless_ended(self.arena.get().core.check_freeable(self.core)).map_err(exception)?;
        Ok(Some(self.core))
    }

    /// That another thread has ended it first is no error.
    pub fn unless_ended(&self, outcome: Result<(), Error>) -> Result<(), Error> {
        match outcome {
            Err(Error::State(_)) if self.arena.get().core.check(self.core).is_err() => Ok(()),
            outcome => outcome,
        }
    }
}

#[pymethods]
impl Slice {
    /// The VkBuffer, which other slices share.
    #[getter]
    fn handle(&self) -> PyResult<u64> {
        Ok(self.live()?.handle().as_raw())
    }

    /// Its offset in that buffer.
    #[getter]
    fn offset(&self) -> PyResult<u64> {
        Ok(self.live()?.offset())
    }

    /// The size that was asked for.
    #[getter]
    fn size(&self) -> PyResult<u64> {
        Ok(self.live()?.size())
    }

    /// A number that names its buffer. Unlike a handle's value, it never repeats within an allocator.
    #[getter]
    fn generation(&self) -> PyResult<u64> {
        Ok(self.live()?.generation())
    }

    /// Its address for shaders; the arena needs SHADER_DEVICE_ADDRESS usage.
    #[getter]
    fn device_address(&self) -> PyResult<u64> {
        self.arena.get().ask(|arena| arena.device_address(self.core))
    }

    /// Give its range back to the arena. A second call does nothing. A per-frame slice cannot be freed.
    fn free(&self, py: Python<'_>) -> PyResult<()> {
        self.allocator()
            .get()
            .call(py, |_| self.unless_ended(self.arena.get().core.free(self.core)))
    }

    fn __repr__(&self) -> String {
        let state = self.live().map_or("ended".into(), |it| {
            format!("{} bytes at offset {} of {:#x}", it.size(), it.offset(), it.handle().as_raw())
        });
        format!("<pyvma.Slice {state}>")
    }
}

traverse_fields!(Slice: arena);
context_manager!(Slice, enter: |this| this.live(), exit: Self::free);
