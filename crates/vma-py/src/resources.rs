//! `pyvma.Buffer` and `pyvma.Image`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3::{PyTraverseError, PyVisit};
use vma_core::ash::vk::{self, Handle as _};
use vma_core::format::FormatInfo;
use vma_core::{Error, Object, ResourceId};

use crate::access::Access;
use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::convert::{Extent, Int, U64};
use crate::errors::StateError;
use crate::interpreter::call_python;
use crate::lifetime::{Traverse, context_manager, holds};
use crate::mapping::Mapping;

/// What buffers and images have in common.
pub struct Resource {
    id: ResourceId,
    /// The allocation that it was made on.
    allocation: Py<Allocation>,
    is_alias: bool,
    /// Whether the program has asked for its handle, and so may have used it.
    has_shown_handle: AtomicBool,
}

/// A resource's handle, allocation and offset in it.
type State = (u64, vma_core::Allocation, u64);

fn state_of(core: &vma_core::Allocator, id: ResourceId) -> Result<State, Error> {
    match core.buffer(id) {
        Ok(buffer) => Ok((buffer.handle.as_raw(), buffer.allocation, buffer.offset)),
        Err(_) => {
            core.image(id).map(|image| (image.handle.as_raw(), image.allocation, image.offset))
        }
    }
}

impl Resource {
    pub fn owner(id: ResourceId, allocation: Py<Allocation>) -> Self {
        Self { id, allocation, is_alias: false, has_shown_handle: false.into() }
    }

    pub fn alias(id: ResourceId, allocation: &Bound<'_, Allocation>) -> Self {
        Self {
            id,
            allocation: allocation.clone().unbind(),
            is_alias: true,
            has_shown_handle: false.into(),
        }
    }

    fn allocator(&self) -> &Py<Allocator> {
        &self.allocation.get().allocator
    }

    pub fn id_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<ResourceId> {
        Allocator::check_owns(allocator, self.allocator(), "buffer or image").map(|()| self.id)
    }

    fn state(&self) -> PyResult<State> {
        let state = self.allocator().get().look(|core| Ok(state_of(core, self.id)))?;
        state.map_err(|_| StateError::new_err("this buffer or image has been destroyed"))
    }

    /// Puts a quick question about it to the core.
    pub fn ask<R: Send>(
        &self,
        question: fn(&vma_core::Allocator, ResourceId) -> Result<R, Error>,
    ) -> PyResult<R> {
        let _ = self.state()?;
        self.allocator().get().look(|core| question(core, self.id))
    }

    pub fn name(&self, py: Python<'_>) -> PyResult<Option<String>> {
        let _ = self.state()?;
        Ok(self.allocation(py).get().info()?.name)
    }

    pub fn set_name(&self, py: Python<'_>, name: Option<&str>) -> PyResult<()> {
        let _ = self.state()?;
        self.allocation(py).get().set_name(name)
    }

    /// Makes a call on it that may be slow.
    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&vma_core::Allocator, ResourceId) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        self.allocator().get().call(py, |core| call(core, self.id))
    }

    pub fn has_shown_handle(&self) -> bool {
        self.has_shown_handle.load(Relaxed)
    }

    fn handle(&self) -> PyResult<u64> {
        self.has_shown_handle.store(true, Relaxed);
        match self.state()? {
            (_, allocation, _) if allocation.memory.is_null() => {
                Err(StateError::new_err("its allocation is lost; destroy it and create it anew"))
            }
            (handle, ..) => Ok(handle),
        }
    }

    /// An alias that was made on a move's destination belongs to the source afterwards.
    pub fn allocation(&self, py: Python<'_>) -> Py<Allocation> {
        let present = self
            .is_alias
            .then(|| self.allocator().get().allocations.get(py, self.state().ok()?.1.id));
        present.flatten().unwrap_or_else(|| self.allocation.clone_ref(py))
    }

    pub fn destroy(&self, py: Python<'_>) -> PyResult<()> {
        self.end(py, |core, _| core.destroy(self.id))
    }

    /// Destroys or retires it, unless it has ended already.
    pub fn end(
        &self,
        py: Python<'_>,
        end: impl FnOnce(&vma_core::Allocator, Object) -> Result<(), Error> + Send,
    ) -> PyResult<()> {
        let allocator = self.allocator().get();
        let outcome = allocator.end(
            py,
            |core| end(core, self.id.into()),
            |core| state_of(core, self.id).is_ok(),
        );
        if self.is_alias {
            outcome
        } else {
            allocator.forget_after(self.allocation.get().id, outcome)
        }
    }

    /// `shape` goes in front of what it says of the memory.
    fn describe(&self, py: Python<'_>, shape: &str) -> String {
        match self.state() {
            Err(_) => "destroyed".into(),
            Ok((handle, ..)) if !self.is_alias => {
                format!("{handle:#x}: {shape}{}", self.allocation.get().describe())
            }
            Ok((handle, _, offset)) => format!(
                "{handle:#x}: {shape}alias at {offset} in {}",
                self.allocation(py).get().describe()
            ),
        }
    }
}

