//! An allocator's defragmentation: its choices, its results, and recorded jobs.

mod passes;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vma_core::{
    AllocationId, DefragmentOptions, DefragmentationError, DefragmentationResult, PoolId,
};

pub use passes::{Passes, VirtualPasses};

use crate::allocator::{Allocator, Core};
use crate::convert::{
    Handle, Keywords, OptionalSize, defragmentation_algorithm, each_keyword, items,
};
use crate::errors::{StateError, exception};
use crate::interrupts::{Stop, with_partial_result};
use crate::lifetime::{traverse_fields, uncopyable};
use crate::pool::Pool;
use crate::resources::{Buffer, Image, Target};
use crate::values;

#[pymethods]
impl Allocator {
    /// Move allocations to release blocks, copy their contents, and recreate the buffers and images
    /// that pyvma made on them. The GPU must not be using them.
    ///
    /// With neither `allocations` nor `pools`, only pyvma's own buffers and images move. Afterwards,
    /// renew the views, descriptors and device addresses of what has moved.
    ///
    /// `algorithm` is "fast", "balanced", "full" or "extensive". `max_bytes` and `max_allocations`
    /// limit the moves; `max_host_bytes`, `max_host_allocations`, `max_device_bytes` and
    /// `max_device_allocations` limit them by who copies. `prefer_device_copies` uses the queue
    /// even for host-visible memory. `migrate` also brings back what fell to a worse memory type
    /// than it asked for, where a better one has room within its budget.
    ///
    /// If Ctrl-C or an error ends it early, the exception's `partial_result` lists what has moved.
    #[pyo3(signature = (allocations = None, pools = None, **choices))]
    fn defragment<'py>(
        this: &Bound<'py, Self>,
        allocations: Option<&Bound<'_, PyAny>>,
        pools: Option<&Bound<'_, PyAny>>,
        choices: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let choices = DefragmentArguments::parse(this, allocations, pools, choices)?;
        run(this, |core, stop| {
            let core = core?;
            core.wait_for_batches().map(|()| core.defragment_until(&choices.core(), stop))
        })
    }

    /// As `defragment`, with the device's copies recorded into the caller's command buffer.
    /// It cannot `migrate`.
    ///
    /// Submit that, wait for it, then call `finish()` on the result. Keep the result until then.
    #[pyo3(signature = (command_buffer, allocations = None, pools = None, **choices))]
    fn record_defragmentation(
        this: &Bound<'_, Self>,
        command_buffer: Handle,
        allocations: Option<&Bound<'_, PyAny>>,
        pools: Option<&Bound<'_, PyAny>>,
        choices: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<RecordedDefragmentation> {
        let choices = DefragmentArguments::parse(this, allocations, pools, choices)?;
        // SAFETY: the command buffer, and waiting for it, are the caller's to get right.
        let job = this.get().call_after_batches(this.py(), |core| unsafe {
            core.record_defragmentation(command_buffer.typed(), &choices.core())
        })?;
        Ok(RecordedDefragmentation::new(this, job))
    }
}

/// The arguments of `defragment` and `record_defragmentation`.
struct DefragmentArguments {
    core: DefragmentOptions<'static>,
    allocations: Option<Vec<AllocationId>>,
    pools: Option<Vec<PoolId>>,
}

fn allocation_id(
    allocator: &Bound<'_, Allocator>,
    object: &Bound<'_, PyAny>,
) -> PyResult<AllocationId> {
    match Target::of(object)? {
        Target::Allocation(allocation) => allocation.id_in(allocator),
        Target::Buffer(Buffer(resource)) | Target::Image(Image(resource)) => {
            resource.allocation(object.py()).get().id_in(allocator)
        }
    }
}

