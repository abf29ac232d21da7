//! The passes of a defragmentation, of an allocator's pools or of a virtual block.
//!
//! `pyvma.Defragmentation` drives both kinds alike. They differ in where the core's run is kept.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use vma_core::ash::vk::Handle as _;
use vma_core::{AllocationId, DefragmentationResult, MoveOperation, VirtualId};

use crate::allocation::Allocation;
use crate::allocator::{Allocator, callback};
use crate::convert::{Float, OptionalSize, pass_options};
use crate::errors::StateError;
use crate::lifetime::traverse_fields;
use crate::pool::Pool;
use crate::virtual_block::{VirtualAllocation, VirtualBlock};
use crate::{interpreter, python, values};

/// Gives a class the methods of a pass, through its `with_run` and `end_run`. `$result` is the
/// core's call for what has been done so far, and `$wait` waits for the owner's batches.
macro_rules! pass_methods {
    ($class:ident, $allocation:ident, $id:ty, $result:expr, $wait:expr) => {
        impl $class {
            /// Lets go of the last pass's destinations, and of the sources that it destroyed.
            fn forget_freed(&self) {
                let moving = std::mem::take(&mut *self.moving.lock());
                self.owner.get().forget_freed(moving.into_iter().flatten());
            }

            fn report<'py>(
                &self,
                py: Python<'py>,
                result: &DefragmentationResult<$id>,
            ) -> PyResult<Bound<'py, PyAny>> {
                let objects = &self.owner.get().allocations;
                values::defragmentation_result(py, result, |id| objects.get(py, id))
            }
        }

        #[pymethods]
        impl $class {
            fn begin_pass(
                &self,
                py: Python<'_>,
            ) -> PyResult<Vec<(Py<$allocation>, Py<$allocation>)>> {
                let mut raised = None;
                let stop = || self.should_stop.as_ref().is_some_and(|ask| stops(ask, &mut raised));
                let moves = self.with_run(py, |run| run.begin_pass_until(stop))?;
                if let Some(error) = raised {
                    return self.cancel_pass(py).and(Err(error));
                }
                let ids = moves.iter().map(|entry| [entry.source.id, entry.destination.id]);
                *self.moving.lock() = ids.clone().collect();
                let object = |id| $allocation::of(self.owner.bind(py), id);
                ids.map(|[source, destination]| Ok((object(source)?, object(destination)?)))
                    .collect()
            }

            fn decline(&self, py: Python<'_>, index: usize, destroy: bool) -> PyResult<()> {
                let operation =
                    if destroy { MoveOperation::Destroy } else { MoveOperation::Ignore };
                self.with_run(py, |run| run.set_operation(index, operation))
            }

            fn end_pass(&self, py: Python<'_>) -> PyResult<()> {
                let wait: fn(&Self, Python<'_>) -> PyResult<()> = $wait;
                wait(self, py)?;
                self.with_run(py, |run| run.end_pass()).map(|()| self.forget_freed())
            }

            fn cancel_pass(&self, py: Python<'_>) -> PyResult<()> {
                self.with_run(py, |run| {
                    run.cancel_pass();
                    Ok(())
                })
                .map(|()| self.forget_freed())
            }

            fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
                self.report(py, &self.with_run(py, $result)?)
            }

            fn close<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
                let done = self.end_run(py)?;
                self.forget_freed();
                self.report(py, &done)
            }
        }

        traverse_fields!($class: should_stop, owner);
    };
}

/// Asks the caller's `should_stop`. What that raises is kept, and ends the pass too.
fn stops(should_stop: &Py<PyAny>, raised: &mut Option<PyErr>) -> bool {
    let ask =
        |py: Python<'_>| interpreter::call(should_stop.bind(py), &PyTuple::empty(py))?.is_truthy();
    // During shutdown there is no one to ask.
    let answer = Python::try_attach(ask).unwrap_or(Ok(true));
    raised.is_some() || answer.map_err(|error| *raised = Some(error)).unwrap_or(true)
}

#[pymethods]
impl Allocator {
    /// Start a defragmentation whose copies the caller makes, of one pool or all the default ones.
    ///
    /// A pass takes no more moves once `time_budget` seconds are up or `should_stop()` is true.
    #[pyo3(signature = (pool = None, *, algorithm = "balanced", max_bytes_per_pass = OptionalSize(None), max_allocations_per_pass = OptionalSize(None), time_budget = None, should_stop = None))]
    #[pyo3(
        text_signature = "($self, pool=None, *, algorithm='balanced', max_bytes_per_pass=None, max_allocations_per_pass=None, time_budget=None, should_stop=None)"
    )]
    fn begin_defragmentation<'py>(
        this: &Bound<'py, Self>,
        pool: Option<&Bound<'_, Pool>>,
        algorithm: &str,
        max_bytes_per_pass: OptionalSize,
        max_allocations_per_pass: OptionalSize,
        time_budget: Option<Float>,
        should_stop: Option<Bound<'_, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let options =
            pass_options(algorithm, max_bytes_per_pass, max_allocations_per_pass, time_budget)?;
        let (pool, should_stop) = (
            pool.map(|pool| pool.get().id_in(this)).transpose()?,
            callback("should_stop", should_stop)?,
        );
        let run = this
            .get()
            .call_after_batches(this.py(), |core| core.begin_defragmentation(pool, &options))?;
        let passes = Passes {
            owner: this.clone().unbind(),
            run: Mutex::new(Some(run)),
            moving: Mutex::default(),
            should_stop,
        };
        python::passes::Defragmentation(this.py(), (passes,))
    }
}

