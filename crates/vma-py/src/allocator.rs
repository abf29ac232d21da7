//! `pyvma.Allocator`.

use std::ops::Deref;
use std::path::PathBuf;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use vma_core::ash::vk;
use vma_core::{AllocationOptions, AllocatorOptions, Import, PoolOptions, Requirements};

use crate::access::synchronise_all;
use crate::allocation::Allocation;
use crate::convert::{self, Bytes, Extent, Handle, Int, Real, U32, U64, plain};
use crate::device::Device;
use crate::images::Request;
use crate::interpreter::call_python;
use crate::interrupts::Watch;
use crate::lifetime::{context_manager, holds};
use crate::options::{Description, Options, advise_on_data};
use crate::pool::Pool;
use crate::recording::Recording;
use crate::resources::{Buffer, Image, Resource};
use crate::shared::Shared;
use crate::values;

/// Allocates the memory of one device. Any thread may use it.
///
/// With `policy="memory"` blocks start small and grow in proportion; "fewest_calls" starts large and
/// doubles. With a `preferred_block_size` they double from an eighth of that up to it. Empty blocks
/// are kept while they are in demand, or else `keep_empty_blocks` of them in each pool.
///
/// `heap_size_limits` maps heap indexes to bytes. An allocation can become lost only when last
/// touched more than `frames_in_use` frames ago, and one that is retired is kept as long.
///
/// For debugging, `debug_margin` leaves bytes free after each allocation and guards them with a pattern,
/// unless `detect_corruption` is False. `debug_fill` overwrites memory when it is allocated and freed.
/// `on_allocate` and `on_free` get (memory_type, memory, size) for each VkDeviceMemory, afterwards.
/// They may use the allocator. What they raise goes to `sys.unraisablehook`.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Allocator(Shared);

impl Deref for Allocator {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

pub fn callback(name: &str, function: Option<Bound<'_, PyAny>>) -> PyResult<Option<Py<PyAny>>> {
    match function {
        Some(function) if !function.is_callable() => {
            Err(PyTypeError::new_err(format!("{name} must be callable")))
        }
        function => Ok(function.map(Bound::unbind)),
    }
}

impl Allocator {
    pub fn check_owns(this: &Bound<'_, Self>, owner: &Py<Self>, what: &str) -> PyResult<()> {
        match this.is(owner) {
            true => Ok(()),
            false => {
                Err(PyValueError::new_err(format!("this {what} belongs to another allocator")))
            }
        }
    }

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
        let mut watch = Watch::new(this.py(), this.get());
        let made = watch.call(|core, _| allocate(core, &options.core()))?;
        watch.hand_over(Self::wrap(this, &made, options)?, |made| made.get().free(this.py()))
    }
}

