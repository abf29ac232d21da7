//! Calls on plain bytes that wait for their result. They work in any memory: the host copies where
//! it can do so quickly, and else the device does, in a batch of one.

use std::ops::Range;
use std::ptr::NonNull;

use ash::vk::{self, MemoryPropertyFlags as Property};

use super::batch::{Batch, Mode};
use super::bytes::{check_apart, repeat};
use crate::allocator::Allocator;
use crate::device::BufferInfo;
use crate::error::{Error, Result, require};
use crate::handles::{AllocationId, Buffer, Contents, Resource};
use crate::mapping::{part, unless_whole};
use crate::metadata::{ResourceKind, Slot};
use crate::options::AllocationOptions;
use crate::pool::{Found, Locked, Pin, Pool};
use crate::submission::Sink;

/// Larger transfers go in pieces, which bounds the wait for a stop.
const PIECE: u64 = 16 << 20;

enum Transfer<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
    /// A write to new memory, which no earlier work can be using.
    Initialize(&'a [u8]),
}

impl Transfer<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Read(data) => data,
            Self::Write(data) | Self::Initialize(data) => data,
        }
    }

    fn len(&self) -> u64 {
        self.bytes().len() as u64
    }

    fn slice(&mut self, range: Range<u64>) -> Transfer<'_> {
        let range = range.start as usize..range.end as usize;
        match self {
            Self::Read(data) => Transfer::Read(&mut data[range]),
            Self::Write(data) => Transfer::Write(&data[range]),
            Self::Initialize(data) => Transfer::Initialize(&data[range]),
        }
    }

    /// Copies to or from the start of `held`, which is long enough.
    fn exchange(self, held: &mut [u8]) {
        match self {
            Self::Read(data) => data.copy_from_slice(&held[..data.len()]),
            Self::Write(data) | Self::Initialize(data) => held[..data.len()].copy_from_slice(data),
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

impl Allocator {
    /// As [`create_buffer`](Self::create_buffer), with `TRANSFER_DST` usage added and `data` written
    /// to its start: all of that or nothing.
    pub fn create_buffer_with_data(
        &self,
        info: &BufferInfo,
        options: &AllocationOptions,
        data: &[u8],
    ) -> Result<Buffer> {
        let (size, room) = (data.len() as u64, info.size);
        require!(size <= room, "{size} bytes of data do not fit in a buffer of {room}");
        let info = info.clone().usage(info.usage | vk::BufferUsageFlags2KHR::TRANSFER_DST);
        let buffer = self.create_buffer(&info, options)?;
        let _open = self.0.in_use.read();
        let written = self.transfer(buffer.id.into(), 0, Transfer::Initialize(data), u64::MAX);
        self.unless_undone(buffer, written.map(drop))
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
    pub fn write(&self, contents: impl Into<Contents>, offset: u64, data: &[u8]) -> Result<()> {
        let _open = self.0.in_use.read();
        self.transfer(contents.into(), offset, Transfer::Write(data), u64::MAX).map(drop)
    }

    /// Fills `data` from `offset`, as [`write`](Self::write) does the reverse.
    ///
    /// In host-visible memory it may submit nothing, so what the device wrote needs your barrier with
    /// `HOST_READ` access, and a wait. The device does copy 16 KiB or more out of uncached memory,
    /// unless the allocation was made for the host's own access.
    pub fn read(&self, contents: impl Into<Contents>, offset: u64, data: &mut [u8]) -> Result<()> {
        let _open = self.0.in_use.read();
        self.transfer(contents.into(), offset, Transfer::Read(data), u64::MAX).map(drop)
    }

    /// As [`write`](Self::write), in pieces, asking `stop` between them whether to end there.
    /// Returns how many of the first bytes were written.
    ///
    /// Nothing is held while `stop` runs: it, and other threads, may use or free the allocation.
    pub fn write_until(
        &self,
        contents: impl Into<Contents>,
        offset: u64,
        data: &[u8],
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        self.transfer_until(contents.into(), offset, Transfer::Write(data), stop)
    }

    /// As [`write_until`](Self::write_until), for [`read`](Self::read).
    pub fn read_until(
        &self,
        contents: impl Into<Contents>,
        offset: u64,
        data: &mut [u8],
        stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        self.transfer_until(contents.into(), offset, Transfer::Read(data), stop)
    }

    /// As [`Batch::fill`], and waits for it. With no queue the host fills the memory.
    pub fn fill(
        &self,
        contents: impl Into<Contents>,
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
        from: (impl Into<Contents>, u64),
        to: (impl Into<Contents>, u64),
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
        contents: Contents,
        offset: u64,
        size: u64,
    ) -> Result<((vk::DeviceMemory, u64), u64)> {
        let (pool, Found { slot, .. }, whole) = self.open(contents)?;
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

    fn transfer_until(
        &self,
        contents: Contents,
        offset: u64,
        mut transfer: Transfer,
        mut stop: impl FnMut() -> bool,
    ) -> Result<usize> {
        let (total, mut done) = (transfer.len(), 0);
        loop {
            let open = self.0.in_use.read();
            done += self.transfer(contents, offset + done, transfer.slice(done..total), PIECE)?;
            drop(open);
            if done == total || stop() {
                return Ok(done as usize);
            }
        }
    }

    /// Checks a whole transfer, makes about `limit` bytes of it, and says how many that was.
    fn transfer(
        &self,
        contents: Contents,
        offset: u64,
        mut transfer: Transfer,
        limit: u64,
    ) -> Result<u64> {
        let (mut pool, mut found, mut whole) = self.open(contents)?;
        // The host's own copy has to wait for the batches that were submitted before it.
        let last = pool
            .has_pin(found.slot, Pin::Batch)
            .then_some(u64::MAX)
            .or(self.0.submissions.last_for_all());
        if let Some(last) =
            last.filter(|_| pool.is_host_visible() && !matches!(transfer, Transfer::Initialize(_)))
        {
            drop(pool);
            self.0.in_flight().complete_through(last, None);
            (pool, found, whole) = self.open(contents)?;
        }
        let range = part(whole, offset, Some(transfer.len()))?;
        let size = transfer.len().min(limit);
        if size == 0 {
            return Ok(0);
        }
        if !pool.is_host_visible() {
            let batch = Batch::new(self, Mode::Single);
            batch.check_reachable(&pool, found, &range)?;
            return self
                .stage(batch, pool, found.slot, range.start, transfer.slice(0..size))
                .map(|()| size);
        }
        if matches!(transfer, Transfer::Read(_)) && is_better_staged(&pool, found.slot, size) {
            let batch = Batch::new(self, Mode::Single);
            let is_reachable = batch.check_reachable(&pool, found, &range).is_ok()
                && batch
                    .own_buffer(&pool, found.slot, &range)
                    .is_none_or(|(_, own)| range.end <= own);
            if is_reachable {
                match self.stage(batch, pool, found.slot, range.start, transfer.slice(0..size)) {
                    // A slow read is better than none, and some refusals show only now.
                    Err(error) if error.is_out_of_memory() || matches!(error, Error::State(_)) => {
                        (pool, found, _) = self.open(contents)?
                    }
                    outcome => return outcome.map(|()| size),
                }
                if !pool.is_host_visible() {
                    drop(pool);
                    return self.transfer(contents, offset, transfer, limit);
                }
            }
        }
        let may_be_dirty = pool.may_be_dirty(found.slot);
        self.copy_directly(pool, found.slot, range.start, transfer, size, may_be_dirty)
    }

    /// The host's own copy of at least `size` bytes. `may_be_dirty` keeps unflushed writes there.
    fn copy_directly(
        &self,
        mut pool: Locked,
        slot: Slot,
        start: u64,
        mut transfer: Transfer,
        mut size: u64,
        may_be_dirty: bool,
    ) -> Result<u64> {
        let _pin = self.pin(&mut pool, slot, Pin::Transfer)?;
        let address = pool.address(slot).wrapping_add(start as usize);
        // Where the data is this very memory, one piece could overwrite the source of the next.
        if address.addr().abs_diff(transfer.bytes().as_ptr().addr()) < transfer.bytes().len() {
            size = transfer.len();
        }
        let atoms = pool.atoms(slot, start..start + size);
        if matches!(transfer, Transfer::Read(_)) {
            pool.declare_host_read(slot, start, size);
        }
        drop(pool);
        // Invalidating leaves unflushed bytes undefined. A write needs it too, since its flush
        // writes back whole atoms, with whatever the host sees beside the data.
        if may_be_dirty {
            self.device().flush(atoms.as_slice())?;
        }
        self.device().invalidate(atoms.as_slice())?;
        // SAFETY: the pin keeps the checked range mapped and excludes other transfers and moves.
        // `data` may itself be mapped memory, so the two may overlap.
        unsafe {
            match transfer.slice(0..size) {
                Transfer::Read(data) => address.copy_to(data.as_mut_ptr(), data.len()),
                Transfer::Write(data) | Transfer::Initialize(data) => {
                    address.copy_from(data.as_ptr(), data.len());
                    self.device().flush(atoms.as_slice())?;
                }
            }
        }
        Ok(size)
    }

    /// The device's copy, of bytes that have passed `check_reachable`.
    fn stage(
        &self,
        mut batch: Batch,
        mut pool: Locked,
        slot: Slot,
        start: u64,
        mut data: Transfer,
    ) -> Result<()> {
        let (id, total) = (pool.id, data.len());
        let own = batch.own_buffer(&pool, slot, &(start..start + total));
        let end = own.map_or(u64::MAX, |(_, size)| size);
        let inside = end.saturating_sub(start).min(total);
        let _pin = self.pin(&mut pool, slot, Pin::Transfer)?;
        if inside == 0 {
            drop(pool);
        } else {
            let span = batch.reach(pool, Found { slot, resource: None }, start..start + inside)?;
            batch.step(|batch| match data.slice(0..inside) {
                Transfer::Write(data) | Transfer::Initialize(data) => batch.upload(span, data),
                Transfer::Read(data) => {
                    batch.download(span, inside, &Sink::Lent(NonNull::from(data)))
                }
            })?;
            batch.finish()?;
        }
        if inside < total {
            let mut pool = self.0.pools.pool(id)?;
            let padding = pool.padding(slot, end);
            data.slice(inside..total).exchange(&mut padding[(start + inside - end) as usize..]);
        }
        Ok(())
    }
}