impl Traverse for Resource {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.allocation)
    }
}

/// An argument that may be any of the three.
pub enum Target<'a> {
    Allocation(&'a Allocation),
    Buffer(&'a Buffer),
    Image(&'a Image),
}

impl<'a> Target<'a> {
    pub fn of(object: &'a Bound<'_, PyAny>) -> PyResult<Self> {
        if let Ok(buffer) = object.cast::<Buffer>() {
            Ok(Self::Buffer(buffer.get()))
        } else if let Ok(image) = object.cast::<Image>() {
            Ok(Self::Image(image.get()))
        } else if let Ok(allocation) = object.cast::<Allocation>() {
            Ok(Self::Allocation(allocation.get()))
        } else {
            Err(PyTypeError::new_err(format!(
                "expected a Buffer, an Image or an Allocation, not {}",
                object.get_type().name()?
            )))
        }
    }
}

/// A VkBuffer with its memory. It lasts until `destroy()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Buffer(pub Resource, pub u64);

impl Buffer {
    pub fn access<'a, 'py>(&'a self, py: Python<'py>) -> Access<'a, 'py> {
        Access { allocator: self.0.allocator().bind(py), contents: self.0.id.into(), size: self.1 }
    }
}

#[pymethods]
impl Buffer {
    /// The VkBuffer. Defragmentation changes it.
    #[getter]
    fn handle(&self) -> PyResult<u64> {
        self.0.handle()
    }

    /// Its memory, which may be larger than the buffer.
    #[getter]
    fn allocation(&self, py: Python<'_>) -> Py<Allocation> {
        self.0.allocation(py)
    }

    /// The size that was asked for.
    #[getter]
    fn size(&self) -> PyResult<u64> {
        self.0.state().map(|_| self.1)
    }

    /// Its address for shaders; it needs SHADER_DEVICE_ADDRESS usage. Defragmentation changes it.
    #[getter]
    fn device_address(&self, py: Python<'_>) -> PyResult<u64> {
        self.0.allocator().get().call(py, |core| core.buffer_device_address(self.0.id))
    }

    /// Map the buffer, for use in a `with` statement. It neither flushes nor invalidates.
    ///
    /// With an AUTO usage outside a custom pool, the buffer needs a HOST_ACCESS flag.
    fn map(&self, py: Python<'_>) -> PyResult<Mapping> {
        Mapping::new(self.0.allocator().bind(py), self.0.id.into())
    }

    /// A NumPy array over the mapped buffer, which it pins. By default it has all that fits.
    #[pyo3(signature = (dtype = None, shape = None, offset = Int(0)), text_signature = "($self, dtype='uint8', shape=None, offset=0)")]
    fn as_array<'py>(
        &self,
        py: Python<'py>,
        dtype: Option<Bound<'py, PyAny>>,
        shape: Option<Bound<'py, PyAny>>,
        offset: U64,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.access(py).as_array(dtype, shape, offset)
    }

    /// Copy bytes out: directly if the memory is host-visible, else through the device's queue.
    ///
    /// What the device wrote needs your barrier with HOST_READ access, and a wait.
    #[pyo3(signature = (size = Extent(None), offset = Int(0)), text_signature = "($self, size=None, offset=0)")]
    fn read<'py>(
        &self,
        py: Python<'py>,
        size: Extent,
        offset: U64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        self.access(py).read(size, offset)
    }

    /// As `read`, filling a writable contiguous buffer such as a NumPy array.
    #[pyo3(signature = (target, offset = Int(0)), text_signature = "($self, target, offset=0)")]
    fn read_into(&self, target: &Bound<'_, PyAny>, offset: U64) -> PyResult<()> {
        self.access(target.py()).read_into(target, offset)
    }

    /// Copy any buffer-protocol object in, flushing or staging as the memory needs.
    #[pyo3(signature = (data, offset = Int(0)), text_signature = "($self, data, offset=0)")]
    fn write(&self, data: &Bound<'_, PyAny>, offset: U64) -> PyResult<()> {
        self.access(data.py()).write(data, offset)
    }

    /// Show the device what the host wrote through a mapping. Coherent memory needs none.
    #[pyo3(signature = (offset = Int(0), size = Extent(None)), text_signature = "($self, offset=0, size=None)")]
    fn flush(&self, py: Python<'_>, offset: U64, size: Extent) -> PyResult<()> {
        self.access(py).synchronise(vma_core::Allocator::flush, offset, size)
    }

    /// Show mappings what the device wrote. What the host has not flushed is lost.
    #[pyo3(signature = (offset = Int(0), size = Extent(None)), text_signature = "($self, offset=0, size=None)")]
    fn invalidate(&self, py: Python<'_>, offset: U64, size: Extent) -> PyResult<()> {
        self.access(py).synchronise(vma_core::Allocator::invalidate, offset, size)
    }

    /// Destroy the buffer and, unless it is an alias, free its memory.
    ///
    /// A second call does nothing. While a view lives it raises BufferError.
    fn destroy(&self, py: Python<'_>) -> PyResult<()> {
        self.0.destroy(py)
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        format!("<pyvma.Buffer {}>", self.0.describe(py, ""))
    }
}

