//! `Allocator.retire`, and finding what is still allocated.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use vma_core::{After, Object};

use crate::allocation::Allocation;
use crate::allocator::Allocator;
use crate::arena::Slice;
use crate::batch::Ticket;
use crate::convert::{Handle, U64};
use crate::resources::{Buffer, Image, Target};

/// Memory, offset, size, alignment, kind and dedication.
type Place = (u64, u64, u64, u64, u32, bool);

fn place(info: vma_core::AllocationInfo) -> Place {
    let vma_core::Allocation { memory, offset, size, .. } = info.allocation;
    let memory = vma_core::ash::vk::Handle::as_raw(memory);
    (memory, offset, size, info.alignment, info.kind as u32, info.is_dedicated)
}

fn after(
    fence: Option<Handle>,
    timeline: (Option<Handle>, Option<U64>),
    ticket: Option<&Bound<'_, Ticket>>,
) -> PyResult<After> {
    match (fence, timeline, ticket) {
        (None, (None, None), None) => Ok(After::frames()),
        // SAFETY: raw handles are the caller's to get right.
        (Some(fence), (None, None), None) => Ok(unsafe { After::fence(fence.typed()) }),
        (None, (Some(semaphore), Some(value)), None) => {
            // SAFETY: as above.
            Ok(unsafe { After::timeline(semaphore.typed(), value.0) })
        }
        (None, (None, None), Some(ticket)) => Ok(After::ticket(&ticket.get().core)),
        _ => Err(PyTypeError::new_err(
            "give a fence, or a semaphore and a value, or a ticket, or nothing to count frames",
        )),
    }
}

#[pymethods]
impl Allocator {
    /// End a Buffer, an Image, a Slice or an Allocation that the GPU may still be using, and free it later.
    ///
    /// It is freed once `frame_index` has advanced by more than `frames_in_use`; or else once
    /// `fence` is signalled, the timeline `semaphore` has reached `value`, or `ticket` is done. Keep
    /// a fence or a semaphore alive until a `collect` has seen that.
    ///
    /// To you it is destroyed at once, so a second call does nothing.
    /// While a view lives it raises BufferError.
    ///
    /// A callable is called once it is due, in `collect`, `close` or the `frame_index` setter. If
    /// it raises the rest still run, and that call then raises the same.
    #[pyo3(signature = (target, /, *, fence = None, semaphore = None, value = None, ticket = None))]
    fn retire(
        this: &Bound<'_, Self>,
        target: &Bound<'_, PyAny>,
        fence: Option<Handle>,
        semaphore: Option<Handle>,
        value: Option<U64>,
        ticket: Option<&Bound<'_, Ticket>>,
    ) -> PyResult<()> {
        let after = after(fence, (semaphore, value), ticket)?;
        if target.is_callable() {
            let (number, call) = this.get().callables.add(target);
            let outcome = this.get().call(this.py(), |core| core?.retire_call(call, after));
            return outcome.inspect_err(|_| drop(this.get().callables.waiting.remove(number)));
        }
        if let Ok(slice) = target.cast::<Slice>().map(Bound::get) {
            let Some(live) = slice.to_end_in(this)? else { return Ok(()) };
            return this
                .get()
                .call(this.py(), |core| slice.unless_ended(core?.retire_slice(live, after)));
        }
        let retire = |core: &vma_core::Allocator, object: Object| core.retire(object, after);
        match Target::of(target)? {
            Target::Allocation(allocation) => {
                allocation.id_in(this).and_then(|_| allocation.free_once(this.py(), retire))
            }
            Target::Buffer(Buffer(resource)) | Target::Image(Image(resource)) => {
                resource.id_in(this).and_then(|_| resource.free_once(this.py(), retire))
            }
        }
    }

    /// Free what has been retired and is due, and return how many objects that was. It never waits.
    ///
    /// Setting `frame_index` does this too, as does an allocation before it grows a pool or fails.
    /// Once you have waited for the GPU, `everything` frees the rest as well.
    #[pyo3(signature = (*, everything = false))]
    fn collect(&self, py: Python<'_>, everything: bool) -> PyResult<usize> {
        let collect = if everything {
            vma_core::Allocator::collect_all
        } else {
            vma_core::Allocator::collect
        };
        self.callables.after(self.call(py, |core| collect(core?)))
    }

    /// Every allocation that is yet to be freed, those that Python has dropped included.
    ///
    /// An allocation's `resource` is its Buffer or Image. Lost ones are listed, and retired ones not.
    #[pyo3(name = "allocations")]
    fn list_allocations(&self, py: Python<'_>) -> PyResult<Vec<Py<Allocation>>> {
        let all = self.call(py, |core| Ok(core?.allocations()))?;
        Ok(all.iter().filter_map(|info| self.allocations.get(py, info.allocation.id)).collect())
    }

    /// The memory type, size and dedication of what is retired and still held, for the testing kit.
    fn _retired(&self, py: Python<'_>) -> PyResult<Vec<(u32, u64, bool)>> {
        let all = self.call(py, |core| Ok(core?.retired()))?.into_iter();
        Ok(all
            .map(|info| (info.allocation.memory_type, info.allocation.size, info.is_dedicated))
            .collect())
    }

    /// The places of what is retired and still held, for the testing kit's model.
    fn _retired_places(&self, py: Python<'_>) -> PyResult<Vec<Place>> {
        Ok(self.call(py, |core| Ok(core?.retired()))?.into_iter().map(place).collect())
    }

    /// The generation, size, memory type and place of each arena's buffers, for the testing kit.
    fn _arena_buffers(&self, py: Python<'_>) -> PyResult<Vec<(u64, u64, u32, Place)>> {
        let all = self.call(py, |core| Ok(core?.arena_buffers()))?.into_iter();
        Ok(all.map(|it| (it.0, it.1, it.2.allocation.memory_type, place(it.2))).collect())
    }
}
