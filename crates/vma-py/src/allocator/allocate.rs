//! The methods of `pyvma.Allocator` that make allocations, buffers and images.

use super::Allocator;
use crate::allocation::Allocation;
use crate::convert::{self, Bytes, Handle, Int, U64};
use crate::options::{Description, Options, advise_on_data};
use crate::resources::pixels::initial_levels;
use crate::resources::{Buffer, Image, Resource};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use vma_core::{AllocationOptions, Import, Requirements};

impl Allocator {
    fn wrap(
        this: &Bound<'_, Self>,
        allocation: &vma_core::Allocation,
        options: &Options,
    ) -> PyResult<Py<Allocation>> {
        let object = Allocation::of(this, allocation.id)?;
        object
            .get()
            .user_data
            .set(options.user_data.as_ref().map(|data| data.clone_ref(this.py())));
        if let Some(name) = &options.name {
            *object.get().last_name.lock() = Some(name.to_string());
        }
        Ok(object)
    }

    fn allocate_with(
        this: &Bound<'_, Self>,
        options: &Options,
        allocate: impl FnOnce(
            &vma_core::Allocator,
            &AllocationOptions,
        ) -> vma_core::Result<vma_core::Allocation>
        + Send,
    ) -> PyResult<Py<Allocation>> {
        let (made, interrupts) =
            this.get().interruptible_call(this.py(), |core, _| allocate(core?, &options.core()))?;
        interrupts
            .return_or_undo(Self::wrap(this, &made, options)?, |made| made.get().free(this.py()))
    }
}

