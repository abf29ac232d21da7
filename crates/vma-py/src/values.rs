//! The core's plain results as the package's dataclasses.

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use vma_core::{AllocatorStatistics, Budget, DefragmentationResult, SkipReason, Statistics};

use crate::interpreter::call_python;

pub fn value<'py>(
    py: Python<'py>,
    class: &str,
    fields: impl IntoPyObject<'py, Target = PyTuple, Output = Bound<'py, PyTuple>, Error: Into<PyErr>>,
) -> PyResult<Bound<'py, PyAny>> {
    call_python(py, "pyvma._values", class, fields)
}

pub fn enum_member<'py>(py: Python<'py>, class: &str, number: u32) -> PyResult<Bound<'py, PyAny>> {
    call_python(py, "pyvma._enums", class, (number,))
}

/// In the order of the dataclass's fields.
fn fields<'py>(py: Python<'py>, statistics: &Statistics) -> PyResult<Bound<'py, PyTuple>> {
    PyTuple::new(
        py,
        [
            statistics.block_count,
            statistics.block_bytes,
            statistics.allocation_count,
            statistics.allocation_bytes,
            statistics.dedicated_count,
            statistics.dedicated_bytes,
            statistics.unused_range_count,
            statistics.wasted_bytes,
            statistics.allocation_size_min,
            statistics.allocation_size_max,
            statistics.unused_range_size_min,
            statistics.unused_range_size_max,
        ],
    )
}

pub fn statistics<'py>(py: Python<'py>, statistics: &Statistics) -> PyResult<Bound<'py, PyAny>> {
    value(py, "Statistics", fields(py, statistics)?)
}

pub fn tuple<'py>(
    py: Python<'py>,
    items: impl Iterator<Item = PyResult<Bound<'py, PyAny>>>,
) -> PyResult<Bound<'py, PyTuple>> {
    PyTuple::new(py, items.collect::<PyResult<Vec<_>>>()?)
}

pub fn allocator_statistics<'py>(
    py: Python<'py>,
    all: &AllocatorStatistics,
) -> PyResult<Bound<'py, PyAny>> {
    let each = |parts: &[Statistics]| tuple(py, parts.iter().map(|part| statistics(py, part)));
    let fields = fields(py, &all.total)?.add((each(&all.heaps)?, each(&all.memory_types)?))?;
    value(py, "AllocatorStatistics", fields.cast_into::<PyTuple>()?)
}

pub fn budget<'py>(py: Python<'py>, budget: &Budget) -> PyResult<Bound<'py, PyAny>> {
    value(py, "Budget", (budget.usage, budget.budget, budget.block_bytes, budget.allocation_bytes))
}

fn reason(reason: SkipReason) -> &'static str {
    match reason {
        SkipReason::Dedicated => "dedicated",
        SkipReason::Lost => "lost",
        SkipReason::Pinned => "pinned",
        SkipReason::Busy => "busy",
        SkipReason::NotNamed => "not named",
        SkipReason::UnknownLayout => "unknown layout",
        SkipReason::External => "external",
        SkipReason::NoQueue => "no queue",
        SkipReason::Overrun => "overrun",
        SkipReason::Opaque => "opaque",
        SkipReason::Protected => "protected",
        SkipReason::QueueFamily => "queue family",
        _ => "not copyable",
    }
}

/// `object` gives the Python object of an id; those that have been freed are left out.
pub fn defragmentation_result<'py, Id: Copy, T>(
    py: Python<'py>,
    result: &DefragmentationResult<Id>,
    object: impl Fn(Id) -> Option<Py<T>>,
) -> PyResult<Bound<'py, PyAny>> {
    let moved: Vec<_> =
        result.moved.iter().filter_map(|&id| Some(object(id)?.into_any())).collect();
    let skipped = pyo3::types::PyDict::new(py);
    for &(id, why) in &result.skipped {
        object(id).map(|object| skipped.set_item(object.into_any(), reason(why))).transpose()?;
    }
    let (bytes, freed, blocks) = (result.bytes_moved, result.bytes_freed, result.blocks_freed);
    value(py, "DefragmentationResult", (moved, skipped, result.complete, bytes, freed, blocks))
}

/// A dump as HTML for a notebook.
pub fn picture(py: Python<'_>, dump: String) -> PyResult<Bound<'_, PyAny>> {
    call_python(py, "pyvma.dump", "parse_dump", (dump,))?.call_method0("_repr_html_")
}
