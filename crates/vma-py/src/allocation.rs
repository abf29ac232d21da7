//! `pyvma.Allocation`.

use parking_lot::Mutex;
use pyo3::prelude::*;
use vma_core::ash::vk::{self, Handle as _};
use vma_core::{AllocationId, AllocationInfo, Object};

use crate::allocator::Allocator;
use crate::convert::{self, Handle, Int, U64};
use crate::errors::{StateError, warn_of_mistake};
use crate::lifetime::{context_manager, traverse_fields};
use crate::pool::Pool;
use crate::python;
use crate::registry::{Attribute, references};

/// A piece of device memory. It lasts until `free()`, even if nothing refers to it.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Allocation {
    pub id: AllocationId,
    pub allocator: Py<Allocator>,
    pub user_data: Attribute,
    /// The `Buffer` or `Image` that it was made for.
    pub resource: Attribute,
    /// A copy, for the errors that come once the core has forgotten it.
    pub last_name: Mutex<Option<String>>,
}

impl Allocation {
    /// The one Python object for an id.
    pub fn of(allocator: &Bound<'_, Allocator>, id: AllocationId) -> PyResult<Py<Self>> {
        let (user_data, resource, last_name) = Default::default();
        let fresh = Py::new(
            allocator.py(),
            Self { id, allocator: allocator.clone().unbind(), user_data, resource, last_name },
        )?;
        Ok(allocator.get().allocations.get_or_insert(allocator.py(), id, fresh))
    }

    pub fn id_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<AllocationId> {
        Allocator::check_owns(allocator, &self.allocator, "allocation").map(|()| self.id)
    }

    pub fn clear(&self) {
        self.resource.set(None);
        self.user_data.set(None);
    }

    pub fn info(&self) -> PyResult<AllocationInfo> {
        let info = self.allocator.get().quick_call(|core| Ok(core.allocation_info(self.id)))?;
        info.map_err(|_| self.ended("this allocation has been freed"))
    }

    /// The error for it, or for a resource on it, once that has ended.
    pub fn ended(&self, message: &str) -> PyErr {
        let name = self.last_name.lock().clone();
        StateError::new_err(name.map_or(message.into(), |name| format!("{name:?}: {message}")))
    }

    /// As `info`, for what a lost allocation does not have.
    pub fn info_unless_lost(&self) -> PyResult<AllocationInfo> {
        match self.info()? {
            info if info.is_lost => {
                Err(StateError::new_err("this allocation is lost; free it and allocate anew"))
            }
            info => Ok(info),
        }
    }

    /// Frees or retires it, unless it has ended already.
    pub fn free_once(
        &self,
        py: Python<'_>,
        end: impl FnOnce(&vma_core::Allocator, Object) -> vma_core::Result<()> + Send,
    ) -> PyResult<()> {
        let allocator = self.allocator.get();
        let exists = |core: &vma_core::Allocator| core.allocation_info(self.id).is_ok();
        allocator.forget_if_freed(
            self.id,
            allocator.free_once(py, |core| end(core, self.id.into()), exists),
        )
    }

    /// Whether nothing refers to it, or to its resource, but the allocator and each other.
    pub fn is_dropped(this: &Py<Self>) -> bool {
        let of_resource = this.get().resource.references();
        of_resource <= 1 && references(this) == 1 + of_resource
    }

    pub fn describe(&self) -> String {
        let Ok(info) = self.info() else { return "freed".into() };
        let vma_core::Allocation { size, offset, memory_type, .. } = info.allocation;
        let name = info.name.map_or(String::new(), |name| format!("{name:?}, "));
        match (info.is_lost, info.is_dedicated) {
            (true, _) => format!("{name}{size} bytes, lost"),
            (_, true) => format!("{name}{size} bytes, dedicated, type {memory_type}"),
            _ => format!("{name}{size} bytes at offset {offset}, type {memory_type}"),
        }
    }
}

/// Whether a bind's chain names one of a format's several planes.
///
/// # Safety
///
/// The chain must be valid, but may be circular.
unsafe fn names_a_plane(chain: *const vk::BaseInStructure) -> bool {
    use vk::ImageAspectFlags as Aspect;
    let mut link = chain;
    for _ in 0..64 {
        // SAFETY: the caller's promise.
        let Some(header) = (unsafe { link.as_ref() }) else { break };
        if header.s_type == vk::StructureType::BIND_IMAGE_PLANE_MEMORY_INFO {
            // SAFETY: a structure is what its type says.
            let aspect = unsafe { (*link.cast::<vk::BindImagePlaneMemoryInfo>()).plane_aspect };
            return aspect.intersects(Aspect::PLANE_0 | Aspect::PLANE_1 | Aspect::PLANE_2);
        }
        link = header.p_next;
    }
    false
}

#[pymethods]
impl Allocation {
    /// The VkDeviceMemory, usually shared with other allocations. Defragmentation changes it.
    #[getter]
    fn memory(&self) -> PyResult<u64> {
        Ok(self.info_unless_lost()?.allocation.memory.as_raw())
    }

    /// The size of that memory object.
    #[getter]
    fn memory_size(&self) -> PyResult<u64> {
        Ok(self.info_unless_lost()?.memory_size)
    }

    /// The offset in that memory object. Defragmentation changes it.
    #[getter]
    fn offset(&self) -> PyResult<u64> {
        Ok(self.info_unless_lost()?.allocation.offset)
    }

    /// The size in bytes.
    #[getter]
    fn size(&self) -> PyResult<u64> {
        Ok(self.info()?.allocation.size)
    }

    /// The alignment that it keeps wherever it moves.
    #[getter]
    fn alignment(&self) -> PyResult<u64> {
        Ok(self.info()?.alignment)
    }

