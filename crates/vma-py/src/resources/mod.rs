//! `pyvma.Buffer` and `pyvma.Image`.

mod aliases;
mod descriptions;
pub mod pixels;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use vma_core::ash::vk::Handle as _;
use vma_core::format::FormatInfo;
use vma_core::{AllocationId, Error, Object, ResourceId};

use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::convert::{Float, Layout, U64, layout_of};
use crate::errors::StateError;
use crate::lifetime::{Traverse, context_manager, traverse_fields};
use crate::values::member_or_number;

/// What buffers and images have in common.
pub struct Resource {
    pub id: ResourceId,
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

pub fn exists(core: &vma_core::Allocator, object: Object) -> bool {
    match object {
        Object::Allocation(id) => core.allocation_info(id).is_ok(),
        Object::Resource(id) => state_of(core, id).is_ok(),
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

    pub fn allocator(&self) -> &Py<Allocator> {
        &self.allocation.get().allocator
    }

    pub fn id_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<ResourceId> {
        Allocator::check_owns(allocator, self.allocator(), "buffer or image").map(|()| self.id)
    }

    fn state(&self) -> PyResult<State> {
        let state = self.allocator().get().quick_call(|core| Ok(state_of(core, self.id)))?;
        state.map_err(|_| self.allocation.get().ended("this buffer or image has been destroyed"))
    }

    /// Refuses it by name if it has ended. With no name, the core's own error will do.
    pub fn check_named(&self) -> PyResult<()> {
        let has_name = self.allocation.get().last_name.lock().is_some();
        if has_name { self.state().map(drop) } else { Ok(()) }
    }

    /// As `id_in`, for a call that needs it alive.
    pub fn live_id_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<ResourceId> {
        self.id_in(allocator).and_then(|id| self.check_named().map(|()| id))
    }

    /// The allocator's `quick_call`, with its id.
    pub fn quick_call<R: Send>(
        &self,
        work: fn(&vma_core::Allocator, ResourceId) -> Result<R, Error>,
    ) -> PyResult<R> {
        let _ = self.state()?;
        self.allocator().get().quick_call(|core| work(core, self.id))
    }

    /// The allocator's `call`, with its id.
    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&vma_core::Allocator, ResourceId) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        self.check_named()?;
        self.allocator().get().call(py, |core| call(core?, self.id))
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
        self.free_once(py, |core, _| core.destroy(self.id))
    }

