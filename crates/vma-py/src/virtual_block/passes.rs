//! The engine behind the passes of a virtual block's defragmentation.

use super::{VirtualAllocation, VirtualBlock};
use crate::defragmentation::operation;
use crate::errors::StateError;
use crate::lifetime::holds;
use crate::values;
use parking_lot::Mutex;
use pyo3::prelude::*;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use vma_core::VirtualId;

/// What `pyvma.Defragmentation` drives: see `Passes`.
#[pyclass(frozen, module = "pyvma._native")]
pub struct VirtualPasses {
    block: Py<VirtualBlock>,
    involved: Mutex<Vec<VirtualId>>,
    /// Once this is false, the block's run, if it has one, is someone else's.
    is_open: AtomicBool,
}

impl VirtualPasses {
    pub(super) fn new(block: Py<VirtualBlock>) -> Self {
        Self { block, involved: Mutex::default(), is_open: AtomicBool::new(true) }
    }

    fn with<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut vma_core::VirtualBlock) -> vma_core::Result<R> + Send,
    ) -> PyResult<R> {
        self.block.get().call(py, |core| match self.is_open.load(Relaxed) {
            true => call(core),
            false => Err(vma_core::Error::State("this defragmentation is closed".into())),
        })
    }

    fn forget_ended(&self) {
        let involved = std::mem::take(&mut *self.involved.lock());
        self.block.get().prune(involved);
    }

    fn report<'py>(
        &self,
        py: Python<'py>,
        result: &vma_core::DefragmentationResult<VirtualId>,
    ) -> PyResult<Bound<'py, PyAny>> {
        values::defragmentation_result(py, result, |id| self.block.get().allocations.get(py, id))
    }
}

#[pymethods]
impl VirtualPasses {
    fn begin_pass(
        &self,
        py: Python<'_>,
    ) -> PyResult<Vec<(Py<VirtualAllocation>, Py<VirtualAllocation>)>> {
        let moves = self.with(py, vma_core::VirtualBlock::begin_pass)?;
        *self.involved.lock() =
            moves.iter().flat_map(|entry| [entry.source.id, entry.destination.id]).collect();
        let object = |id| VirtualBlock::wrap(self.block.bind(py), id);
        moves
            .iter()
            .map(|entry| Ok((object(entry.source.id)?, object(entry.destination.id)?)))
            .collect()
    }

    fn decline(&self, py: Python<'_>, index: usize, destroy: bool) -> PyResult<()> {
        self.with(py, |core| core.set_operation(index, operation(destroy)))
    }

    fn replacement(&self, index: usize) -> PyResult<u64> {
        Err(StateError::new_err(format!(
            "move {index} is of a virtual allocation, which has no buffer or image"
        )))
    }

    fn end_pass(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, vma_core::VirtualBlock::end_pass).map(|()| self.forget_ended())
    }

    fn cancel_pass(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |core| {
            core.cancel_pass();
            Ok(())
        })
        .map(|()| self.forget_ended())
    }

    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.report(py, &self.with(py, |core| core.defragmentation_result())?)
    }

    fn close<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let done = self.with(py, |core| {
            core.end_defragmentation().inspect(|_| self.is_open.store(false, Relaxed))
        })?;
        self.forget_ended();
        self.report(py, &done)
    }
}

holds!(VirtualPasses: block);

impl Drop for VirtualPasses {
    fn drop(&mut self) {
        if *self.is_open.get_mut() {
            let _ = self.block.get().core.lock().end_defragmentation();
            self.forget_ended();
        }
    }
}