    /// What it is for, which decides the neighbours that it may share a page with.
    #[getter]
    fn kind<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        python::enums::ResourceKind(py, (self.info()?.kind as u32,))
    }

    /// The index of its memory type.
    #[getter]
    fn memory_type(&self) -> PyResult<u32> {
        Ok(self.info()?.allocation.memory_type)
    }

    /// The properties of that type.
    #[getter]
    fn properties<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        python::enums::MemoryProperty(py, (self.info()?.properties.as_raw(),))
    }

    /// Its custom pool, or None.
    #[getter]
    fn pool(&self, py: Python<'_>) -> PyResult<Option<Py<Pool>>> {
        Ok(self.info()?.pool.and_then(|id| self.allocator.get().pools.get(py, id)))
    }

    /// The Buffer or Image that it was made for, or None.
    #[getter]
    fn resource(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        self.info().map(|_| self.resource.get(py))
    }

    /// Whether it has its memory object to itself.
    #[getter]
    fn is_dedicated(&self) -> PyResult<bool> {
        Ok(self.info()?.is_dedicated)
    }

    /// Whether it has been evicted. Asking does not touch it.
    #[getter]
    fn is_lost(&self) -> PyResult<bool> {
        Ok(self.info()?.is_lost)
    }

    /// Whether it has been freed or retired, by itself or with its resource or allocator.
    #[getter]
    fn is_freed(&self) -> bool {
        !self.allocator.get().is_alive(self.id)
    }

    /// The host address of a MAPPED allocation; otherwise, or while mappings are suspended, None.
    /// Unlike a view it pins nothing, so it ends when the allocation is freed or moved.
    /// After a `resize` it waits for the copy.
    #[getter]
    fn mapped_address(&self, py: Python<'_>) -> PyResult<Option<usize>> {
        if self.info_unless_lost()?.mapped().is_none() {
            return Ok(None);
        }
        self.allocator.get().call(py, |core| {
            Ok(core?.mapped_pointer(self.id)?.map(|pointer| pointer.as_ptr().expose_provenance()))
        })
    }

    /// Its name in errors, leak reports and dumps.
    #[getter]
    fn name(&self) -> PyResult<Option<String>> {
        Ok(self.info()?.name)
    }

    #[setter]
    pub fn set_name(&self, name: Option<&str>) -> PyResult<()> {
        self.allocator.get().quick_call(|core| core.set_name(self.id, name))?;
        *self.last_name.lock() = name.map(String::from);
        Ok(())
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

    /// Bind the caller's VkBuffer at `offset` in this allocation, having checked that it fits.
    #[pyo3(signature = (buffer, offset = Int(0), *, next = None), text_signature = "($self, buffer, offset=0, *, next=None)")]
    fn bind_buffer(
        &self,
        py: Python<'_>,
        buffer: Handle,
        offset: U64,
        next: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let next = convert::chain(next)?.expose_provenance();
        // SAFETY: raw handles and chains are the caller's to get right.
        self.allocator.get().call(py, |core| unsafe {
            core?.bind_buffer(self.id, offset.0, buffer.typed(), next as _)
        })
    }

    /// Bind the caller's VkImage at `offset` in this allocation, having checked that it fits.
    #[pyo3(signature = (image, offset = Int(0), *, next = None), text_signature = "($self, image, offset=0, *, next=None)")]
    fn bind_image(
        &self,
        py: Python<'_>,
        image: Handle,
        offset: U64,
        next: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let next = convert::chain(next)?;
        // SAFETY: chains are the caller's to get right.
        if unsafe { names_a_plane(next.cast()) } {
            warn_of_mistake(
                py,
                "Vulkan wants all planes of a disjoint image bound in one vkBindImageMemory2; call \
                 that yourself, with the memory and offset of each plane's allocation",
            )?;
        }
        let next = next.expose_provenance();
        // SAFETY: raw handles and chains are the caller's to get right.
        self.allocator.get().call(py, |core| unsafe {
            core?.bind_image(self.id, offset.0, image.typed(), next as _)
        })
    }

    /// A new file descriptor for the whole memory object, which the caller must close.
    ///
    /// The importer also needs `memory_size`, `memory_type` and `offset`.
    fn export_fd(&self, py: Python<'_>) -> PyResult<i32> {
        #[cfg(unix)]
        {
            let (fd, interrupts) =
                self.allocator.get().interruptible_call(py, |core, _| core?.export_fd(self.id))?;
            interrupts.finish().map(|()| std::os::fd::IntoRawFd::into_raw_fd(fd))
        }
        #[cfg(not(unix))]
        self.allocator.get().call(py, |core| {
            core.and(Err(vma_core::Error::State(
                "file descriptors can be exported only on Unix".into(),
            )))
        })
    }

    /// As `export_fd`, as a Win32 handle. Vulkan allows one call for each memory object.
    fn export_win32_handle(&self, py: Python<'_>) -> PyResult<usize> {
        self.allocator
            .get()
            .call(py, |core| core?.export_win32_handle(self.id).map(|handle| handle as usize))
    }

    /// Mark it as used in this frame, which nothing else does. False if it is lost.
    fn touch(&self) -> PyResult<bool> {
        self.allocator.get().quick_call(|core| core.touch(self.id))
    }

    /// Free the memory and destroy the buffers and images that pyvma made on it.
    ///
    /// A second call does nothing. While a view lives it raises BufferError.
    pub fn free(&self, py: Python<'_>) -> PyResult<()> {
        self.free_once(py, |core, _| core.free(self.id))
    }

    fn __repr__(&self) -> String {
        format!("<pyvma.Allocation {}>", self.describe())
    }

    fn __clear__(&self) {
        self.clear();
    }
}

traverse_fields!(Allocation: user_data, resource, allocator);
context_manager!(Allocation, enter: Self::info, exit: Self::free);
