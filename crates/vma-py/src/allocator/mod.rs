//! `pyvma.Allocator`.

mod allocate;
mod callables;
mod calls;
mod compaction;
mod recording;
mod retirement;
mod shared;

pub use shared::Kept;

use std::ops::Deref;

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use vma_core::ash::vk;
use vma_core::{AllocatorOptions, PoolOptions};

pub use calls::Core;
use shared::Shared;

use crate::convert::{self, Float, Int, OptionalSize, U32, U64, plain};
use crate::device::Device;
use crate::lifetime::{context_manager, traverse_fields};
use crate::pool::Pool;
use crate::python;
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
        let limits: Vec<(U32, OptionalSize)> =
            python::interop::heap_limits(device.py(), (heap_size_limits,))?.extract()?;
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
        self.frame()
    }

    #[setter]
    fn set_frame_index(&self, py: Python<'_>, frame: U64) -> PyResult<()> {
        self.callables.after(self.call(py, |core| {
            core?.set_frame_index(frame.0);
            Ok(())
        }))
    }

    /// Create a custom pool, and allocate its `min_blocks`.
    ///
    /// `algorithm` is "tlsf", "linear" or "buddy". Without a `block_size`, blocks are sized as in the
    /// default pools. A ring buffer or a double stack needs `max_blocks=1`.
    #[pyo3(signature = (memory_type, *, algorithm = "tlsf", block_size = None, min_blocks = Int(0), max_blocks = None, name = None, min_alignment = Int(1), priority = Float(0.5), ignore_granularity = false, frames_in_use = None, export = Int(0), next = None))]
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
        priority: Float,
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
        let next = next.map(|chain| python::interop::lasting_chain(py, (chain,))).transpose()?;
        // SAFETY: the pool object keeps the chain, and the allocator keeps that until it is closed.
        let options = unsafe { options.next(convert::chain(next.as_ref())?) };
        let (id, interrupts) =
            this.get().interruptible_call(py, |core, _| core?.create_pool(options))?;
        let pool = Py::new(
            py,
            Pool { id, allocator: this.clone().unbind(), next: next.map(Bound::unbind) },
        )?;
        interrupts.return_or_undo(this.get().pools.get_or_insert(py, id, pool), |made| {
            made.get().close(py)
        })
    }

    /// Unmap persistently mapped device-local memory, until as many calls of `resume_mappings`.
    ///
    /// While a view of such memory lives it raises BufferError.
    fn suspend_mappings(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |core| core?.suspend_mappings())
    }

    /// Undo one `suspend_mappings`. Mapped addresses may have changed.
    fn resume_mappings(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |core| core?.resume_mappings())
    }

    /// A context manager that suspends mappings and then resumes them.
    fn mappings_suspended<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        python::suspension::suspended(this.py(), (this,))
    }

    /// Count blocks, allocations and unused ranges: in total, by heap and by memory type.
    ///
    /// This walks every allocation; for each frame, `budgets` is the cheap one.
    fn statistics<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::allocator_statistics(py, &self.call(py, |core| Ok(core?.statistics()))?)
    }

    /// Each heap's use and budget.
    fn budgets<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        self.call(py, |core| Ok(core?.budgets()))?
            .iter()
            .map(|budget| values::budget(py, budget))
            .collect()
    }

    /// The state as JSON text in VMA 3's format. `detailed` includes every block and allocation.
    #[pyo3(signature = (detailed = true))]
    fn dump(&self, py: Python<'_>, detailed: bool) -> PyResult<String> {
        self.call(py, |core| Ok(core?.dump(detailed)))
    }

    /// Release arenas' empty buffers and every empty block beyond the pools' `min_blocks`, and return the bytes released.
    fn trim(&self, py: Python<'_>) -> PyResult<u64> {
        self.call_after_batches(py, |core| Ok(core.trim()))
    }

    /// Check all the bookkeeping against itself; raise CorruptionError if it disagrees.
    fn validate(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |core| core?.validate())
    }

    /// Raise CorruptionError if an allocation has overrun its margin. Needs a `debug_margin`.
    fn check_corruption(&self, py: Python<'_>) -> PyResult<()> {
        self.call(py, |core| core?.check_corruption())
    }

    /// Free everything, and name what was left in a ResourceWarning.
    ///
    /// If anything retired is still held, it first waits for the device's queue.
    /// A second call does nothing. While a view lives it raises BufferError.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.callables.after(self.0.close(py))
    }

    fn __repr__(&self) -> String {
        let state =
            self.quick_call(|core| Ok(core.statistics().total)).map_or("closed".into(), |total| {
                format!(
                    "{} allocations, {} of {} bytes used",
                    total.allocation_count, total.allocation_bytes, total.block_bytes
                )
            });
        format!("<pyvma.Allocator on {:?}: {state}>", self.0.device.get().name())
    }

    fn _repr_html_<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.is_open().then(|| values::dump_as_html(py, self.dump(py, true)?)).transpose()
    }

    fn __clear__(&self) {
        self.clear();
    }
}

traverse_fields!(Allocator: 0);
context_manager!(Allocator, enter: |this| this.check_open(), exit: Self::close);
