//! What an allocator's Python objects share: the core, and the object for each id.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use vma_core::{AllocationId, AllocationInfo, AllocatorOptions, Error, Event, PoolId, Strided};

use super::callables::Callables;
use crate::allocation::Allocation;
use crate::convert::Bytes;
use crate::device::Device;
use crate::errors::{exception, warn_from_finalizer, warn_of_leak};
use crate::interrupts::RaisedInWait;
use crate::lifetime::Traverse;
use crate::pool::Pool;
use crate::registry::{Attribute, Registry};

/// Leaks named in a warning; the rest are counted.
const NAMED_LEAKS: usize = 20;

/// What the core leaves for after the call, since it may hold locks and no Python code can run.
pub(super) enum Pending {
    Event(Event),
    /// Host memory that the core has let go of.
    Released(Bytes),
}

type PendingQueue = Arc<Mutex<VecDeque<Pending>>>;

/// Host memory in the core's keeping: an import, or the target of a batch's read.
pub struct Kept(Option<Bytes>, PendingQueue);

impl Kept {
    pub fn strided(&mut self) -> Strided<'_> {
        self.0.as_ref().map_or(Strided::of(&[]), Bytes::strided)
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.1.lock().extend(self.0.take().map(Pending::Released));
    }
}

pub struct Shared {
    /// `None` once closed.
    pub(super) core: Mutex<Option<vma_core::Allocator>>,
    pub device: Py<Device>,
    pub allocations: Registry<AllocationId, Allocation>,
    pub pools: Registry<PoolId, Pool>,
    pub(super) callables: Arc<Callables>,
    pub(super) events: PendingQueue,
    pub(super) raised_in_wait: Arc<RaisedInWait>,
    pub on_allocate: Attribute,
    pub on_free: Attribute,
    /// What finalizers have left for the next call to drop: see `drop_from_finalizer`.
    pub(super) deferred_drops: Mutex<Vec<Box<dyn Send>>>,
    /// Held without the GIL, so that no call meets a pin that another thread is about to drop.
    pub(super) dropping_deferred: Mutex<()>,
    /// The sentence on what Python has dropped, and the count of the core's summaries at the time.
    dropped: Mutex<(u64, String)>,
}

fn leak_report(what: &str, leaks: &[AllocationInfo]) -> String {
    let describe = |leak: &AllocationInfo| match &leak.name {
        Some(name) => format!("{name:?} ({} bytes)", leak.allocation.size),
        None => format!("unnamed ({} bytes)", leak.allocation.size),
    };
    let (named, unnamed): (Vec<_>, Vec<_>) = leaks.iter().partition(|leak| leak.name.is_some());
    let mut list: Vec<_> =
        named.into_iter().chain(unnamed).take(NAMED_LEAKS).map(describe).collect();
    if leaks.len() > NAMED_LEAKS {
        list.push(format!("and {} more", leaks.len() - NAMED_LEAKS));
    }
    format!("{what} with {} leaked allocation(s): {}", leaks.len(), list.join(", "))
}

impl Shared {
    pub fn new(device: Py<Device>, options: AllocatorOptions) -> PyResult<Self> {
        let events = PendingQueue::default();
        let queue = events.clone();
        let options =
            options.observer(Arc::new(move |event| queue.lock().push_back(Pending::Event(event))));
        let raised_in_wait = Arc::<RaisedInWait>::default();
        let raised = raised_in_wait.clone();
        let options = options.should_stop(Arc::new(move || raised.run_handlers()));
        let core = vma_core::Allocator::new(&device.get().acquire()?, options);
        let core = core.map_err(exception).inspect_err(|_| device.get().release())?;
        Ok(Self {
            core: Mutex::new(Some(core)),
            device,
            allocations: Registry::new(),
            pools: Registry::new(),
            callables: Callables::new(),
            events,
            raised_in_wait,
            on_allocate: Attribute::default(),
            on_free: Attribute::default(),
            deferred_drops: Mutex::default(),
            dropping_deferred: Mutex::default(),
            dropped: Mutex::default(),
        })
    }

    pub fn is_open(&self) -> bool {
        self.core.lock().is_some()
    }

    /// Drops a part of the core for a finalizer. That may call the driver, and a borrowed device
    /// may be gone by now, so there it waits until the caller next shows that the device is alive.
    pub fn drop_from_finalizer(&self, part: impl Send + 'static) {
        let device = self.device.get();
        if device.is_inherited() {
            std::mem::forget(part);
        } else if device.is_borrowed && self.is_open() {
            self.deferred_drops.lock().push(Box::new(part));
        }
    }

    /// Wraps host memory for the core to keep. It is released under the GIL once that drops it.
    pub fn keep(&self, host_memory: Bytes) -> Kept {
        Kept(Some(host_memory), self.events.clone())
    }