fn list<T>(
    iterable: Option<&Bound<'_, PyAny>>,
    convert: impl Fn(&Bound<'_, PyAny>) -> PyResult<T>,
) -> PyResult<Option<Vec<T>>> {
    iterable.map(|all| items(all)?.iter().map(|item| convert(&item)).collect()).transpose()
}

impl DefragmentArguments {
    pub fn parse(
        allocator: &Bound<'_, Allocator>,
        allocations: Option<&Bound<'_, PyAny>>,
        pools: Option<&Bound<'_, PyAny>>,
        keywords: Keywords,
    ) -> PyResult<Self> {
        let mut core = DefragmentOptions::default();
        each_keyword(keywords, |name, value| {
            let limit = || value.extract::<OptionalSize>().map(|limit| limit.0);
            match name {
                "algorithm" => core.algorithm = defragmentation_algorithm(value.extract()?)?,
                "max_bytes" => core.max_bytes = limit()?,
                "max_allocations" => core.max_allocations = limit()?,
                "max_host_bytes" => core.max_host_bytes = limit()?,
                "max_host_allocations" => core.max_host_allocations = limit()?,
                "max_device_bytes" => core.max_device_bytes = limit()?,
                "max_device_allocations" => core.max_device_allocations = limit()?,
                "prefer_device_copies" => core.prefer_device_copies = value.extract()?,
                "migrate" => core.migrate = value.extract()?,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(Self {
            core,
            allocations: list(allocations, |object| allocation_id(allocator, object))?,
            pools: list(pools, |pool| pool.cast::<Pool>()?.get().id_in(allocator))?,
        })
    }

    pub fn core(&self) -> DefragmentOptions<'_> {
        let mut core: DefragmentOptions<'_> = self.core;
        (core.allocations, core.pools) = (self.allocations.as_deref(), self.pools.as_deref());
        core
    }
}

type Outcome = Result<DefragmentationResult, DefragmentationError>;

/// Runs a defragmentation, and gives its result, or the exception with what had moved by then.
fn run<'py>(
    allocator: &Bound<'py, Allocator>,
    work: impl FnOnce(Core, Stop) -> vma_core::Result<Outcome> + Send,
) -> PyResult<Bound<'py, PyAny>> {
    let (outcome, interrupts) = allocator.get().interruptible_call(allocator.py(), work)?;
    let (done, outcome) = match outcome {
        Ok(done) => (done, Ok(())),
        Err(failure) => (*failure.partial, Err(exception(failure.error))),
    };
    let (py, objects) = (allocator.py(), &allocator.get().allocations);
    let done = values::defragmentation_result(py, &done, |id| objects.get(py, id))?;
    values::add_guard(&done)?;
    interrupts.finish().and(outcome).map_err(|error| with_partial_result(error, &done))?;
    Ok(done)
}

/// Copies that are in the caller's command buffer. The allocations involved cannot be used until
/// `finish()` or `cancel()`. Dropping it cancels, so keep it while the command buffer may run.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct RecordedDefragmentation {
    job: Mutex<Option<vma_core::RecordedDefragmentation>>,
    allocator: Py<Allocator>,
}

impl RecordedDefragmentation {
    pub fn new(allocator: &Bound<'_, Allocator>, job: vma_core::RecordedDefragmentation) -> Self {
        Self { job: Mutex::new(Some(job)), allocator: allocator.clone().unbind() }
    }
}

#[pymethods]
impl RecordedDefragmentation {
    /// Commit the moves. The command buffer must have been submitted and have finished.
    ///
    /// Ctrl-C cancels the moves that are left; the exception's `partial_result` lists the others.
    fn finish<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let job = self.job.lock().take();
        let job =
            job.ok_or_else(|| StateError::new_err("this defragmentation has ended already"))?;
        run(self.allocator.bind(py), |_, stop| Ok(job.finish_until(stop)))
    }

    /// Leave everything where it is. The command buffer must have finished, or never be submitted.
    fn cancel(&self, py: Python<'_>) -> PyResult<()> {
        let job = self.job.lock().take();
        self.allocator.get().call(py, |_| {
            drop(job);
            Ok(())
        })
    }

    fn __repr__(&self) -> String {
        format!(
            "<pyvma.RecordedDefragmentation {}>",
            if self.job.lock().is_some() { "pending" } else { "ended" }
        )
    }
}

traverse_fields!(RecordedDefragmentation: allocator);
uncopyable!(RecordedDefragmentation);

impl Drop for RecordedDefragmentation {
    fn drop(&mut self) {
        self.allocator.get().drop_from_finalizer(self.job.get_mut().take());
    }
}
