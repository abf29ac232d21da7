//! Python references that the garbage collector can see and any thread can change.

use std::collections::HashMap;
use std::hash::Hash;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

use crate::interpreter::release;
use crate::lifetime::Traverse;

/// How many references there are to an object. Whoever has one at hand holds the GIL.
pub fn references<T>(object: &Py<T>) -> isize {
    // SAFETY: the object is alive.
    unsafe { pyo3::ffi::Py_REFCNT(object.as_ptr()) }
}

/// The one Python object for each live id. It keeps the object, and its `user_data`, alive.
pub struct Registry<K, T>(Mutex<HashMap<K, Py<T>>>);

impl<K: Copy + Eq + Hash, T> Registry<K, T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    pub fn get(&self, py: Python<'_>, id: K) -> Option<Py<T>> {
        self.0.lock().get(&id).map(|object| object.clone_ref(py))
    }

    /// The object for `id`: `fresh`, unless another thread was quicker.
    pub fn get_or_insert(&self, py: Python<'_>, id: K, fresh: Py<T>) -> Py<T> {
        self.0.lock().entry(id).or_insert_with(|| fresh.clone_ref(py)).clone_ref(py)
    }

    pub fn remove(&self, id: K) -> Option<Py<T>> {
        self.0.lock().remove(&id)
    }

    pub fn ids(&self) -> Vec<K> {
        self.0.lock().keys().copied().collect()
    }

    /// `test` must run no Python code.
    pub fn ids_where(&self, test: impl Fn(&Py<T>) -> bool) -> Vec<K> {
        self.0.lock().iter().filter(|(_, object)| test(object)).map(|(&id, _)| id).collect()
    }

    pub fn take_all(&self) -> HashMap<K, Py<T>> {
        std::mem::take(&mut self.0.lock())
    }
}

impl<K, T> Traverse for Registry<K, T> {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.0
            .try_lock()
            .map_or(Ok(()), |all| all.values().try_for_each(|object| visit.call(object)))
    }
}

/// One optional reference.
#[derive(Default)]
pub struct Attribute(Mutex<Option<Py<PyAny>>>);

impl Attribute {
    pub fn get(&self, py: Python<'_>) -> Option<Py<PyAny>> {
        self.0.lock().as_ref().map(|object| object.clone_ref(py))
    }

    /// The references to its object, its own included; 0 if it has none.
    pub fn references(&self) -> isize {
        self.0.lock().as_ref().map_or(0, references)
    }

    pub fn set(&self, value: Option<Py<PyAny>>) {
        let old = std::mem::replace(&mut *self.0.lock(), value);
        if let Some(old) = old {
            // Whoever has an attribute at hand holds the GIL.
            Python::attach(|py| release(py, old));
        }
    }
}

impl Traverse for Attribute {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.0.try_lock().map_or(Ok(()), |object| visit.call(object.as_ref()))
    }
}