    /// The exception for an error of `core`. A lack of memory tells what Python has dropped, which
    /// is counted anew only when the core has counted the consumers anew.
    pub(super) fn exception(&self, core: &vma_core::Allocator, error: Error) -> PyErr {
        let Error::OutOfDeviceMemory(message) = error else { return exception(error) };
        let summaries = core.summaries();
        let is_fresh = self.dropped.lock().0 != summaries;
        if is_fresh {
            let ids = self.allocations.ids_where(Allocation::is_dropped);
            let sizes = self.quick_call(|core| {
                let found = ids.iter().filter_map(|&id| core.allocation_info(id).ok());
                Ok(Vec::from_iter(
                    found.filter(|info| !info.is_lost).map(|info| info.allocation.size),
                ))
            });
            let sentence = sizes.ok().filter(|sizes| !sizes.is_empty()).map(|sizes| {
                format!(
                    "dropped {} bytes in {} allocation(s) without freeing them; \
                     allocator.allocations() still lists them",
                    sizes.iter().copied().fold(0, u64::saturating_add),
                    sizes.len()
                )
            });
            *self.dropped.lock() = (summaries, sentence.unwrap_or_default());
        }
        let message = match (self.dropped.lock().1.as_str(), is_fresh) {
            ("", _) => message,
            (dropped, true) => format!("{message}. Python has {dropped}"),
            (dropped, false) => format!("{message}. When last counted, Python had {dropped}"),
        };
        exception(Error::OutOfDeviceMemory(message))
    }

    /// Lets go of what Python keeps for an allocation that is gone.
    pub fn forget(&self, id: AllocationId) {
        if let Some(allocation) = self.allocations.remove(id) {
            allocation.get().clear();
        }
    }

    pub fn is_alive(&self, id: AllocationId) -> bool {
        self.quick_call(|core| Ok(core.allocation_info(id).is_ok())).unwrap_or(false)
    }

    /// Forgets an allocation after an attempt to free it. Corruption is reported once it is freed.
    pub fn forget_if_freed(&self, id: AllocationId, outcome: PyResult<()>) -> PyResult<()> {
        if outcome.is_ok() || !self.is_alive(id) {
            self.forget(id);
        }
        outcome
    }

    /// Forgets those of `ids` that the core has freed by itself.
    pub fn forget_freed(&self, ids: impl IntoIterator<Item = AllocationId>) {
        ids.into_iter().filter(|&id| !self.is_alive(id)).for_each(|id| self.forget(id));
    }

    /// Frees or destroys something; that it is gone already is no error. `exists` tells.
    pub fn free_once(
        &self,
        py: Python<'_>,
        end: impl FnOnce(&vma_core::Allocator) -> Result<(), Error> + Send,
        exists: impl FnOnce(&vma_core::Allocator) -> bool + Send,
    ) -> PyResult<()> {
        self.call(py, |core| {
            let Ok(core) = core else { return Ok(()) };
            match end(core) {
                Err(Error::State(_)) if !exists(core) => Ok(()),
                outcome => outcome,
            }
        })
    }

    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        if !self.is_open() {
            return Ok(());
        }
        let leaks = self.call_after_batches(py, vma_core::Allocator::close)?;
        let closed = self.core.lock().take();
        if closed.is_some() {
            self.device.get().release();
        }
        self.call(py, |_| {
            drop(closed);
            Ok(())
        })?;
        self.allocations.ids().into_iter().for_each(|id| self.forget(id));
        drop(self.pools.take_all());
        if leaks.is_empty() {
            Ok(())
        } else {
            warn_of_leak(py, &leak_report("allocator closed", &leaks))
        }
    }

    /// Breaks cycles for the collector.
    pub fn clear(&self) {
        self.on_allocate.set(None);
        self.on_free.set(None);
        drop(self.callables.waiting.take_all());
        // While all are held, or a list linked through `user_data` would be dropped by recursion.
        let allocations = self.allocations.take_all();
        allocations.values().for_each(|allocation| allocation.get().clear());
        drop(self.pools.take_all());
    }
}

impl Traverse for Shared {
    fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.on_allocate.traverse(visit)?;
        self.on_free.traverse(visit)?;
        self.allocations.traverse(visit)?;
        self.callables.waiting.traverse(visit)?;
        self.pools.traverse(visit)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let Some(core) = self.core.get_mut().take() else { return };
        let device = self.device.get();
        if device.is_inherited() {
            return std::mem::forget((core, std::mem::take(self.deferred_drops.get_mut())));
        }
        device.release();
        let total = core.statistics().total;
        let count = core.allocations().iter().filter(|info| !info.is_lost).count();
        if device.is_borrowed && (total.block_count > 0 || core.has_command_buffers()) {
            std::mem::forget((core, std::mem::take(self.deferred_drops.get_mut())));
        } else {
            drop(core);
        }
        if count > 0 || (device.is_borrowed && total.block_count > 0) {
            let bytes = total.block_bytes;
            let message = format!(
                "unclosed allocator with {count} leaked allocation(s) in {bytes} bytes of memory"
            );
            warn_from_finalizer(&message);
        }
    }
}