/// What `pyvma.Defragmentation` drives.
#[pyclass(frozen, module = "pyvma._native")]
pub struct Passes {
    owner: Py<Allocator>,
    /// Taken out while it is used, so that no lock is held while `should_stop` runs.
    run: Mutex<Option<vma_core::Defragmentation>>,
    /// The source and destination of each move of the open pass.
    moving: Mutex<Vec<[AllocationId; 2]>>,
    should_stop: Option<Py<PyAny>>,
}

pass_methods!(Passes, Allocation, AllocationId, |run| Ok(run.result()), |this, py| {
    this.owner.get().call(py, |core| core.map_or(Ok(()), vma_core::Allocator::wait_for_batches))
});

impl Passes {
    fn take_run(&self) -> PyResult<vma_core::Defragmentation> {
        let run = self.run.lock().take();
        run.ok_or_else(|| {
            StateError::new_err("this defragmentation is closed, or busy in another call")
        })
    }

    fn with_run<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut vma_core::Defragmentation) -> vma_core::Result<R> + Send,
    ) -> PyResult<R> {
        let mut run = self.take_run()?;
        self.owner.get().call(py, |_| {
            let outcome = work(&mut run);
            *self.run.lock() = Some(run);
            outcome
        })
    }

    fn end_run(&self, py: Python<'_>) -> PyResult<DefragmentationResult> {
        let mut run = self.take_run()?;
        self.owner.get().call(py, move |_| {
            run.cancel_pass();
            Ok(run.result())
        })
    }
}

#[pymethods]
impl Passes {
    fn replacement(&self, py: Python<'_>, index: usize) -> PyResult<u64> {
        self.with_run(py, |run| match run.replacement_buffer(index) {
            Err(vma_core::Error::State(_)) => {
                run.replacement_image(index).map(|image| image.as_raw())
            }
            buffer => buffer.map(|buffer| buffer.as_raw()),
        })
    }
}

impl Drop for Passes {
    fn drop(&mut self) {
        let allocator = self.owner.get();
        allocator.drop_from_finalizer(self.run.get_mut().take());
        self.moving.get_mut().iter().for_each(|&[_, destination]| allocator.forget(destination));
    }
}

#[pymethods]
impl VirtualBlock {
    /// Start defragmenting a TLSF block, as `Allocator.begin_defragmentation` does a pool.
    #[pyo3(signature = (*, algorithm = "balanced", max_bytes_per_pass = OptionalSize(None), max_allocations_per_pass = OptionalSize(None), time_budget = None))]
    #[pyo3(
        text_signature = "($self, *, algorithm='balanced', max_bytes_per_pass=None, max_allocations_per_pass=None, time_budget=None)"
    )]
    fn begin_defragmentation<'py>(
        this: &Bound<'py, Self>,
        algorithm: &str,
        max_bytes_per_pass: OptionalSize,
        max_allocations_per_pass: OptionalSize,
        time_budget: Option<Float>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let options =
            pass_options(algorithm, max_bytes_per_pass, max_allocations_per_pass, time_budget)?;
        this.get().quick_call(|core| core.begin_defragmentation(&options))?;
        let passes = VirtualPasses {
            owner: this.clone().unbind(),
            is_open: AtomicBool::new(true),
            moving: Mutex::default(),
            should_stop: None,
        };
        python::passes::Defragmentation(this.py(), (passes,))
    }
}

/// What `pyvma.Defragmentation` drives: see `Passes`.
#[pyclass(frozen, module = "pyvma._native")]
pub struct VirtualPasses {
    owner: Py<VirtualBlock>,
    /// Once this is false, the block's run, if it has one, is someone else's.
    is_open: AtomicBool,
    moving: Mutex<Vec<[VirtualId; 2]>>,
    /// Always `None`: the block is locked throughout a pass's planning, so no Python code may run.
    should_stop: Option<Py<PyAny>>,
}

pass_methods!(
    VirtualPasses,
    VirtualAllocation,
    VirtualId,
    |run| run.defragmentation_result(),
    |_, _| Ok(())
);

impl VirtualPasses {
    fn with_run<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut vma_core::VirtualBlock) -> vma_core::Result<R> + Send,
    ) -> PyResult<R> {
        self.owner.get().call(py, |core| match self.is_open.load(Relaxed) {
            true => work(core),
            false => Err(vma_core::Error::State("this defragmentation is closed".into())),
        })
    }

    fn end_run(&self, py: Python<'_>) -> PyResult<DefragmentationResult<VirtualId>> {
        self.with_run(py, |core| {
            core.end_defragmentation().inspect(|_| self.is_open.store(false, Relaxed))
        })
    }
}

#[pymethods]
impl VirtualPasses {
    fn replacement(&self, index: usize) -> PyResult<u64> {
        Err(StateError::new_err(format!(
            "move {index} is of a virtual allocation, which has no buffer or image"
        )))
    }
}

impl Drop for VirtualPasses {
    fn drop(&mut self) {
        if *self.is_open.get_mut() {
            let _ = self.owner.get().quick_call(|core| Ok(core.end_defragmentation()));
            self.forget_freed();
        }
    }
}