#[pymethods]
#[allow(clippy::too_many_arguments)]
impl Allocator {
    #[new]
    #[pyo3(signature = (device, *, policy = "memory", preferred_block_size = None, heap_size_limits = None, keep_empty_blocks = None, frames_in_use = Int(0), debug_margin = Int(0), detect_corruption = None, debug_fill = false, on_allocate = None, on_free = None))]
    #[pyo3(
        text_signature = "(device, *, policy='memory', preferred_block_size=None, heap_size_limits=None, keep_empty_blocks=None, frames_in_use=0, debug_margin=0, detect_corruption=None, debug_fill=False, on_allocate=None, on_free=None)"
    )]
    fn new(
        device: Bound<'_, Device>,
        policy: &str,
        preferred_block_size: Option<U64>,
        heap_size_limits: Option<Bound<'_, PyAny>>,
        keep_empty_blocks: Option<Int<usize>>,
        frames_in_use: U64,
        debug_margin: U64,
        detect_corruption: Option<bool>,
        debug_fill: bool,
        on_allocate: Option<Bound<'_, PyAny>>,
        on_free: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let limits: Vec<(U32, Extent)> =
            call_python(device.py(), "pyvma._interop", "heap_limits", (heap_size_limits,))?
                .extract()?;
        let mut options = AllocatorOptions::default()
            .heap_size_limits(
                limits
                    .into_iter()
                    .map(|(heap, limit)| (heap.0, limit.0.unwrap_or(u64::MAX)))
                    .collect(),
            )
            .policy(convert::policy(policy)?)
            .frames_in_use(frames_in_use.0)
            .debug_margin(debug_margin.0)
            .debug_fill(debug_fill);
        if let Some(Int(count)) = keep_empty_blocks {
            options = options.keep_empty_blocks(count);
        }
        options.preferred_block_size = plain(preferred_block_size);
        options.detect_corruption = detect_corruption;
        let (on_allocate, on_free) =
            (callback("on_allocate", on_allocate)?, callback("on_free", on_free)?);
        let shared = Shared::new(device.unbind(), options)?;
        shared.on_allocate.set(on_allocate);
        shared.on_free.set(on_free);
        Ok(Self(shared))
    }

    /// Its device.
    #[getter(device)]
    fn get_device(&self) -> &Py<Device> {
        &self.0.device
    }

    /// The current frame, by which allocations age. Setting it also collects what is retired and due,
    /// refreshes the budgets, and releases the empty blocks that have gone unused or that the budget has no room for.
    #[getter]
    fn frame_index(&self) -> PyResult<u64> {
        Ok(self.core()?.frame_index())
    }

    #[setter]
    fn set_frame_index(&self, py: Python<'_>, frame: U64) -> PyResult<()> {
        self.call(py, |core| {
            core.set_frame_index(frame.0);
            Ok(())
        })
    }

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
        let (py, mut watch) = (this.py(), Watch::new(this.py(), this.get()));
        let pages = watch
            .call(|core, stop| core.allocate_pages_until(count.0, &needs, &options.core(), stop))?
            .unwrap_or_default();
        let objects = pages.iter().take_while(|_| !watch.is_interrupted());
        let objects = objects.map(|page| Self::wrap(this, page, &options));
        let objects = PyList::new(py, objects.collect::<PyResult<Vec<_>>>()?)?;
        watch.hand_over(objects.unbind(), |_| {
            let freed = this.get().call(py, |core| {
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
        let mut watch = Watch::new(this.py(), this.get());
        let loan = this.get().lend(bytes);
        let allocation = watch.call(|core, _| {
            let allocation = core.allocate(&needs, &options.core())?;
            core.keep_with_memory(allocation.id, loan).map(|()| allocation)
        })?;
        watch.hand_over(Self::wrap(this, &allocation, &options)?, |made| made.get().free(this.py()))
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
        let (py, data) = (this.py(), data.map(Bytes::readable).transpose()?);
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
                Description::of_buffer(&pyo3::types::PyInt::new(py, data.as_slice().len()), usage)?
            }
            (None, None) => return Err(PyTypeError::new_err("give a size, data or a create-info")),
        };
        let options = Options::parse_with(this, options, |name, value| {
            description.take_buffer_keyword(name, value)
        })?;
        let mut watch = Watch::new(py, this.get());
        let buffer = watch.call(|core, _| match data.as_ref().map(Bytes::as_slice) {
            None => core.create_buffer(&description.info, &options.core()),
            Some(data) => core.create_buffer_with_data(&description.info, &options.core(), data),
        })?;
        let allocation = Self::wrap(this, &buffer.allocation, &options)?;
        let object = Py::new(
            py,
            Buffer(Resource::owner(buffer.id, allocation.clone_ref(py)), description.info.size),
        )?;
        allocation.get().resource.set(Some(object.clone_ref(py).into_any()));
        watch.hand_over(object, |made| made.get().0.destroy(py))
    }

    /// Create an image, allocate its memory and bind the two: all of that or nothing.
    ///
    /// Give an extent, a Format and a usage, and perhaps `image_type`, `mip_levels`,
    /// `array_layers`, `samples`, `tiling`, `initial_layout`, `create_flags` and `queue_families`; or
    /// else a VkImageCreateInfo from cffi or ctypes. The other keywords are `AllocationOptions`.
    ///
    /// `data` is written to mip level 0 of every layer, as by `Image.write`. It adds TRANSFER_DST usage.
    #[pyo3(signature = (extent, format = None, usage = None, *, data = None, **options))]
    fn create_image(
        this: &Bound<'_, Self>,
        extent: &Bound<'_, PyAny>,
        format: Option<convert::Format>,
        usage: Option<convert::ImageUsage>,
        data: Option<&Bound<'_, PyAny>>,
        options: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Py<Image>> {
        let py = this.py();
        let mut description = Description::of_image(extent, format, usage).map_err(|error| {
            let advice = "the extent comes first, not pixels: \
                          create_image((width, height), format, usage, data=...)";
            advise_on_data(error, extent, 3, advice)
        })?;
        let options = Options::parse_with(this, options, |name, value| {
            description.take_image_keyword(name, value)
        })?;
        let info = &description.info;
        let data = data.map(|data| Request::first_level(info).pixels(info, data)).transpose()?;
        let mut watch = Watch::new(py, this.get());
        let image = watch.call(|core, _| match data.as_ref().map(Bytes::as_slice) {
            None => core.create_image(info, &options.core()),
            Some(data) => core.create_image_with_data(info, &options.core(), data),
        })?;
        let allocation = Self::wrap(this, &image.allocation, &options)?;
        let object = Py::new(py, Image(Resource::owner(image.id, allocation.clone_ref(py))))?;
        allocation.get().resource.set(Some(object.clone_ref(py).into_any()));
        watch.hand_over(object, |made| made.get().0.destroy(py))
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
            (None, None) => this.get().call(py, |core| core.find_memory_type(&options.core())),
            (Some(usage), None) => {
                let info = Description::typical_buffer(usage)?;
                this.get().call(py, |core| core.find_memory_type_for_buffer(&info, &options.core()))
            }
            (None, Some(usage)) => {
                let info = Description::typical_image(usage)?;
                this.get().call(py, |core| core.find_memory_type_for_image(&info, &options.core()))
            }
            _ => Err(PyValueError::new_err("give buffer_usage or image_usage, not both")),
        }
    }

    /// Create a custom pool, and allocate its `min_blocks`.
    ///
    /// `algorithm` is "tlsf", "linear" or "buddy". Without a `block_size`, blocks are sized as in the
    /// default pools. A ring buffer or a double stack needs `max_blocks=1`.
    #[pyo3(signature = (memory_type, *, algorithm = "tlsf", block_size = None, min_blocks = Int(0), max_blocks = None, name = None, min_alignment = Int(1), priority = Real(0.5), ignore_granularity = false, frames_in_use = None, export = Int(0), next = None))]
    #[pyo3(
        text_signature = "($self, memory_type, *, algorithm='tlsf', block_size=None, min_blocks=0, max_blocks=None, name=None, min_alignment=1, priority=0.5, ignore_granularity=False, frames_in_use=None, export=0, next=None)"
    )]
    fn create_pool(
        this: &Bound<'_, Self>,
        memory_type: U32,
        algorithm: &str,
        block_size: Option<U64>,
        min_blocks: Int<usize>,
        max_blocks: Option<Int<usize>>,
        name: Option<String>,
        min_alignment: U64,
        priority: Real,
        ignore_granularity: bool,
        frames_in_use: Option<U64>,
        export: convert::HandleTypes,
        next: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Py<Pool>> {
        let mut options = PoolOptions::new(memory_type.0)
            .algorithm(convert::algorithm(algorithm)?)
            .min_blocks(min_blocks.0)
            .min_alignment(min_alignment.0)
            .priority(priority.0 as f32)
            .ignore_granularity(ignore_granularity)
            .export(vk::ExternalMemoryHandleTypeFlags::from_raw(export.0));
        (options.block_size, options.max_blocks) = (plain(block_size), plain(max_blocks));
        (options.name, options.frames_in_use) = (name, plain(frames_in_use));
        let py = this.py();
        let next = next
            .map(|chain| call_python(py, "pyvma._interop", "lasting_chain", (chain,)))
            .transpose()?;
        // SAFETY: the pool object keeps the chain, and the allocator keeps that until it is closed.
        let options = unsafe { options.next(convert::chain(next.as_ref())?) };
        let mut watch = Watch::new(py, this.get());
        let id = watch.call(|core, _| core.create_pool(options))?;
        let pool = Py::new(
            py,
            Pool { id, allocator: this.clone().unbind(), next: next.map(Bound::unbind) },
        )?;
        watch.hand_over(this.get().pools.adopt(py, id, pool), |made| made.get().close(py))
    }

    /// Flush many ranges at once. Each is an Allocation, a Buffer, or (either, offset, size).
    fn flush(this: &Bound<'_, Self>, ranges: &Bound<'_, PyAny>) -> PyResult<()> {
        synchronise_all(this, vma_core::Allocator::flush, ranges)
    }

    /// Invalidate many ranges at once, given as for `flush`.
    fn invalidate(this: &Bound<'_, Self>, ranges: &Bound<'_, PyAny>) -> PyResult<()> {
        synchronise_all(this, vma_core::Allocator::invalidate, ranges)
    }

    /// Unmap persistently mapped device-local memory, until as many calls of `resume_mappings`.
    ///
    /// While a view of such memory lives it raises BufferError.
    fn suspend_mappings(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, vma_core::Allocator::suspend_mappings)
    }

    /// Undo one `suspend_mappings`. Mapped addresses may have changed.
    fn resume_mappings(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, vma_core::Allocator::resume_mappings)
    }

    /// A context manager that suspends mappings and then resumes them.
    fn mappings_suspended<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        call_python(this.py(), "pyvma._suspension", "suspended", (this,))
    }

    /// A context manager that writes a workload for `pyvma replay`: the allocations that are live,
    /// then each allocation, free and new frame. Leaving raises OSError if writing failed.
    fn recording(&self, py: Python<'_>, path: PathBuf) -> PyResult<Recording> {
        Recording::start(py, &self.core()?, path)
    }

    /// Count blocks, allocations and unused ranges: in total, by heap and by memory type.
    ///
    /// This walks every allocation; for each frame, `budgets` is the cheap one.
    fn statistics<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::allocator_statistics(py, &self.call(py, |core| Ok(core.statistics()))?)
    }

    /// Each heap's use and budget.
    fn budgets<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        self.call(py, |core| Ok(core.budgets()))?
            .iter()
            .map(|budget| values::budget(py, budget))
            .collect()
    }

    /// The state as JSON text in VMA 3's format. `detailed` includes every block and allocation.
    #[pyo3(signature = (detailed = true))]
    fn dump(&self, py: Python<'_>, detailed: bool) -> PyResult<String> {
        self.call(py, |core| Ok(core.dump(detailed)))
    }

    /// Release every empty block beyond the pools' `min_blocks`, and return the bytes released.
    fn trim(&self, py: Python<'_>) -> PyResult<u64> {
        self.call(py, |core| Ok(core.trim()))
    }

    /// Check all the bookkeeping against itself; raise CorruptionError if it disagrees.
    fn validate(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, vma_core::Allocator::validate)
    }

    /// Raise CorruptionError if an allocation has overrun its margin. Needs a `debug_margin`.
    fn check_corruption(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, vma_core::Allocator::check_corruption)
    }

    /// Free everything, and name what was left in a ResourceWarning.
    ///
    /// If anything retired is still held, it first waits for the device's queue.
    /// A second call does nothing. While a view lives it raises BufferError.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.0.close(py)
    }

    fn __repr__(&self) -> String {
        let state =
            self.look(|core| Ok(core.statistics().total)).map_or("closed".into(), |total| {
                format!(
                    "{} allocations, {} of {} bytes used",
                    total.allocation_count, total.allocation_bytes, total.block_bytes
                )
            });
        format!("<pyvma.Allocator on {:?}: {state}>", self.0.device.get().name())
    }

    fn _repr_html_<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.try_core().map(|_| values::picture(py, self.dump(py, true)?)).transpose()
    }

    fn __clear__(&self) {
        self.clear();
    }
}

holds!(Allocator: 0);
context_manager!(Allocator, enter: |this| this.core(), exit: Self::close);
