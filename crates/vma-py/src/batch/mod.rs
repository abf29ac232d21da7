//! `pyvma.TransferBatch`.

mod ticket;

use std::cell::RefCell;

use parking_lot::ReentrantMutex;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use vma_core::ash::vk::{self, Handle as _};
use vma_core::{Batch, Error};

use ticket::wait;
pub use ticket::{Readback, Ticket};

use crate::access::{Word, any_contents, size_to_read};
use crate::allocator::{Allocator, Kept};
use crate::arena::Slice;
use crate::convert::{
    Bytes, Handle, Int, Keywords, Layout, OptionalSize, U64, each_keyword, layout_of,
};
use crate::errors::warn_from_finalizer;
use crate::lifetime::{context_manager, traverse_fields};
use crate::python;
use crate::resources::pixels::RegionArguments;
use crate::resources::{Image, Target, exists};

const ENDED: &str = "this batch has ended; start another with transfers()";

enum State {
    Open(Box<Batch>),
    Submitted(vma_core::Ticket),
    Ended,
}

impl State {
    fn open(&mut self) -> Result<&mut Batch, Error> {
        match self {
            Self::Open(batch) => Ok(batch),
            _ => Err(Error::State(ENDED.into())),
        }
    }

    /// Ends it, and gives the batch if it was open.
    fn take(&mut self) -> Option<Batch> {
        match std::mem::replace(self, Self::Ended) {
            Self::Open(batch) => Some(*batch),
            other => {
                *self = other;
                None
            }
        }
    }

    fn is_recorded(&self) -> bool {
        matches!(self, Self::Open(batch) if batch.is_recorded())
    }

    /// Submits it if it is open. `None` if it has ended some other way.
    fn submit(&mut self) -> Result<Option<vma_core::Ticket>, Error> {
        if let Some(batch) = self.take() {
            *self = Self::Submitted(batch.submit()?);
        }
        Ok(if let Self::Submitted(ticket) = self { Some(ticket.clone()) } else { None })
    }
}

/// Many transfers in one submission, which take effect in the order of the calls.
///
/// Leaving a `with` statement submits them and waits; an exception cancels them. Data is copied as
/// each call is made. What the batch names stays in place until it is over, even if it is destroyed.
/// A batch that outgrows its staging memory is submitted in parts, which cancelling cannot undo.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct TransferBatch {
    /// Locked only without the GIL. A signal's handler may come back here while a call waits.
    state: ReentrantMutex<RefCell<State>>,
    allocator: Py<Allocator>,
}

#[pymethods]
impl Allocator {
    /// Start a batch of transfers for the device's queue.
    ///
    /// Given a VkCommandBuffer, the batch records each call into that instead. Submit it, wait for
    /// it, and then call `finish()`.
    #[pyo3(signature = (command_buffer = None))]
    fn transfers(
        this: &Bound<'_, Self>,
        command_buffer: Option<Handle>,
    ) -> PyResult<TransferBatch> {
        let batch = this.get().call(this.py(), |core| match command_buffer {
            None => core?.transfers(),
            // SAFETY: raw handles are the caller's to get right.
            Some(commands) => unsafe { core?.record_transfers(commands.typed()) },
        })?;
        let state = ReentrantMutex::new(RefCell::new(State::Open(Box::new(batch))));
        Ok(TransferBatch { state, allocator: this.clone().unbind() })
    }
}

/// Refuses an image's keywords where there is no image.
fn no_region(keywords: Keywords) -> PyResult<()> {
    each_keyword(keywords, |_, _| Ok(false))
}

/// `None` for what has plain bytes.
fn image_or_bytes<'a>(object: &'a Bound<'_, PyAny>) -> PyResult<Option<&'a Image>> {
    if object.is_instance_of::<Slice>() {
        return Ok(None);
    }
    Ok(if let Target::Image(image) = Target::of(object)? { Some(image) } else { None })
}

fn byte_offset(offset: Option<&Bound<'_, PyAny>>) -> PyResult<u64> {
    offset.map_or(Ok(0), |offset| Ok(offset.extract::<U64>()?.0))
}

