//! `pyvma.Simulator`.

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use vma_core::ash::vk;

use crate::convert::{Bytes, Handle, Int, U32, U64, plain};
use crate::errors::{StateError, simulator_exception};
use crate::lifetime::uncopyable;
use crate::python;

/// The driver behind a simulated or emulated device: what it has seen, and the failures to come.
#[pyclass(frozen, module = "pyvma")]
pub struct Simulator(pub vma_sim::Simulator);

#[pymethods]
impl Simulator {
    /// Whether a real driver is behind it.
    #[getter]
    fn is_emulation(&self) -> bool {
        self.0.is_emulation()
    }

    /// The rules of Vulkan that have been broken so far.
    #[getter]
    fn violations(&self) -> Vec<String> {
        self.0.violations()
    }

    /// What has been legal so far, but is flagged by best-practices validation. Simulated only.
    #[getter]
    fn warnings(&self) -> PyResult<Vec<String>> {
        if self.0.is_emulation() {
            return Err(StateError::new_err(
                "an emulated device does not judge commands; see device.validation_messages",
            ));
        }
        Ok(self.0.warnings())
    }

    /// The bytes of all live memory objects.
    #[getter]
    fn reserved_bytes(&self) -> u64 {
        self.0.reserved_bytes()
    }

    /// The most that `reserved_bytes` has been.
    #[getter]
    fn peak_reserved_bytes(&self) -> u64 {
        self.0.peak_reserved_bytes()
    }

    /// The bytes that are mapped.
    #[getter]
    fn mapped_bytes(&self) -> u64 {
        self.0.mapped_bytes()
    }

    /// The most that `mapped_bytes` has been.
    #[getter]
    fn peak_mapped_bytes(&self) -> u64 {
        self.0.peak_mapped_bytes()
    }

    /// The bytes that pyvma has read from mapped memory that is not HOST_CACHED.
    #[getter]
    fn uncached_bytes_read(&self) -> u64 {
        self.0.uncached_bytes_read()
    }

    /// The number of live memory objects.
    #[getter]
    fn memory_objects(&self) -> usize {
        self.0.memory_objects()
    }

    /// The number of live buffers.
    #[getter]
    fn buffers(&self) -> usize {
        self.0.buffers()
    }

    /// The number of live images.
    #[getter]
    fn images(&self) -> usize {
        self.0.images()
    }

