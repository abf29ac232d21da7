//! `Allocator.recording`, and the context manager that it returns.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use super::Allocator;
use crate::errors::StateError;
use crate::lifetime::context_manager;

/// A file that is emptied only once the recording has started, since a second one may be refused.
struct Output {
    file: File,
    needs_truncating: bool,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if std::mem::take(&mut self.needs_truncating) && self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// The subclass of OSError that Python itself would raise, with the file's name.
fn os_error(error: io::Error, path: &Path) -> PyErr {
    let Some(code) = error.raw_os_error() else { return error.into() };
    let text = error.to_string().replace(&format!(" (os error {code})"), "");
    PyOSError::new_err((code, text, path.as_os_str().to_owned()))
}

#[pyclass(frozen, module = "pyvma")]
pub struct Recording {
    core: Mutex<Option<vma_core::Recording>>,
    path: PathBuf,
}

#[pymethods]
impl Allocator {
    /// A context manager that writes a workload for `pyvma replay`: the allocations that are live,
    /// then each allocation, free and new frame. Leaving raises OSError if writing failed.
    fn recording(&self, py: Python<'_>, path: PathBuf) -> PyResult<Recording> {
        self.check_open()?;
        let file =
            py.detach(|| OpenOptions::new().write(true).create(true).truncate(false).open(&path));
        let output =
            Output { file: file.map_err(|error| os_error(error, &path))?, needs_truncating: true };
        let core = self.call(py, |core| core?.recording(output))?;
        Ok(Recording { core: Mutex::new(Some(core)), path })
    }
}

impl Recording {
    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        let core = self.core.lock().take();
        let outcome = py.detach(|| core.map_or(Ok(()), vma_core::Recording::finish));
        outcome.map_err(|error| os_error(error, &self.path))
    }

    fn check_running(&self) -> PyResult<()> {
        let is_running = self.core.lock().is_some();
        is_running.then_some(()).ok_or_else(|| StateError::new_err("this recording has ended"))
    }
}

context_manager!(Recording, enter: Recording::check_running, exit: Recording::finish);
