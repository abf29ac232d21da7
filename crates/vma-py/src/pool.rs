//! `pyvma.Pool`.

use pyo3::prelude::*;
use vma_core::{PoolId, PoolOptions};

use crate::allocator::Allocator;
use crate::convert::algorithm_name;
use crate::errors::StateError;
use crate::lifetime::{context_manager, traverse_fields};
use crate::values;

/// Blocks of one memory type, set apart with their own lock, algorithm and limits.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Pool {
    pub id: PoolId,
    pub allocator: Py<Allocator>,
    /// Keeps the pool's `pNext` chain alive.
    pub next: Option<Py<PyAny>>,
}

impl Pool {
    pub fn id_in(&self, allocator: &Bound<'_, Allocator>) -> PyResult<PoolId> {
        Allocator::check_owns(allocator, &self.allocator, "pool").map(|()| self.id)
    }

    fn options(&self) -> PyResult<PoolOptions> {
        self.allocator
            .get()
            .quick_call(|core| Ok(core.pool_options(self.id)))?
            .map_err(|_| StateError::new_err("the pool is closed"))
    }
}

#[pymethods]
impl Pool {
    /// Its name in errors and dumps.
    #[getter]
    fn name(&self) -> PyResult<Option<String>> {
        Ok(self.options()?.name)
    }

    #[setter]
    fn set_name(&self, name: Option<&str>) -> PyResult<()> {
        self.allocator.get().quick_call(|core| core.set_pool_name(self.id, name))
    }

    /// The index of its memory type.
    #[getter]
    fn memory_type(&self) -> PyResult<u32> {
        Ok(self.options()?.memory_type)
    }

    /// "tlsf", "linear" or "buddy".
    #[getter]
    fn algorithm(&self) -> PyResult<&'static str> {
        Ok(algorithm_name(self.options()?.algorithm))
    }

    /// Count its blocks, allocations and unused ranges.
    fn statistics<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        values::statistics(
            py,
            &self.allocator.get().call(py, |core| core?.pool_statistics(self.id))?,
        )
    }

    /// Evict every allocation that can become lost now, and return how many that was.
    fn make_allocations_lost(&self, py: Python<'_>) -> PyResult<u64> {
        self.allocator.get().call(py, |core| core?.make_allocations_lost(self.id))
    }

    /// Raise CorruptionError if an allocation has overrun its margin.
    fn check_corruption(&self, py: Python<'_>) -> PyResult<()> {
        self.allocator.get().call(py, |core| core?.check_pool_corruption(self.id))
    }

    /// Release the pool. Its allocations must all be freed or lost. A second call does nothing.
    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        let allocator = self.allocator.get();
        allocator.free_once(
            py,
            |core| core.wait_for_batches().and_then(|()| core.close_pool(self.id)),
            |core| core.pool_options(self.id).is_ok(),
        )?;
        // Its lost allocations have ended with it.
        allocator
            .forget_freed(allocator.allocations.ids().into_iter().filter(|id| id.is_in(self.id)));
        drop(allocator.pools.remove(self.id));
        Ok(())
    }

    fn __repr__(&self) -> String {
        let Ok(options) = self.options() else { return "<pyvma.Pool closed>".into() };
        let name = options.name.map_or(String::new(), |name| format!("{name:?}, "));
        format!(
            "<pyvma.Pool {name}{}, type {}>",
            algorithm_name(options.algorithm),
            options.memory_type
        )
    }
}

traverse_fields!(Pool: next, allocator);
context_manager!(Pool, enter: Self::options, exit: Self::close);
