//! Calls on plain bytes that wait for their result. They work in any memory: the host copies where
//! it can do so quickly, and else the device does, in a batch of one.

use std::ops::Range;

use ash::vk::{self, MemoryPropertyFlags as Property};

use super::batch::Batch;
use super::bytes::{check_apart, repeat};
use super::ticket::host_bytes;
use crate::allocator::Allocator;
use crate::arena::AnyContents;
use crate::device::BufferInfo;
use crate::error::{Error, Result, require};
use crate::handles::{AllocationId, Buffer, Resource};
use crate::mapping::{part, unless_whole};
use crate::metadata::{ResourceKind, Slot};
use crate::options::AllocationOptions;
use crate::pool::{Found, Locked, Pin, Pool};
use crate::strided::Strided;
use crate::submission::Sink;

/// Larger transfers go in pieces, which bounds the wait for a stop.
const PIECE: u64 = 16 << 20;
/// Copying this much takes less time than pinning, and so is done under the pool's lock.
const SMALL: u64 = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Its data is writable.
    Read,
    Write,
    /// A write to new memory, which no earlier work can be using.
    Initialize,
}

/// What the host's caches may hold of the atoms that a transfer touches, as far as that matters.
#[derive(Clone, Copy)]
struct Caches {
    may_be_dirty: bool,
    may_be_stale: bool,
}

#[derive(Clone, Copy)]
struct Transfer<'a> {
    kind: Kind,
    data: Strided<'a>,
}

impl Transfer<'_> {
    fn len(&self) -> u64 {
        self.data.size()
    }

    fn slice(self, range: Range<u64>) -> Self {
        Self { data: self.data.slice(range), ..self }
    }

    /// # Safety
    ///
    /// `held` has as many bytes, and nothing else uses them. The two may overlap.
    unsafe fn exchange(self, held: *mut u8) {
        // SAFETY: the caller's promise, and that of `Kind::Read`.
        unsafe {
            match self.kind {
                Kind::Read => self.data.copy_from(held),
                Kind::Write | Kind::Initialize => self.data.copy_to(held),
            }
        }
    }
}

/// Whether the host would read these bytes slowly, and the device could copy them to where it would not.
fn is_better_staged(pool: &Pool, slot: Slot, size: u64) -> bool {
    let cached = Property::HOST_VISIBLE | Property::HOST_CACHED;
    let types = &pool.device().properties().memory_types;
    pool.is_slow_to_read(slot, size)
        // The data may be a view of the same bytes.
        && pool.pins(slot, Pin::View) == 0
        && types.iter().any(|entry| entry.property_flags.contains(cached))
}

/// Copies a few bytes in, if the memory is coherent and mapped to stay. False with nothing done.
///
/// # Safety
///
/// The bytes from `start` lie in the allocation, and nothing else is copying it.
pub(super) unsafe fn write_if_small(
    pool: &mut Pool,
    slot: Slot,
    start: u64,
    data: Strided,
) -> bool {
    let address = pool.address(slot);
    let is_plain = data.size() <= SMALL
        && !address.is_null()
        && !pool.needs_flushing()
        && pool.blocks.may_stay_mapped(pool.node(slot).block);
    // The hold counts as a use of an idle mapping.
    let write = |_: &Pool| {
        // SAFETY: the caller's promise. The block is mapped, and the pool's lock keeps it so.
        unsafe { data.copy_to(address.wrapping_add(start as usize)) };
        Ok(())
    };
    is_plain && pool.while_mapped(slot, write).is_ok()
}

/// Whether a transfer's data is the very memory that it is copied to or from.
fn is_own_view(pool: &Pool, slot: Slot, start: u64, transfer: Transfer) -> bool {
    let address = pool.address(slot);
    !address.is_null()
        && transfer.data.may_overlap(address.wrapping_add(start as usize), transfer.len() as usize)
}

impl Allocator {
    /// As [`create_buffer`](Self::create_buffer), with `TRANSFER_DST` usage added and `data` written
    /// to its start: all of that or nothing.
    ///
    /// Where video memory is mappable as a whole, the buffer goes there and nothing is submitted.
    pub fn create_buffer_with_data(
        &self,
        info: &BufferInfo,
        options: &AllocationOptions,
        data: &[u8],
    ) -> Result<Buffer> {
        self.create_buffer_with_strided(info, options, Strided::of(data))
    }

    #[doc(hidden)]
    pub fn create_buffer_with_strided(
        &self,
        info: &BufferInfo,
        options: &AllocationOptions,
        data: Strided,
    ) -> Result<Buffer> {
        let (size, room) = (data.size(), info.size);
        require!(size <= room, "{size} bytes of data do not fit in a buffer of {room}");
        let info = info.clone().usage(info.usage | vk::BufferUsageFlags2KHR::TRANSFER_DST);
        let buffer = self.create_buffer_to_fill(&info, options)?;
        self.unless_undone(buffer, self.initialize(buffer.id.into(), data))
    }