holds!(Buffer: 0);
context_manager!(Buffer, enter: |this| this.0.state(), exit: Self::destroy);

/// A VkImage with its memory. It lasts until `destroy()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Image(pub Resource);

#[pymethods]
impl Image {
    /// The VkImage. Defragmentation changes it.
    #[getter]
    fn handle(&self) -> PyResult<u64> {
        self.0.handle()
    }

    /// Its memory.
    #[getter]
    fn allocation(&self, py: Python<'_>) -> Py<Allocation> {
        self.0.allocation(py)
    }

    /// The layout that the whole image is in. It follows what pyvma does; set it when your own commands
    /// change it. While it is None `defragment` leaves the image in place. UNDEFINED lets its contents go.
    #[getter]
    fn layout<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let layout = self.0.allocator().get().look(|core| core.image_layout(self.0.id))?;
        layout
            .map(|layout| {
                call_python(
                    py,
                    "pyvma._enums",
                    "member_or_number",
                    ("ImageLayout", layout.as_raw()),
                )
            })
            .transpose()
    }

    #[setter]
    fn set_layout(&self, layout: Option<crate::convert::Layout>) -> PyResult<()> {
        let layout = layout.map(|layout| vk::ImageLayout::from_raw(layout.0));
        self.0.allocator().get().look(|core| core.set_image_layout(self.0.id, layout))
    }

    /// Destroy the image and, unless it is an alias, free its memory. A second call does nothing.
    fn destroy(&self, py: Python<'_>) -> PyResult<()> {
        self.0.destroy(py)
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let shape = self.info().map(|info| {
            let sides = [info.extent.width, info.extent.height, info.extent.depth];
            let sides =
                sides.iter().take(info.image_type.as_raw() as usize + 1).map(u32::to_string);
            let format = FormatInfo::of(info.format)
                .map_or(format!("format {}", info.format.as_raw()), |format| format.name.into());
            format!("{} {format}, ", Vec::from_iter(sides).join("x"))
        });
        format!("<pyvma.Image {}>", self.0.describe(py, &shape.unwrap_or_default()))
    }
}

holds!(Image: 0);
context_manager!(Image, enter: |this| this.0.state(), exit: Self::destroy);
