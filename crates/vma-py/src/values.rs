//! The core's plain results as the package's dataclasses.

use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict, PyTuple};
use vma_core::{
    AllocatorStatistics, ArenaStatistics, Budget, DefragmentationResult, SkipReason, Statistics,
};

use crate::interrupts::ResultGuard;
use crate::python;

pub fn member_or_number(
    py: Python<'_>,
    class: &str,
    number: impl Into<i128>,
) -> PyResult<Py<PyAny>> {
    python::enums::member_or_number(py, (class, number.into())).map(Bound::unbind)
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

/// The dataclass's keywords.
fn breakdown<'py>(py: Python<'py>, statistics: &Statistics) -> PyResult<Bound<'py, PyDict>> {
    let Statistics { live_bytes, retired_bytes, staging_bytes, empty_bytes, .. } = *statistics;
    [
        ("live_bytes", live_bytes),
        ("retired_bytes", retired_bytes),
        ("staging_bytes", staging_bytes),
        ("empty_bytes", empty_bytes),
    ]
    .into_py_dict(py)
}

pub fn statistics<'py>(py: Python<'py>, statistics: &Statistics) -> PyResult<Bound<'py, PyAny>> {
    python::values::statistics(py, (fields(py, statistics)?, breakdown(py, statistics)?))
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
    let keywords = breakdown(py, &all.total)?;
    keywords
        .set_item("arenas", tuple(py, all.arenas.iter().map(|it| arena_statistics(py, it)))?)?;
    python::values::allocator_statistics(py, (fields, keywords))
}

pub fn arena_statistics<'py>(
    py: Python<'py>,
    arena: &ArenaStatistics,
) -> PyResult<Bound<'py, PyAny>> {
    let ArenaStatistics { per_frame, buffer_count, buffer_bytes, slice_count, slice_bytes, .. } =
        *arena;
    let name = arena.name.as_deref();
    python::values::ArenaStatistics(
        py,
        (name, per_frame, buffer_count, buffer_bytes, slice_count, slice_bytes),
    )
}

pub fn budget<'py>(py: Python<'py>, budget: &Budget) -> PyResult<Bound<'py, PyAny>> {
    python::values::Budget(
        py,
        (budget.usage, budget.budget, budget.block_bytes, budget.allocation_bytes),
    )
}

fn reason(reason: SkipReason) -> &'static str {
    match reason {
        SkipReason::Dedicated => "dedicated",
        SkipReason::Lost => "lost",
        SkipReason::Pinned => "pinned",
        SkipReason::Busy => "busy",
        SkipReason::NotNamed => "not named",
        SkipReason::NotMovable => "not movable",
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
    let skipped = PyDict::new(py);
    for &(id, why) in &result.skipped {
        object(id).map(|object| skipped.set_item(object.into_any(), reason(why))).transpose()?;
    }
    let fields = PyDict::new(py);
    fields.set_item("moved", moved)?;
    fields.set_item("skipped", skipped)?;
    fields.set_item("complete", result.complete)?;
    fields.set_item("bytes_moved", result.bytes_moved)?;
    fields.set_item("bytes_freed", result.bytes_freed)?;
    fields.set_item("blocks_freed", result.blocks_freed)?;
    result_from(&fields)
}

/// Not through `__init__`: in Python code a signal's handler could raise, and the result be lost.
fn result_from<'py>(fields: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    let class = python::defragmentation_result_class(fields.py())?;
    let result = class.call_method1("__new__", (&class,))?;
    result.getattr("__dict__")?.call_method1("update", (fields,))?;
    Ok(result)
}

/// Puts a [`ResultGuard`] in a defragmentation's result.
pub fn add_guard(result: &Bound<'_, PyAny>) -> PyResult<()> {
    let guard = ResultGuard(result_from(&result.getattr("__dict__")?)?.unbind());
    result.get_type().getattr("_guard")?.call_method1("__set__", (result, guard)).map(drop)
}

/// A dump as HTML for a notebook.
pub fn dump_as_html(py: Python<'_>, dump: String) -> PyResult<Bound<'_, PyAny>> {
    python::dump::parse_dump(py, (dump,))?.call_method0("_repr_html_")
}
