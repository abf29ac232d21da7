//! Keyword arguments that are parsed by name.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::{Int, U32};

pub type Keywords<'a, 'py> = Option<&'a Bound<'py, PyDict>>;

/// Gives each keyword to `take`, which says whether it knows the name.
pub fn each_keyword<'py>(
    keywords: Keywords<'_, 'py>,
    mut take: impl FnMut(&str, &Bound<'py, PyAny>) -> PyResult<bool>,
) -> PyResult<()> {
    // A copy, because converting a value can run code that changes the dict.
    for (key, value) in keywords.iter().flat_map(|dict| dict.iter().collect::<Vec<_>>()) {
        let name = key.extract::<&str>()?;
        let known = take(name, &value).inspect_err(|error| {
            let _ = error.add_note(key.py(), format!("while processing '{name}'"));
        })?;
        if !known {
            return Err(PyTypeError::new_err(format!("unexpected keyword argument {name:?}")));
        }
    }
    Ok(())
}

pub fn bits(value: &Bound<'_, PyAny>) -> PyResult<u32> {
    value.extract::<U32>().map(|number| number.0)
}

pub fn enumeration(value: &Bound<'_, PyAny>) -> PyResult<i32> {
    value.extract::<Int<i32>>().map(|number| number.0)
}
