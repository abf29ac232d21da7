//! `Allocator.compact`.

use pyo3::prelude::*;
use vma_core::CompactOptions;

use crate::allocator::Allocator;
use crate::convert::U64;
use crate::errors::warn_of_mistake;

#[pymethods]
impl Allocator {
    /// Take one bounded step towards tight memory, and return the buffers and images that have moved.
    ///
    /// Call it once a frame, after the last is submitted and before the next is recorded. It brings a
    /// heap back within its budget, gives video memory to the highest `priority`, and empties blocks
    /// that are mostly waste. It moves `max_bytes` at most, 16 MiB by default, and never waits.
    ///
    /// What has moved has a new handle at once, so renew its views and descriptors. The old handle and
    /// memory are retired. Set `movable = False` on what another queue or an unsubmitted command
    /// buffer uses.
    #[pyo3(signature = (*, max_bytes = None))]
    fn compact(&self, py: Python<'_>, max_bytes: Option<U64>) -> PyResult<Vec<Py<PyAny>>> {
        let mut options = CompactOptions::default();
        options.max_bytes = max_bytes.map_or(options.max_bytes, |bytes| bytes.0);
        let done = self.call(py, |core| core?.compact(&options))?;
        done.warning.map_or(Ok(()), |warning| warn_of_mistake(py, &warning))?;
        let allocations = done.moved.iter().filter_map(|&(_, id)| self.allocations.get(py, id));
        Ok(allocations.filter_map(|allocation| allocation.get().resource.get(py)).collect())
    }
}