impl TransferBatch {
    fn with_state<R>(&self, call: impl FnOnce(&mut State) -> Result<R, Error>) -> Result<R, Error> {
        let state = self.state.lock();
        let busy = |_| Error::State("this batch is in the call that the signal interrupted".into());
        call(&mut *state.try_borrow_mut().map_err(busy)?)
    }

    fn with_batch<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut Batch) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        self.allocator
            .get()
            .call(py, |core| core.and_then(|_| self.with_state(|state| call(state.open()?))))
    }

    /// Submits it and waits, unless it has ended or records into the caller's command buffer.
    fn complete(&self, py: Python<'_>, waits_for_earlier: bool) -> PyResult<()> {
        let ticket = self.allocator.get().call(py, |_| {
            self.with_state(|state| match state {
                State::Submitted(_) if !waits_for_earlier => Ok(None),
                state if state.is_recorded() => Ok(None),
                state => state.submit(),
            })
        })?;
        ticket.map_or(Ok(()), |ticket| wait(self.allocator.bind(py), &ticket, None).map(drop))
    }
}

#[pymethods]
impl TransferBatch {
    /// As `write` of a Buffer, a Slice, an Allocation or an Image. The keywords are an image's.
    #[pyo3(signature = (target, data, offset = None, **region))]
    fn write(
        &self,
        target: &Bound<'_, PyAny>,
        data: &Bound<'_, PyAny>,
        offset: Option<&Bound<'_, PyAny>>,
        region: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<()> {
        let (py, allocator) = (target.py(), self.allocator.bind(target.py()));
        let image = image_or_bytes(target).map_err(|error| match image_or_bytes(data) {
            Ok(_) => PyTypeError::new_err("the target comes first: write(target, data)"),
            Err(_) => error,
        })?;
        let Some(image) = image else {
            no_region(region)?;
            let (target, offset) = (any_contents(allocator, target)?, byte_offset(offset)?);
            let bytes = Bytes::source(data)?;
            return self
                .with_batch(py, |batch| batch.write_strided(target, offset, bytes.strided()));
        };
        let mut request = RegionArguments::default().at(offset)?.with(region, true)?;
        let (id, info) = (image.0.live_id_in(allocator)?, image.info()?);
        let bytes = request.pixels(&info, data)?;
        if let Some(handle) = image.may_lose_contents(&info, &request)?
            && !self.with_batch(py, |batch| Ok(batch.lays_out(handle)))?
        {
            Image::warn_of_loss(py)?;
        }
        let RegionArguments { region, layout, .. } = request;
        self.with_batch(py, |batch| batch.write_image_strided(id, &region, bytes.strided(), layout))
    }

    /// As `read` of a Buffer, a Slice, an Allocation or an Image. The bytes come from the result, later.
    #[pyo3(signature = (source, size = OptionalSize(None), offset = None, **region), text_signature = "($self, source, size=None, offset=None, **region)")]
    fn read(
        &self,
        source: &Bound<'_, PyAny>,
        size: OptionalSize,
        offset: Option<&Bound<'_, PyAny>>,
        region: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Readback> {
        let (py, allocator) = (source.py(), self.allocator.bind(source.py()));
        let storage = |size: u64| {
            let storage = python::arrays::storage(py, (size,))?;
            PyResult::Ok((allocator.get().keep(Bytes::writable(&storage)?), storage.unbind()))
        };
        let (core, storage, form) = match image_or_bytes(source)? {
            Some(_) if size.0.is_some() => {
                return Err(PyTypeError::new_err("an image has no size to read; give an extent"));
            }
            Some(image) => {
                let request = RegionArguments::default().at(offset)?.with(region, false)?;
                let (id, info) = (image.0.live_id_in(allocator)?, image.info()?);
                let form = request.array_form(py, &info)?.unbind();
                let (target, storage) = storage(request.size_to_read(&info)?)?;
                // SAFETY: the export is writable.
                let core = self.with_batch(py, |batch| unsafe {
                    batch.read_image_strided((id, &request.region), target, Kept::strided)
                })?;
                (core, storage, Some(form))
            }
            None => {
                no_region(region)?;
                let from = (any_contents(allocator, source)?, byte_offset(offset)?);
                let (target, storage) = storage(size_to_read(source, size, from.1)?)?;
                // SAFETY: as above.
                let core = self.with_batch(py, |batch| unsafe {
                    batch.read_strided(from, target, Kept::strided)
                })?;
                (core, storage, None)
            }
        };
        Ok(Readback { core, storage, form, allocator: allocator.clone().unbind() })
    }

    /// As `Buffer.read_into`, for a Buffer, a Slice or an Allocation. `target` is filled by the time that the
    /// batch's ticket is done; leave it alone until then.
    #[pyo3(signature = (source, target, offset = Int(0)), text_signature = "($self, source, target, offset=0)")]
    fn read_into(
        &self,
        source: &Bound<'_, PyAny>,
        target: &Bound<'_, PyAny>,
        offset: U64,
    ) -> PyResult<()> {
        let allocator = self.allocator.bind(source.py());
        let from = (any_contents(allocator, source)?, offset.0);
        let target = allocator.get().keep(Bytes::target(target)?);
        // SAFETY: the export is writable.
        self.with_batch(source.py(), |batch| unsafe {
            batch.read_strided(from, target, Kept::strided).map(drop)
        })
    }

    /// As `Buffer.fill`, for a Buffer, a Slice or an Allocation.
    #[pyo3(signature = (target, value = Word(0), offset = Int(0), size = OptionalSize(None)), text_signature = "($self, target, value=0, offset=0, size=None)")]
    fn fill(
        &self,
        target: &Bound<'_, PyAny>,
        value: Word,
        offset: U64,
        size: OptionalSize,
    ) -> PyResult<()> {
        let (py, target) = (target.py(), any_contents(self.allocator.bind(target.py()), target)?);
        self.with_batch(py, |batch| batch.fill(target, offset.0, size.or_whole(), value.0))
    }

    /// As `Buffer.copy_to`, between Buffers, Slices or Allocations.
    #[pyo3(signature = (source, target, size = OptionalSize(None), offset = Int(0), target_offset = Int(0)), text_signature = "($self, source, target, size=None, offset=0, target_offset=0)")]
    fn copy(
        &self,
        source: &Bound<'_, PyAny>,
        target: &Bound<'_, PyAny>,
        size: OptionalSize,
        offset: U64,
        target_offset: U64,
    ) -> PyResult<()> {
        let allocator = self.allocator.bind(source.py());
        let from = (any_contents(allocator, source)?, offset.0);
        let to = (any_contents(allocator, target)?, target_offset.0);
        self.with_batch(source.py(), |batch| batch.copy(from, to, size.or_whole()))
    }

    /// As `Image.generate_mipmaps`.
    #[pyo3(signature = (image, *, layout = None))]
    fn generate_mipmaps(&self, image: &Bound<'_, Image>, layout: Option<Layout>) -> PyResult<()> {
        let id = image.get().0.live_id_in(self.allocator.bind(image.py()))?;
        self.with_batch(image.py(), |batch| batch.generate_mipmaps(id, layout.map(layout_of)))
    }

    /// As `Image.transition`.
    fn transition(&self, image: &Bound<'_, Image>, layout: Layout) -> PyResult<()> {
        let id = image.get().0.live_id_in(self.allocator.bind(image.py()))?;
        self.with_batch(image.py(), |batch| batch.transition(id, layout_of(layout)))
    }

    /// End Buffers, Images, Slices or Allocations that this batch or earlier ones use. They are freed once
    /// it has run or is cancelled. To you they are destroyed at once, as by `Allocator.retire`.
    #[pyo3(signature = (*targets))]
    fn retire(&self, targets: &Bound<'_, PyTuple>) -> PyResult<()> {
        let allocator = self.allocator.bind(targets.py());
        let (slices, others): (Vec<_>, Vec<_>) =
            targets.iter().partition(|target| target.is_instance_of::<Slice>());
        let mut live_slices = Vec::new();
        for slice in &slices {
            let slice = slice.cast::<Slice>()?.get();
            live_slices.extend(slice.to_end_in(allocator)?.map(|core| (slice, core)));
        }
        let ids = others.iter().map(|target| Target::of(target)?.ids_in(allocator));
        let (objects, owned): (Vec<_>, Vec<_>) = ids.collect::<PyResult<_>>()?;
        let core = allocator.get().quick_call(|core| Ok(core.clone()))?;
        let outcome = self.with_batch(targets.py(), |batch| {
            let alive = || objects.iter().copied().filter(|&object| exists(&core, object));
            alive().try_for_each(|object| core.check_retirable(object))?;
            alive().try_for_each(|object| batch.retire(object))?;
            live_slices
                .iter()
                .try_for_each(|&(slice, it)| slice.unless_ended(batch.retire_slice(it)))
        });
        allocator.get().forget_freed(owned.into_iter().flatten());
        outcome
    }

    /// The VkCommandBuffer, for commands of your own. They run in order with the batch's calls,
    /// with a barrier on each side. It is the same until the batch ends.
    #[getter]
    fn command_buffer(&self, py: Python<'_>) -> PyResult<u64> {
        self.with_batch(py, |batch| batch.command_buffer().map(vk::CommandBuffer::as_raw))
    }

    /// Submit the batch without waiting for it. A second call gives a ticket for the same work.
    fn submit(&self, py: Python<'_>) -> PyResult<Ticket> {
        let core = self.allocator.get().call(py, |core| {
            core?;
            let recorded =
                "this batch records into your command buffer; submit that, wait, and call finish()";
            self.with_state(|state| match state.is_recorded() {
                true => Err(Error::State(recorded.into())),
                false => state.submit()?.ok_or_else(|| Error::State(ENDED.into())),
            })
        })?;
        Ok(Ticket { core, allocator: self.allocator.clone_ref(py) })
    }

    /// Submit the batch and wait for it. If it records into your command buffer, that must have
    /// finished instead: this then delivers its reads and gives back its staging memory.
    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        self.allocator.get().call(py, |_| {
            let batch = self.with_state(|state| Ok(state.is_recorded().then(|| state.take())))?;
            batch.flatten().map_or(Ok(()), Batch::finish)
        })?;
        self.complete(py, true)
    }

    /// Drop what has not been submitted. If the batch records into your command buffer, you must
    /// not submit that. After the batch has ended this does nothing.
    fn cancel(&self, py: Python<'_>) -> PyResult<()> {
        self.allocator
            .get()
            .call(py, |_| self.with_state(|state| Ok(state.take().map(Batch::cancel))))
            .map(drop)
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let state = py.detach(|| match self.state.lock().try_borrow().as_deref() {
            Ok(State::Open(_)) | Err(_) => "open",
            Ok(State::Submitted(_)) => "submitted",
            Ok(State::Ended) => "ended",
        });
        format!("<pyvma.TransferBatch {state}>")
    }
}

traverse_fields!(TransferBatch: allocator);
context_manager!(
    TransferBatch,
    enter: |this| Python::attach(|py| this.with_batch(py, |_| Ok(()))),
    exit: |this, py| this.complete(py, false),
    abandon: Self::cancel
);

impl Drop for TransferBatch {
    fn drop(&mut self) {
        let Some(batch) = self.state.get_mut().get_mut().take() else { return };
        let allocator = self.allocator.get();
        let is_mistake = !batch.is_empty() && allocator.is_open();
        let warning = match batch.is_recorded() {
            true => {
                "a recorded batch of transfers was never finished, so what it uses is held until the allocator closes"
            }
            false => "a batch of transfers was never submitted, and has been cancelled",
        };
        allocator.drop_from_finalizer(batch);
        if is_mistake && !allocator.device.get().is_inherited() {
            warn_from_finalizer(warning);
        }
    }
}
