//! Retired callables. The core holds only their numbers, so the garbage collector can see them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, ThreadId};

use parking_lot::Mutex;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

use crate::registry::Registry;

pub struct Callables {
    pub waiting: Registry<u64, PyAny>,
    count: AtomicU64,
    /// What they have raised in each thread's present call.
    raised: Mutex<HashMap<ThreadId, PyErr>>,
}

impl Callables {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { waiting: Registry::new(), count: 0.into(), raised: Mutex::default() })
    }

    /// Keeps a callable, and returns its number and what the core is to call.
    pub fn add(
        self: &Arc<Self>,
        callable: &Bound<'_, PyAny>,
    ) -> (u64, impl FnOnce() + Send + 'static) {
        let (number, this) = (self.count.fetch_add(1, Relaxed), Arc::downgrade(self));
        self.waiting.get_or_insert(callable.py(), number, callable.clone().unbind());
        (number, move || {
            _ = Python::try_attach(|py| this.upgrade().map(|this| this.run(py, number)))
        })
    }

    fn run(&self, py: Python<'_>, number: u64) {
        // Set aside, or a call of the allocator within this callable would raise it.
        let earlier = self.raised.lock().remove(&thread::current().id());
        let error = self.waiting.remove(number).and_then(|callable| callable.call0(py).err());
        let kept = match (earlier, error) {
            (Some(first), Some(later)) if later.is_instance_of::<PyException>(py) => {
                let _ = first.add_note(py, format!("Another retired callable raised {later}"));
                Some(first)
            }
            (earlier, error) => error.or(earlier),
        };
        self.raised.lock().extend(kept.map(|error| (thread::current().id(), error)));
    }

    /// The outcome of a call that may have run callables. The first that raised goes before it.
    pub fn after<R>(&self, outcome: PyResult<R>) -> PyResult<R> {
        let mut raised = self.raised.lock();
        let error = (!raised.is_empty()).then(|| raised.remove(&thread::current().id())).flatten();
        drop(raised);
        error.map_or(outcome, Err)
    }
}