    /// Writes to new memory.
    pub(super) fn initialize(&self, contents: AnyContents, data: Strided) -> Result<()> {
        self.transfer_all(contents, 0, Transfer { kind: Kind::Initialize, data })
    }

    /// A new resource, or else the failure for which it has been destroyed.
    pub(super) fn unless_undone<H>(
        &self,
        made: Resource<H>,
        filled: Result<()>,
    ) -> Result<Resource<H>> {
        // Not `destroy`, whose debug patterns need driver calls that may fail too.
        if filled.is_err()
            && let Ok((mut pool, slot)) = self.0.pools.allocation(made.allocation.id)
        {
            pool.free_when_unpinned(slot);
        }
        filled.map(|()| made)
    }

    /// Copies `data` in at `offset`: directly, with a flush, where the memory is host-visible, and
    /// otherwise through a staging buffer and the device's queue, waiting for it.
    ///
    /// It comes after every submitted batch that names the memory, or whose command buffer was taken.
    /// What the host has written beside it through a mapping is kept.
    pub fn write(&self, contents: impl Into<AnyContents>, offset: u64, data: &[u8]) -> Result<()> {
        let transfer = Transfer { kind: Kind::Write, data: Strided::of(data) };
        self.transfer_all(contents.into(), offset, transfer)
    }

    /// Fills `data` from `offset`, as [`write`](Self::write) does the reverse.
    ///
    /// In host-visible memory it may submit nothing, so what the device wrote needs your barrier with
    /// `HOST_READ` access, and a wait. The device does copy 16 KiB or more out of uncached memory,
    /// unless the allocation was made for the host's own access.
    pub fn read(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        data: &mut [u8],
    ) -> Result<()> {
        let transfer = Transfer { kind: Kind::Read, data: Strided::of_mut(data) };
        self.transfer_all(contents.into(), offset, transfer)
    }

    /// As [`write`](Self::write), in pieces, asking `stop` between them whether to end there.
    /// Returns how many of the first bytes were written, also if a wait was interrupted.
    ///
    /// Nothing is held while `stop` runs: it, and other threads, may use or free the allocation.
    pub fn write_until(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        data: &[u8],
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        self.write_strided(contents.into(), offset, Strided::of(data), stop)
    }

    #[doc(hidden)]
    pub fn write_strided(
        &self,
        contents: AnyContents,
        offset: u64,
        data: Strided,
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        self.transfer_until(contents, offset, Transfer { kind: Kind::Write, data }, stop)
    }

    /// As [`write_until`](Self::write_until), for [`read`](Self::read).
    pub fn read_until(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        data: &mut [u8],
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        // SAFETY: a mutable slice is writable.
        unsafe { self.read_strided(contents.into(), offset, Strided::of_mut(data), stop) }
    }

    /// # Safety
    ///
    /// `data` is writable.
    #[doc(hidden)]
    pub unsafe fn read_strided(
        &self,
        contents: AnyContents,
        offset: u64,
        data: Strided,
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        self.transfer_until(contents, offset, Transfer { kind: Kind::Read, data }, stop)
    }

    /// As [`Batch::fill`], and waits for it. With no queue the host fills the memory.
    pub fn fill(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        size: u64,
        word: u32,
    ) -> Result<()> {
        let contents = contents.into();
        if !self.device().own_family().is_empty() {
            return self.alone(|batch| batch.fill(contents, offset, size, word));
        }
        let (_, size) = self.find(contents, offset, size)?;
        repeat(word.to_ne_bytes(), size, |done, data| self.write(contents, offset + done, data))
    }

    /// As [`Batch::copy`], and waits for it. With no queue the host copies.
    pub fn copy(
        &self,
        from: (impl Into<AnyContents>, u64),
        to: (impl Into<AnyContents>, u64),
        size: u64,
    ) -> Result<()> {
        let (from, to) = ((from.0.into(), from.1), (to.0.into(), to.1));
        if !self.device().own_family().is_empty() {
            return self.alone(|batch| batch.copy(from, to, size));
        }
        let (source, size) = self.find(from.0, from.1, size)?;
        check_apart([Some(source), Some(self.find(to.0, to.1, size)?.0)], size)?;
        let mut piece = vec![0; size.min(PIECE) as usize];
        (0..size).step_by(PIECE as usize).try_for_each(|done| {
            let piece = &mut piece[..(size - done).min(PIECE) as usize];
            self.read(from.0, from.1 + done, piece)?;
            self.write(to.0, to.1 + done, piece)
        })
    }

