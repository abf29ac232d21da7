//! What an allocator's Python objects share: the way into the core, and who is who.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use vma_core::ash::vk::Handle as _;
use vma_core::{AllocationId, AllocationInfo, AllocatorOptions, Error, Event, PoolId};

use crate::allocation::Allocation;
use crate::convert::Bytes;
use crate::device::Device;
use crate::errors::{StateError, exception, warn_from_finalizer, warn_of_leak};
use crate::interrupts::raise_later;
use crate::lifetime::Traverse;
use crate::pool::Pool;
use crate::python;
use crate::registry::{Attribute, Registry};

/// Leaks named in a warning; the rest are counted.
const NAMED_LEAKS: usize = 20;

/// What the core has to tell. It may hold locks at the time, so no Python code can run.
enum Notice {
    Event(Event),
    /// Imported host memory that the device has let go of.
    Returned(Bytes),
}

type Notices = Arc<Mutex<VecDeque<Notice>>>;

/// Host memory in the core's keeping, which may outlast the allocation's id.
struct Loan(Option<Bytes>, Notices);

impl Drop for Loan {
    fn drop(&mut self) {
        self.1.lock().extend(self.0.take().map(Notice::Returned));
    }
}

pub struct Shared {
    /// `None` once closed.
    core: Mutex<Option<vma_core::Allocator>>,
    pub device: Py<Device>,
    pub allocations: Registry<AllocationId, Allocation>,
    pub pools: Registry<PoolId, Pool>,
    events: Notices,
    pub on_allocate: Attribute,
    pub on_free: Attribute,
    /// What finalizers have left for the next call to drop: see `dispose`.
    orphans: Mutex<Vec<Box<dyn Send>>>,
    /// Held without the GIL, so that no call meets a pin that another thread is about to drop.
    dropping_orphans: Mutex<()>,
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
        let events = Notices::default();
        let queue = events.clone();
        let options =
            options.observer(Arc::new(move |event| queue.lock().push_back(Notice::Event(event))));
        let core = vma_core::Allocator::new(&device.get().acquire()?, options);
        let core = core.map_err(exception).inspect_err(|_| device.get().release())?;
        Ok(Self {
            core: Mutex::new(Some(core)),
            device,
            allocations: Registry::new(),
            pools: Registry::new(),
            events,
            on_allocate: Attribute::default(),
            on_free: Attribute::default(),
            orphans: Mutex::default(),
            dropping_orphans: Mutex::default(),
            dropped: Mutex::default(),
        })
    }

    pub fn try_core(&self) -> Option<vma_core::Allocator> {
        self.core.lock().clone()
    }

    pub fn core(&self) -> PyResult<vma_core::Allocator> {
        self.try_core().ok_or_else(|| StateError::new_err("the allocator is closed"))
    }

    /// A quick look, which causes no event and keeps the GIL where it can. On a borrowed device it
    /// cannot: a pool's lock may be held by a driver call that is in the caller's debug callback.
    pub fn look<R: Send>(
        &self,
        look: impl FnOnce(&vma_core::Allocator) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let core = self.core()?;
        let outcome = match self.device.get().is_borrowed {
            true => Python::attach(|py| py.detach(|| look(&core))),
            false => look(&core),
        };
        outcome.map_err(exception)
    }

    /// A call that may be slow. It runs without the GIL.
    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&vma_core::Allocator) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let core = self.core()?;
        self.run(py, || call(&core)).map_err(exception)
    }

    /// Runs without the GIL, after what finalizers have left and before the events are delivered.
    pub fn run<R: Send>(&self, py: Python<'_>, work: impl FnOnce() -> R + Send) -> R {
        let outcome = self.detached(py, work);
        self.deliver(py).unwrap_or_else(|interruption| raise_later(py, interruption));
        outcome
    }

    /// The first half of `run`; `deliver` must follow.
    pub fn detached<R: Send>(&self, py: Python<'_>, work: impl FnOnce() -> R + Send) -> R {
        py.detach(|| {
            if self.device.get().is_borrowed {
                let _turn = self.dropping_orphans.lock();
                let orphans = std::mem::take(&mut *self.orphans.lock());
                drop(orphans);
            }
            work()
        })
    }

    /// Drops a part of the core for a finalizer. That may call the driver, and a borrowed device
    /// may be gone by now, so there it waits until the caller next shows that the device is alive.
    pub fn dispose(&self, part: impl Send + 'static) {
        let device = self.device.get();
        if device.is_inherited() {
            std::mem::forget(part);
        } else if device.is_borrowed && self.core.lock().is_some() {
            self.orphans.lock().push(Box::new(part));
        }
    }

    /// The call that caused an event has succeeded, so a callback's exception cannot be its own.
    /// The error is an interruption, which has kept no event from being delivered.
    pub fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        let mut interrupted = Ok(());
        // One by one, so that those which a callback causes come after those already waiting.
        for notice in std::iter::from_fn(|| self.events.lock().pop_front()) {
            let event = match notice {
                Notice::Event(event) => event,
                Notice::Returned(host_memory) => {
                    drop(host_memory);
                    continue;
                }
            };
            // Or a pending signal would strike in place of the callback.
            interrupted = interrupted.and(py.check_signals());
            let outcome = match event {
                Event::Allocated { memory, memory_type, size } => {
                    let fields = (memory_type, memory.as_raw(), size);
                    python::events::allocated(py, (self.on_allocate.get(py), fields))
                }
                Event::Freed { memory, memory_type, size } => {
                    let fields = (memory_type, memory.as_raw(), size);
                    python::events::freed(py, (self.on_free.get(py), fields))
                }
                Event::Refused { memory_type, size, reason } => {
                    python::events::refused(py, (memory_type, size, reason))
                }
                _ => continue,
            };
            match outcome {
                Err(error) if error.is_instance_of::<PyKeyboardInterrupt>(py) => {
                    interrupted = interrupted.and(Err(error))
                }
                Err(error) => error.write_unraisable(py, None),
                Ok(_) => {}
            }
        }
        interrupted
    }

    /// Wraps host memory for the core to keep. It is released under the GIL once that drops it.
    pub fn lend(&self, host_memory: Bytes) -> Box<dyn std::any::Any + Send> {
        Box::new(Loan(Some(host_memory), self.events.clone()))
    }

    /// The exception for an error of `core`. A lack of memory tells what Python has dropped, which
    /// is counted anew only when the core has counted the consumers anew.
    pub fn exception(&self, core: &vma_core::Allocator, error: Error) -> PyErr {
        let Error::OutOfDeviceMemory(message) = error else { return exception(error) };
        let summaries = core.summaries();
        let is_fresh = self.dropped.lock().0 != summaries;
        if is_fresh {
            let ids = self.allocations.ids_where(Allocation::is_dropped);
            let sizes = self.look(|core| {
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
        self.look(|core| Ok(core.allocation_info(id).is_ok())).unwrap_or(false)
    }

    /// Forgets an allocation after an attempt to free it. Corruption is reported once it is freed.
    pub fn forget_after(&self, id: AllocationId, outcome: PyResult<()>) -> PyResult<()> {
        if outcome.is_ok() || !self.is_alive(id) {
            self.forget(id);
        }
        outcome
    }

    /// Forgets those of `ids` that the core has freed by itself.
    pub fn prune(&self, ids: impl IntoIterator<Item = AllocationId>) {
        ids.into_iter().filter(|&id| !self.is_alive(id)).for_each(|id| self.forget(id));
    }

    /// Frees or destroys something; that it is gone already is no error. `exists` tells.
    pub fn end(
        &self,
        py: Python<'_>,
        end: impl FnOnce(&vma_core::Allocator) -> Result<(), Error> + Send,
        exists: impl FnOnce(&vma_core::Allocator) -> bool + Send,
    ) -> PyResult<()> {
        let Some(core) = self.try_core() else { return Ok(()) };
        let outcome = self.run(py, || match end(&core) {
            Err(Error::State(_)) if !exists(&core) => Ok(()),
            outcome => outcome,
        });
        outcome.map_err(exception)
    }

    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some(core) = self.try_core() else { return Ok(()) };
        let leaks = self.run(py, move || core.close()).map_err(exception)?;
        let closed = self.core.lock().take();
        if closed.is_some() {
            self.device.get().release();
        }
        self.run(py, || drop(closed));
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
        self.pools.traverse(visit)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let Some(core) = self.core.get_mut().take() else { return };
        let device = self.device.get();
        if device.is_inherited() {
            return std::mem::forget((core, std::mem::take(self.orphans.get_mut())));
        }
        device.release();
        let total = core.statistics().total;
        let count = core.allocations().iter().filter(|info| !info.is_lost).count();
        if device.is_borrowed && (total.block_count > 0 || core.has_command_buffers()) {
            std::mem::forget((core, std::mem::take(self.orphans.get_mut())));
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