    /// How often each entry point has been called, by Vulkan name.
    #[getter]
    fn calls<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        python::collections::Counter(py, (self.0.calls(),))
    }

    /// How many calls so far could have been failed.
    #[getter]
    fn fallible_calls(&self) -> u64 {
        self.0.fallible_calls()
    }

    /// How many calls so far were failed on request.
    #[getter]
    fn injected_failures(&self) -> u64 {
        self.0.injected_failures()
    }

    /// For how many frames submitted work is held back, unless the host blocks on it.
    ///
    /// With 0, the default, it runs at submission. Only a simulated device takes another value.
    #[getter]
    fn latency(&self) -> u32 {
        self.0.latency()
    }

    #[setter]
    fn set_latency(&self, py: Python<'_>, frames: U32) -> PyResult<()> {
        py.detach(|| self.0.set_latency(frames.0)).map_err(simulator_exception)
    }

    /// Let a frame pass, and run the work that has now been held for `latency` frames.
    fn end_frame(&self, py: Python<'_>) {
        py.detach(|| self.0.end_frame());
    }

    /// How many blocking waits have found their work unfinished. Simulated only.
    #[getter]
    fn stalls(&self) -> PyResult<u64> {
        if self.0.is_emulation() {
            return Err(StateError::new_err(
                "an emulated device does not see when work finishes; use a simulated device",
            ));
        }
        Ok(self.0.stalls())
    }

    /// The latest flushed ranges, as (memory, offset, size).
    #[getter]
    fn flushed_ranges(&self) -> Vec<(u64, u64, u64)> {
        self.0.flushed_ranges()
    }

    /// The latest invalidated ranges, as (memory, offset, size).
    #[getter]
    fn invalidated_ranges(&self) -> Vec<(u64, u64, u64)> {
        self.0.invalidated_ranges()
    }

    /// The address of this driver's vkGetInstanceProcAddr, for calling it directly.
    #[getter(get_instance_proc_addr)]
    fn get_instance_proc_addr(&self) -> usize {
        self.0.get_instance_proc_addr() as usize
    }

    /// Let the next `after` calls of that name succeed, then fail `times` of them.
    ///
    /// "*" names every call that can fail. The default result is VK_ERROR_OUT_OF_DEVICE_MEMORY.
    #[pyo3(signature = (call, *, after = Int(0), times = Int(1), result = Int(-2)))]
    #[pyo3(text_signature = "($self, call, *, after=0, times=1, result=-2)")]
    fn fail(&self, call: &str, after: U64, times: U64, result: Int<i32>) -> PyResult<()> {
        self.0
            .fail(call, after.0, times.0, vk::Result::from_raw(result.0))
            .map_err(simulator_exception)
    }

    /// Cancel the failures still to come.
    fn clear_failures(&self) {
        self.0.clear_failures();
    }

    /// Host writes to non-coherent memory that no flush has covered, as (memory, offset, size).
    fn unflushed(&self, py: Python<'_>) -> Vec<(u64, u64, u64)> {
        py.detach(|| self.0.unflushed())
    }

    /// The bytes of a memory object as the GPU sees them.
    fn read_device<'py>(
        &self,
        py: Python<'py>,
        memory: Handle,
        offset: U64,
        size: U64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = py
            .detach(|| self.0.read_device(memory.typed(), offset.0, size.0))
            .map_err(simulator_exception)?;
        PyBytes::new_with(py, bytes.len(), |target| {
            target.copy_from_slice(&bytes);
            Ok(())
        })
    }

    /// Write to a memory object as the GPU would.
    ///
    /// With `barrier=False`, the host cannot see the bytes until a barrier to HOST_READ is submitted.
    #[pyo3(signature = (memory, offset, data, *, barrier = true))]
    fn write_device(
        &self,
        memory: Handle,
        offset: U64,
        data: &Bound<'_, PyAny>,
        barrier: bool,
    ) -> PyResult<()> {
        // The data may be a view of this very memory.
        let data = Bytes::readable(data)?.as_slice().to_vec();
        match barrier {
            true => self.0.write_device(memory.typed(), offset.0, &data),
            false => self.0.write_device_without_barrier(memory.typed(), offset.0, &data),
        }
        .map_err(simulator_exception)
    }

    /// Change what VK_EXT_memory_budget reports for a heap. With no `usage`, the real one.
    #[pyo3(signature = (heap, budget, usage = None))]
    fn set_budget(&self, heap: U32, budget: U64, usage: Option<U64>) -> PyResult<()> {
        self.0.set_budget(heap.0, budget.0, plain(usage)).map_err(simulator_exception)
    }

    /// The allocations that a byte was lately mapped through, for the testing kit's reports.
    fn _mapped_as(&self, memory: Handle, offset: U64) -> Vec<String> {
        self.0.mapped_as(memory.typed(), offset.0)
    }

    /// What a memory object was allocated with, for the project's own tests.
    fn _memory_info<'py>(&self, py: Python<'py>, memory: Handle) -> PyResult<Bound<'py, PyDict>> {
        let found = PyDict::new(py);
        if let Some(info) = self.0.memory_info(memory.typed()) {
            found.set_item("size", info.size)?;
            found.set_item("priority", info.priority)?;
            found.set_item("dedicated", info.dedicated)?;
            found.set_item("mapped", info.mapped)?;
            found.set_item("chain", Vec::from_iter(info.chain.iter().map(|link| link.as_raw())))?;
        }
        Ok(found)
    }

    /// What a buffer was created with, for the project's own tests.
    fn _buffer_info<'py>(&self, py: Python<'py>, buffer: Handle) -> PyResult<Bound<'py, PyDict>> {
        let found = PyDict::new(py);
        if let Some(info) = self.0.buffer_info(buffer.typed()) {
            found.set_item("size", info.size)?;
            found.set_item("usage", info.usage)?;
            found.set_item("queue_families", info.queue_families)?;
        }
        Ok(found)
    }

    fn __repr__(&self) -> String {
        let (objects, violations) = (self.0.memory_objects(), self.0.violations().len());
        format!("<pyvma.Simulator: {objects} memory objects, {violations} violations>")
    }
}

uncopyable!(Simulator);