    /// Destroys or retires it, unless it has ended already.
    pub fn free_once(
        &self,
        py: Python<'_>,
        end: impl FnOnce(&vma_core::Allocator, Object) -> Result<(), Error> + Send,
    ) -> PyResult<()> {
        let allocator = self.allocator().get();
        let outcome = allocator.free_once(
            py,
            |core| end(core, self.id.into()),
            |core| state_of(core, self.id).is_ok(),
        );
        if self.is_alias {
            outcome
        } else {
            allocator.forget_if_freed(self.allocation.get().id, outcome)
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

/// So that a priority of 0.9 reads back as 0.9.
fn shortest_decimal(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

/// Gives Buffer or Image the methods that are the same for both.
macro_rules! resource_methods {
    ($class:ident) => {
        #[pymethods]
        impl $class {
            /// Its allocation's name, which an alias shares.
            #[getter]
            fn name(&self, py: Python<'_>) -> PyResult<Option<String>> {
                let _ = self.0.state()?;
                Ok(self.0.allocation(py).get().info()?.name)
            }

            #[setter]
            fn set_name(&self, py: Python<'_>, name: Option<&str>) -> PyResult<()> {
                let _ = self.0.state()?;
                self.0.allocation(py).get().set_name(name) }

            /// False keeps it in place against every kind of move. Unless set, it is False for a
            /// concurrent resource and once `device_address` has been read; that stops `compact` alone.
            #[getter]
            fn movable(&self) -> PyResult<bool> {
                self.0.quick_call(|core, id| core.is_movable(id))
            }

            #[setter]
            fn set_movable(&self, py: Python<'_>, movable: bool) -> PyResult<()> {
                let _ = self.0.state()?;
                self.0.call(py, |core, id| core.set_movable(id, movable))
            }

            /// Its claim to video memory in `compact`, from 0 to 1. Unless set, it is 0.75 for
            /// attachments and storage images, and 0.5 for the rest.
            #[getter]
            fn priority(&self) -> PyResult<f64> {
                self.0.quick_call(|core, id| core.priority(id)).map(shortest_decimal)
            }

            #[setter]
            fn set_priority(&self, py: Python<'_>, priority: Float) -> PyResult<()> {
                let _ = self.0.state()?;
                self.0.call(py, |core, id| core.set_priority(id, priority.0 as f32))
            }

            /// A number that changes with each new handle. Drivers reuse the handles' own values.
            #[getter]
            fn generation(&self) -> PyResult<u64> {
                self.0.quick_call(|core, id| core.generation(id))
            }

            /// Mark it as used in this frame, as `Allocation.touch` does.
            fn touch(&self) -> PyResult<bool> {
                let (_, allocation, _) = self.0.state()?;
                self.0.allocator().get().quick_call(|core| core.touch(allocation.id))
            }
        }

        traverse_fields!($class: 0);
        context_manager!($class, enter: |this| this.0.state(), exit: Self::destroy);
    };
}

/// An argument that may be any of the three.
pub enum Target<'a> {
    Allocation(&'a Allocation),
    Buffer(&'a Buffer),
    Image(&'a Image),
}

impl<'a> Target<'a> {
    /// Its id, and that of the allocation that ends with it.
    pub fn ids_in(
        &self,
        allocator: &Bound<'_, Allocator>,
    ) -> PyResult<(Object, Option<AllocationId>)> {
        match self {
            Self::Allocation(allocation) => {
                allocation.id_in(allocator).map(|id| (id.into(), Some(id)))
            }
            Self::Buffer(Buffer(resource)) | Self::Image(Image(resource)) => {
                let owned = (!resource.is_alias).then_some(resource.allocation.get().id);
                resource.id_in(allocator).map(|id| (id.into(), owned))
            }
        }
    }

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
pub struct Buffer(pub Resource);

#[pymethods]
impl Buffer {
    /// The VkBuffer. A move or a resize changes it.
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
        self.0.quick_call(|core, id| core.buffer_size(id))
    }

    /// Its address for shaders; it needs SHADER_DEVICE_ADDRESS usage. A move changes it, so once it
    /// has been read `compact` leaves the buffer alone, until you set `movable`.
    #[getter]
    fn device_address(&self, py: Python<'_>) -> PyResult<u64> {
        self.0.call(py, vma_core::Allocator::buffer_device_address)
    }

    /// Give it another size and a new handle, and keep the contents that fit. It never waits.
    ///
    /// First submit whatever names the old handle. That lasts until the queue's earlier work is done
    /// and, if you count frames, until its frame is due. After an error nothing has changed.
    fn resize(&self, py: Python<'_>, size: U64) -> PyResult<()> {
        let _ = self.0.state()?;
        self.0.call(py, |core, id| core.resize_buffer(id, size.0).map(drop))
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

resource_methods!(Buffer);

/// A VkImage with its memory. It lasts until `destroy()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Image(pub Resource);

#[pymethods]
impl Image {
    /// The VkImage. A move changes it.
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
    /// change it. While it is None the image is not moved. UNDEFINED lets its contents go.
    #[getter]
    fn layout(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        let layout = self.0.quick_call(vma_core::Allocator::image_layout)?;
        layout.map(|layout| member_or_number(py, "ImageLayout", layout.as_raw())).transpose()
    }

    #[setter]
    fn set_layout(&self, layout: Option<Layout>) -> PyResult<()> {
        let layout = layout.map(layout_of);
        self.0.check_named()?;
        self.0.allocator().get().quick_call(|core| core.set_image_layout(self.0.id, layout))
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

resource_methods!(Image);