#[pymethods]
impl Allocator {
    /// Allocate memory with nothing bound to it. `kind` says what will be: by default UNKNOWN.
    ///
    /// The other keywords are `AllocationOptions`.
    #[pyo3(signature = (size, alignment = Int(1), *, kind = Int(1), **options), text_signature = "($self, size, alignment=1, *, kind=..., **options)")]
    fn allocate(
        this: &Bound<'_, Self>,
        size: U64,
        alignment: U64,
        kind: convert::Kind,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Allocation>> {
        let needs = Requirements::new(size.0, alignment.0).kind(convert::resource_kind(kind)?);
        Self::allocate_with(this, &Options::parse(this, options)?, |core, options| {
            core.allocate(&needs, options)
        })
    }

    /// Make `count` like allocations, as for sparse binding: all of them or none.
    #[pyo3(signature = (count, size, alignment = Int(1), *, kind = Int(1), **options), text_signature = "($self, count, size, alignment=1, *, kind=..., **options)")]
    fn allocate_pages(
        this: &Bound<'_, Self>,
        count: Int<usize>,
        size: U64,
        alignment: U64,
        kind: convert::Kind,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<PyList>> {
        let needs = Requirements::new(size.0, alignment.0).kind(convert::resource_kind(kind)?);
        let options = Options::parse(this, options)?;
        let py = this.py();
        let (pages, mut interrupts) = this.get().interruptible_call(py, |core, stop| {
            core?.allocate_pages_until(count.0, &needs, &options.core(), stop)
        })?;
        let pages = pages.unwrap_or_default();
        let objects = pages.iter().take_while(|_| !interrupts.is_interrupted());
        let objects = objects.map(|page| Self::wrap(this, page, &options));
        let objects = PyList::new(py, objects.collect::<PyResult<Vec<_>>>()?)?;
        interrupts.return_or_undo(objects.unbind(), |_| {
            let freed = this.get().call(py, |core| {
                let core = core?;
                pages.iter().rev().map(|page| core.free(page.id)).fold(Ok(()), Result::and)
            });
            pages.iter().for_each(|page| this.get().forget(page.id));
            freed
        })
    }

    /// Allocate memory that suits the caller's VkBuffer. `Allocation.bind_buffer` binds it.
    #[pyo3(signature = (handle, **options))]
    fn allocate_for_buffer(
        this: &Bound<'_, Self>,
        handle: Handle,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Allocation>> {
        // SAFETY: raw handles are the caller's to get right.
        Self::allocate_with(this, &Options::parse(this, options)?, |core, options| unsafe {
            core.allocate_for_buffer(handle.typed(), options)
        })
    }

    /// Allocate memory that suits the caller's VkImage. `Allocation.bind_image` binds it.
    #[pyo3(signature = (handle, **options))]
    fn allocate_for_image(
        this: &Bound<'_, Self>,
        handle: Handle,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Allocation>> {
        // SAFETY: raw handles are the caller's to get right.
        Self::allocate_with(this, &Options::parse(this, options)?, |core, options| unsafe {
            core.allocate_for_image(handle.typed(), options)
        })
    }

    /// Adopt a writable buffer, such as an mmap, as device memory. It is held until it is freed.
    ///
    /// Its address and size must be multiples of `limits.min_imported_host_pointer_alignment`.
    #[pyo3(signature = (memory, **options))]
    fn import_host_memory(
        this: &Bound<'_, Self>,
        memory: &Bound<'_, PyAny>,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Allocation>> {
        let (bytes, mut options) = (Bytes::writable(memory)?, Options::parse(this, options)?);
        options.import(Import::HostPointer(bytes.as_ptr().cast()))?;
        let needs = Requirements::new(bytes.as_ptr().len() as u64, 1);
        let imported = Box::new(this.get().keep(bytes));
        Self::allocate_with(this, &options, |core, options| {
            let allocation = core.allocate(&needs, options)?;
            core.keep_with_memory(allocation.id, imported).map(|()| allocation)
        })
    }

    /// An allocation that is lost from the start: a placeholder in a cache.
    fn create_lost_allocation(this: &Bound<'_, Self>) -> PyResult<Py<Allocation>> {
        Self::allocate_with(this, &Options::default(), |core, _| core.create_lost_allocation())
    }

    /// Create a buffer, allocate its memory and bind the two: all of that or nothing.
    ///
    /// Give a size and a usage, and perhaps `create_flags` and `queue_families`; or else a
    /// VkBufferCreateInfo from cffi or ctypes. The other keywords are `AllocationOptions`.
    ///
    /// `data` is written to its start, and is its size if none is given.
    #[pyo3(signature = (size = None, usage = None, *, data = None, **options))]
    fn create_buffer(
        this: &Bound<'_, Self>,
        size: Option<&Bound<'_, PyAny>>,
        usage: Option<convert::BufferUsage>,
        data: Option<&Bound<'_, PyAny>>,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Buffer>> {
        let (py, data) = (this.py(), data.map(Bytes::source).transpose()?);
        let mut description = match (size, &data) {
            (_, Some(_))
                if usage.is_none()
                    && size.map_or(Ok(true), |size| size.hasattr("__index__"))? =>
            {
                return Err(PyTypeError::new_err(
                    "give a usage: create_buffer(usage=..., data=...)",
                ));
            }
            (Some(size), _) => Description::of_buffer(size, usage).map_err(|error| {
                let advice = "the size comes first, not data: create_buffer(usage=..., data=...)";
                advise_on_data(error, size, 0, advice)
            })?,
            (None, Some(data)) => {
                Description::of_buffer(&pyo3::types::PyInt::new(py, data.strided().size()), usage)?
            }
            (None, None) => return Err(PyTypeError::new_err("give a size, data or a create-info")),
        };
        let options = Options::parse_with(this, options, |name, value| {
            description.take_buffer_keyword(name, value)
        })?;
        let (buffer, interrupts) = this.get().interruptible_call(py, |core, _| {
            match data.as_ref().map(Bytes::strided) {
                None => core?.create_buffer(&description.info, &options.core()),
                Some(data) => {
                    core?.create_buffer_with_strided(&description.info, &options.core(), data)
                }
            }
        })?;
        let allocation = Self::wrap(this, &buffer.allocation, &options)?;
        let object = Py::new(py, Buffer(Resource::owner(buffer.id, allocation.clone_ref(py))))?;
        allocation.get().resource.set(Some(object.clone_ref(py).into_any()));
        interrupts.return_or_undo(object, |made| made.get().0.destroy(py))
    }

    /// Create an image, allocate its memory and bind the two: all of that or nothing.
    ///
    /// Give an extent, a Format and a usage, and perhaps `image_type`, `mip_levels`,
    /// `array_layers`, `samples`, `tiling`, `initial_layout`, `create_flags` and `queue_families`; or
    /// else a VkImageCreateInfo from cffi or ctypes. The other keywords are `AllocationOptions`.
    ///
    /// `data` is written to mip level 0 of every layer, as by `Image.write`. It adds TRANSFER_DST usage.
    /// A list has the data of each level. With `mipmaps` the other levels are generated, which adds
    /// TRANSFER_SRC too. `mip_levels` is then the list's length, or all there can be, unless given.
    #[pyo3(signature = (extent, format = None, usage = None, *, data = None, mipmaps = false, **options))]
    fn create_image(
        this: &Bound<'_, Self>,
        extent: &Bound<'_, PyAny>,
        format: Option<convert::Format>,
        usage: Option<convert::ImageUsage>,
        data: Option<&Bound<'_, PyAny>>,
        mipmaps: bool,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Image>> {
        let py = this.py();
        let mut description = Description::of_image(extent, format, usage).map_err(|error| {
            let advice = "the extent comes first, not pixels: \
                          create_image((width, height), format, usage, data=...)";
            advise_on_data(error, extent, 3, advice)
        })?;
        let mut has_level_count = description.is_raw;
        let options = Options::parse_with(this, options, |name, value| {
            has_level_count |= name == "mip_levels";
            description.take_image_keyword(name, value)
        })?;
        let info = &mut description.info;
        let levels = initial_levels(info, has_level_count, data, mipmaps)?;
        let levels = Vec::from_iter(levels.iter().map(Bytes::strided));
        let (image, interrupts) =
            this.get().interruptible_call(py, |core, _| match levels.is_empty() {
                true => core?.create_image(info, &options.core()),
                false => core?.create_image_with_strided(info, &options.core(), &levels, mipmaps),
            })?;
        let allocation = Self::wrap(this, &image.allocation, &options)?;
        let object = Py::new(py, Image(Resource::owner(image.id, allocation.clone_ref(py))))?;
        allocation.get().resource.set(Some(object.clone_ref(py).into_any()));
        interrupts.return_or_undo(object, |made| made.get().0.destroy(py))
    }

    /// The memory type that these options would try first: for a buffer, an image or bare memory.
    ///
    /// A usage stands for a typical resource; give a create-info in its place to be exact.
    #[pyo3(signature = (*, buffer_usage = None, image_usage = None, **options))]
    fn find_memory_type(
        this: &Bound<'_, Self>,
        buffer_usage: Option<&Bound<'_, PyAny>>,
        image_usage: Option<&Bound<'_, PyAny>>,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<u32> {
        let (py, options) = (this.py(), Options::parse(this, options)?);
        // As in VMA, a usage of 0 says that there is no resource.
        let given = |usage: &&Bound<'_, PyAny>| !usage.extract::<u64>().is_ok_and(|bits| bits == 0);
        match (buffer_usage.filter(given), image_usage.filter(given)) {
            (None, None) => this.get().call(py, |core| core?.find_memory_type(&options.core())),
            (Some(usage), None) => {
                let info = Description::typical_buffer(usage)?;
                this.get()
                    .call(py, |core| core?.find_memory_type_for_buffer(&info, &options.core()))
            }
            (None, Some(usage)) => {
                let info = Description::typical_image(usage)?;
                this.get().call(py, |core| core?.find_memory_type_for_image(&info, &options.core()))
            }
            _ => Err(PyValueError::new_err("give buffer_usage or image_usage, not both")),
        }
    }
}
