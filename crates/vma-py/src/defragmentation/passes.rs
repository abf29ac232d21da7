//! The engine behind the passes of an allocator's defragmentation.

use super::result;
use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::errors::StateError;
use crate::interpreter::call;
use crate::lifetime::holds;
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use vma_core::ash::vk::Handle as _;
use vma_core::{AllocationId, MoveOperation};

pub fn operation(destroy: bool) -> MoveOperation {
    if destroy { MoveOperation::Destroy } else { MoveOperation::Ignore }
}

/// What `pyvma.Defragmentation` drives.
#[pyclass(frozen, module = "pyvma._native")]
pub struct Passes {
    /// Taken out while it is used, so that no lock is held while `should_stop` runs.
    run: Mutex<Option<vma_core::Defragmentation>>,
    /// The sources and destinations of the open pass.
    involved: Mutex<Vec<AllocationId>>,
    allocator: Py<Allocator>,
    should_stop: Option<Py<PyAny>>,
}

impl Passes {
    pub fn new(
        allocator: &Bound<'_, Allocator>,
        run: vma_core::Defragmentation,
        should_stop: Option<Py<PyAny>>,
    ) -> Self {
        Self {
            run: Mutex::new(Some(run)),
            involved: Mutex::default(),
            allocator: allocator.clone().unbind(),
            should_stop,
        }
    }

    fn take(&self) -> PyResult<vma_core::Defragmentation> {
        let run = self.run.lock().take();
        run.ok_or_else(|| {
            StateError::new_err("this defragmentation is closed, or busy in another call")
        })
    }

    fn with<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut vma_core::Defragmentation) -> vma_core::Result<R> + Send,
    ) -> PyResult<R> {
        let mut run = self.take()?;
        self.allocator.get().call(py, |_| {
            let outcome = call(&mut run);
            *self.run.lock() = Some(run);
            outcome
        })
    }

    fn forget_ended(&self) {
        let involved = std::mem::take(&mut *self.involved.lock());
        self.allocator.get().prune(involved);
    }
}

#[pymethods]
impl Passes {
    fn begin_pass(&self, py: Python<'_>) -> PyResult<Vec<(Py<Allocation>, Py<Allocation>)>> {
        let mut raised = None;
        let stop = || {
            let Some(function) = &self.should_stop else { return false };
            let ask = |py: Python<'_>| call(function.bind(py), &PyTuple::empty(py))?.is_truthy();
            // During shutdown there is no one to ask.
            let answer = Python::try_attach(ask).unwrap_or(Ok(true));
            raised.is_some() || answer.map_err(|error| raised = Some(error)).unwrap_or(true)
        };
        let moves = self.with(py, |run| run.begin_pass_until(stop))?;
        if let Some(error) = raised {
            return self.cancel_pass(py).and(Err(error));
        }
        *self.involved.lock() =
            moves.iter().flat_map(|entry| [entry.source.id, entry.destination.id]).collect();
        let object = |id| Allocation::of(self.allocator.bind(py), id);
        moves
            .iter()
            .map(|entry| Ok((object(entry.source.id)?, object(entry.destination.id)?)))
            .collect()
    }

    fn decline(&self, py: Python<'_>, index: usize, destroy: bool) -> PyResult<()> {
        self.with(py, |run| run.set_operation(index, operation(destroy)))
    }

    fn replacement(&self, py: Python<'_>, index: usize) -> PyResult<u64> {
        self.with(py, |run| match run.replacement_buffer(index) {
            Err(vma_core::Error::State(_)) => {
                run.replacement_image(index).map(|image| image.as_raw())
            }
            buffer => buffer.map(|buffer| buffer.as_raw()),
        })
    }

    fn end_pass(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, vma_core::Defragmentation::end_pass).map(|()| self.forget_ended())
    }

    fn cancel_pass(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |run| {
            run.cancel_pass();
            Ok(())
        })
        .map(|()| self.forget_ended())
    }

    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        result(self.allocator.bind(py), &self.with(py, |run| Ok(run.result()))?)
    }

    fn close<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let mut run = self.take()?;
        let done = self.allocator.get().call(py, move |_| {
            run.cancel_pass();
            Ok(run.result())
        })?;
        self.forget_ended();
        result(self.allocator.bind(py), &done)
    }
}

holds!(Passes: should_stop, allocator);

impl Drop for Passes {
    fn drop(&mut self) {
        let allocator = self.allocator.get();
        allocator.dispose(self.run.get_mut().take());
        self.involved
            .get_mut()
            .iter()
            .skip(1)
            .step_by(2)
            .for_each(|&destination| allocator.forget(destination));
    }
}