    /// Where a range begins in memory, and its size.
    fn find(
        &self,
        contents: AnyContents,
        offset: u64,
        size: u64,
    ) -> Result<((vk::DeviceMemory, u64), u64)> {
        let (pool, Found { slot, .. }, whole, _) = self.open_any(contents)?;
        let range = part(whole, offset, unless_whole(size))?;
        let start = pool.node(slot).offset + range.start;
        Ok(((pool.block_of(slot).memory, start), range.end - range.start))
    }

    /// Why reading or writing an allocation's bytes is a likely mistake, for bindings that can warn.
    #[doc(hidden)]
    pub fn transfer_warning(&self, id: AllocationId) -> Result<Option<String>> {
        let (pool, slot) = self.0.pools.allocation(id)?;
        pool.check_not_lost(slot)?;
        let kind =
            pool.owner(slot).map_or(pool.node(slot).kind, |record| Some(record.shape.kind()));
        Ok((kind == Some(ResourceKind::ImageOptimal)).then(|| {
            format!(
                "{} is for an optimal-tiling image, whose bytes are not its pixels in order; use \
                 image.write and image.read, or for an image of your own \
                 vkCmdCopyBufferToImage and vkCmdCopyImageToBuffer",
                pool.describe(slot)
            )
        }))
    }

    fn transfer_all(&self, contents: AnyContents, offset: u64, transfer: Transfer) -> Result<()> {
        let mut done = 0;
        loop {
            self.transfer((contents, offset), transfer, u64::MAX, &mut done)?;
            if done == transfer.len() {
                return Ok(());
            }
        }
    }

    fn transfer_until(
        &self,
        contents: AnyContents,
        offset: u64,
        transfer: Transfer,
        mut stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        let mut done = 0;
        loop {
            match self.transfer((contents, offset), transfer, PIECE, &mut done) {
                Ok(()) if done < transfer.len() && !stop() => {}
                Ok(()) | Err(Error::Interrupted) => return Ok(done as usize),
                Err(error) => return Err(error),
            }
        }
    }

    /// Checks what is left of a transfer, makes about `limit` bytes of it, and counts them as done.
    fn transfer(
        &self,
        (contents, offset): (AnyContents, u64),
        transfer: Transfer,
        limit: u64,
        done: &mut u64,
    ) -> Result<()> {
        let (offset, rest) = (offset + *done, transfer.slice(*done..transfer.len()));
        let piece = rest.slice(0..rest.len().min(limit));
        // The last move that it has waited for, since another thread may begin one meanwhile.
        let (mut waited_for, mut may_stage) = ((rest.kind == Kind::Initialize).then_some(0), true);
        let mut may_map = true;
        loop {
            let in_use = self.0.in_use.share();
            let (mut pool, found, whole, slice) = self.open_any(contents)?;
            let (slot, range) = (found.slot, part(whole.clone(), offset, Some(rest.len()))?);

            let keeps_order = pool.owner(slot).is_some_and(|owner| owner.events.is_staged);
            let is_staged = keeps_order && (rest.kind != Kind::Initialize || !may_map);
            let is_direct =
                pool.is_host_visible() && (!is_staged || self.device().own_family().is_empty());
            // The host's own copy has to wait for the batches that were submitted before it.
            let is_named = slice.map_or_else(|| pool.has_pin(slot, Pin::Batch), |it| it.is_held);
            let is_for_frame = rest.kind != Kind::Read && slice.is_some_and(|it| it.is_per_frame);
            let last = is_named.then_some(u64::MAX);
            let last = last.or_else(|| self.0.submissions.last_for_all().filter(|_| !is_for_frame));
            let copy = Some(pool.owner(slot).map_or(0, |owner| owner.events.pending_copy));
            if let Some(last) = last.filter(|_| is_direct && waited_for != copy) {
                drop((pool, in_use));
                self.0.in_flight().wait_through(last)?;
                waited_for = copy;
                continue;
            }
            if range.is_empty() {
                return Ok(());
            }
            if !is_direct && is_own_view(&pool, slot, range.start, rest) {
                drop((pool, in_use));
                return self
                    .transfer_through_copy((contents, offset), rest)
                    .map(|()| *done += rest.len());
            }
            if !is_direct {
                let batch = Batch::single(self, in_use);
                batch.check_reachable(&pool, found, &range)?;
                return self.stage(batch, pool, (slot, range.start), piece, done);
            }
            match pool.map_block(slot) {
                // Its owner did not ask for mappable memory, and staging takes less address space.
                Err(_) if keeps_order && std::mem::take(&mut may_map) => continue,
                mapped => mapped?,
            }
            if !(may_stage && rest.kind == Kind::Read && is_better_staged(&pool, slot, piece.len()))
            {
                let may_be_dirty = slice.is_none() && pool.may_be_dirty(slot);
                // A slice has its atoms to itself, and what a new one is not given is undefined.
                let is_whole = range == whole && piece.len() == rest.len();
                let is_new = rest.kind == Kind::Initialize && *done == 0;
                let keeps_nothing =
                    slice.is_some() && rest.kind != Kind::Read && (is_whole || is_new);
                let caches = Caches { may_be_dirty, may_be_stale: !keeps_nothing };
                *done +=
                    self.copy_directly(pool, (slot, range.start), rest, piece.len(), caches)?;
                return Ok(());
            }
            let batch = Batch::single(self, in_use);
            let is_reachable = batch.check_reachable(&pool, found, &range).is_ok()
                && batch.own_buffer(&pool, slot, &range).is_none_or(|(_, own)| range.end <= own);
            if is_reachable {
                match self.stage(batch, pool, (slot, range.start), piece, done) {
                    // A slow read is better than none, and some refusals show only now.
                    Err(Error::OutOfDeviceMemory(_) | Error::State(_)) => {}
                    outcome => return outcome,
                }
            }
            may_stage = false;
        }
    }

    /// Staging goes piece by piece, and one piece could overwrite the source of the next.
    fn transfer_through_copy(
        &self,
        (contents, offset): (AnyContents, u64),
        transfer: Transfer,
    ) -> Result<()> {
        let mut copy = host_bytes(transfer.len())?;
        if transfer.kind == Kind::Read {
            self.read(contents, offset, &mut copy)?;
        }
        // SAFETY: the copy is of that size, and ours.
        unsafe { transfer.exchange(copy.as_mut_ptr()) };
        if transfer.kind == Kind::Read { Ok(()) } else { self.write(contents, offset, &copy) }
    }

    /// The host's own copy of at least `size` bytes.
    fn copy_directly(
        &self,
        mut pool: Locked,
        (slot, start): (Slot, u64),
        transfer: Transfer,
        mut size: u64,
        caches: Caches,
    ) -> Result<u64> {
        let is_write = transfer.kind != Kind::Read;
        // SAFETY: the range has been checked, and the allocation found idle under this lock.
        if is_write && unsafe { write_if_small(&mut pool, slot, start, transfer.data) } {
            return Ok(transfer.len());
        }
        let _pin = self.pin(&mut pool, slot, Pin::Transfer)?;
        let address = pool.address(slot).wrapping_add(start as usize);
        // Where the data is this very memory, one piece could overwrite the source of the next.
        if transfer.data.may_overlap(address, transfer.len() as usize) {
            size = transfer.len();
        }
        let atoms = pool.atoms(slot, start..start + size);
        if transfer.kind == Kind::Read {
            pool.declare_host_read(slot, start, size);
        }
        drop(pool);
        // Invalidating leaves unflushed bytes undefined. A write needs it too, since its flush
        // writes back whole atoms, with whatever the host sees beside the data.
        if caches.may_be_dirty {
            self.device().flush(atoms.as_slice())?;
        }
        if caches.may_be_stale {
            self.device().invalidate(atoms.as_slice())?;
        }
        // SAFETY: the pin keeps the checked range mapped and excludes other transfers and moves.
        // `data` may itself be mapped memory, so the two may overlap.
        unsafe { transfer.slice(0..size).exchange(address) };
        if transfer.kind != Kind::Read {
            self.device().flush(atoms.as_slice())?;
        }
        Ok(size)
    }

    /// The device's copy, of bytes that have passed `check_reachable`. It ends with the buffer, and
    /// leaves the padding after that to the next call.
    fn stage(
        &self,
        mut batch: Batch,
        mut pool: Locked,
        (slot, start): (Slot, u64),
        transfer: Transfer,
        done: &mut u64,
    ) -> Result<()> {
        let own = batch.own_buffer(&pool, slot, &(start..start + transfer.len()));
        let end = own.map_or(u64::MAX, |(_, size)| size);
        if start >= end {
            let padding = &mut pool.padding(slot, end)[(start - end) as usize..];
            // SAFETY: the slice is of that size.
            unsafe { transfer.exchange(padding[..transfer.len() as usize].as_mut_ptr()) };
            *done += transfer.len();
            return Ok(());
        }
        let Transfer { kind, data } = transfer.slice(0..transfer.len().min(end - start));
        batch.holds.turn = Some(self.pin(&mut pool, slot, Pin::Transfer)?);
        let span = batch.reach(pool, Found { slot, resource: None }, start..start + data.size())?;
        let outcome = batch.run(|batch| {
            batch.step(|batch| match kind {
                Kind::Write | Kind::Initialize => batch.upload(span, data),
                // SAFETY: `run` has delivered or dropped its reads when it returns.
                Kind::Read => batch.download(span, &unsafe { Sink::new(data, None) }),
            })
        });
        // A batch waits only once it has submitted all that it has, so that much will be written.
        match outcome {
            Ok(()) => *done += data.size(),
            Err(Error::Interrupted) => *done += batch.uploaded,
            Err(_) => {}
        }
        outcome
    }
}
