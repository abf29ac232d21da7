//! Reads and writes that work in any memory: directly where it is host-visible, else staged.

use std::ops::Range;

use ash::vk;

use super::access::{Pin, part};
use super::{Allocator, Locked};
use crate::device::{BufferCopy, BufferInfo, Copies, Shape};
use crate::error::{Result, state};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::{AllocationId, Buffer, Contents};
use crate::metadata::{ResourceKind, Slot};
use crate::options::AllocationOptions;
use crate::pool::Pool;

/// Larger transfers go in pieces, which bounds their staging memory and the wait for a stop.
const PIECE: u64 = 16 << 20;
/// Where memory is short staged pieces shrink, down to about this.
const LEAST_STAGING_SIZE: u64 = 64 << 10;

enum Transfer<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

impl Transfer<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Read(data) => data,
            Self::Write(data) => data,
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
        }
    }

    /// Copies to or from the start of `held`, which is long enough.
    fn exchange(self, held: &mut [u8]) {
        match self {
            Self::Read(data) => data.copy_from_slice(&held[..data.len()]),
            Self::Write(data) => held[..data.len()].copy_from_slice(data),
        }
    }
}

/// The allocation's own buffer and its size, if the device can copy `range` through that.
fn own_buffer(pool: &Pool, slot: Slot, range: &Range<u64>) -> Option<(vk::Buffer, u64)> {
    let (buffer, size) = pool.copyable_buffer(slot, &pool.device().own_family())?;
    // Nothing else may be bound to memory that is dedicated to it, so there it has to do.
    (range.end <= size || pool.block_of(slot).dedicated_to.is_some()).then_some((buffer, size))
}

/// Refuses what the device's queue cannot or may not copy.
fn check_stageable(pool: &Pool, contents: Contents, slot: Slot, range: &Range<u64>) -> Result<()> {
    let (family, what) = (pool.device().own_family(), || pool.describe(slot));
    let resource = match pool.direct(slot, contents) {
        Contents::Buffer(id) => Some(pool.resolve_resource(id)?),
        Contents::Allocation(_) => pool.owner(slot),
    };
    let Some((_, index)) = pool.device().queue() else {
        return Err(state!(
            "{} is not host-visible, and the device has no queue to stage through; give it one",
            what()
        ));
    };
    if family.is_empty() {
        Err(state!(
            "{} is not host-visible, and queue family {index} cannot copy; give the device a \
             graphics, compute or transfer queue",
            what()
        ))
    } else if pool.properties().contains(vk::MemoryPropertyFlags::PROTECTED) {
        Err(state!(
            "{} is in protected memory, which only your own protected command buffers can copy",
            what()
        ))
    } else if resource.is_some_and(|bound| !family.may_access(&bound.shape)) {
        Err(state!(
            "{} is not shared with queue family {index}, which would copy it; add that to its \
             queue_families",
            what()
        ))
    } else if own_buffer(pool, slot, range).is_some() {
        Ok(())
    } else {
        pool.check_window(slot, range.clone())
    }
}

impl Allocator {
    /// Copies `data` in at `offset`: directly, with a flush, where the memory is host-visible, and
    /// otherwise through a staging buffer and the device's queue, waiting for it.
    ///
    /// What the host has written beside it through a mapping is kept.
    pub fn write(&self, contents: impl Into<Contents>, offset: u64, data: &[u8]) -> Result<()> {
        let _open = self.0.gate.read();
        self.transfer(contents.into(), offset, Transfer::Write(data), u64::MAX).map(drop)
    }

    /// Fills `data` from `offset`, as [`write`](Self::write) does the reverse.
    ///
    /// In host-visible memory it submits nothing, so what the device wrote needs your barrier with
    /// `HOST_READ` access, and a wait.
    pub fn read(&self, contents: impl Into<Contents>, offset: u64, data: &mut [u8]) -> Result<()> {
        let _open = self.0.gate.read();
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

    /// Why reading or writing an allocation's bytes is a likely mistake, for bindings that can warn.
    #[doc(hidden)]
    pub fn transfer_warning(&self, id: AllocationId) -> Result<Option<String>> {
        let (pool, slot) = self.0.pools.allocation(id)?;
        pool.check_not_lost(slot)?;
        let kind = pool.owner(slot).map_or(pool.node(slot).kind, |bound| Some(bound.shape.kind()));
        Ok((kind == Some(ResourceKind::ImageOptimal)).then(|| {
            format!(
                "{} is for an optimal-tiling image, whose bytes are not its pixels in order; go \
                 through a buffer with vkCmdCopyBufferToImage or vkCmdCopyImageToBuffer, or use \
                 LINEAR tiling",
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
            let open = self.0.gate.read();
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
        let (pool, slot, whole) = self.open(contents)?;
        let range = part(whole, offset, Some(transfer.len()))?;
        let size = transfer.len().min(limit);
        if size == 0 {
            return Ok(0);
        }
        if !pool.is_host_visible() {
            check_stageable(&pool, contents, slot, &range)?;
            return self.stage(pool, slot, range.start, transfer.slice(0..size)).map(|()| size);
        }
        let may_be_dirty = pool.may_be_dirty(slot);
        self.copy_directly(pool, slot, range.start, transfer, size, may_be_dirty)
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
        let _pin = self.pin(&mut pool, slot, false)?;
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
                Transfer::Write(data) => {
                    address.copy_from(data.as_ptr(), data.len());
                    self.device().flush(atoms.as_slice())?;
                }
            }
        }
        Ok(size)
    }

    /// Transfers through the allocation's own buffer if that will do, or else a window.
    fn stage(&self, mut pool: Locked, slot: Slot, start: u64, mut data: Transfer) -> Result<()> {
        let (id, total) = (pool.id, data.len());
        let own = own_buffer(&pool, slot, &(start..start + total));
        let _pin = self.pin(&mut pool, slot, false)?;
        let Some((buffer, size)) = own else {
            let (block, start) = (pool.node(slot).block, pool.node(slot).offset + start);
            let window = pool.open_window(block, start..start + total);
            drop(pool);
            let (window, bound_at) = window?;
            let outcome = self.stage_through(window, start - bound_at, data);
            self.0.pools.pool(id)?.close_window(window);
            return outcome;
        };
        drop(pool);
        let inside = size.saturating_sub(start).min(total);
        if inside > 0 {
            self.stage_through(buffer, start, data.slice(0..inside))?;
        }
        if inside < total {
            let mut pool = self.0.pools.pool(id)?;
            let padding = pool.padding(slot, size);
            data.slice(inside..total).exchange(&mut padding[(start + inside - size) as usize..]);
        }
        Ok(())
    }

    fn stage_through(&self, buffer: vk::Buffer, offset: u64, mut transfer: Transfer) -> Result<()> {
        let (total, reading) = (transfer.len(), matches!(transfer, Transfer::Read(_)));
        let access =
            if reading { Flags::HOST_ACCESS_RANDOM } else { Flags::HOST_ACCESS_SEQUENTIAL_WRITE };
        let options = AllocationOptions::default().memory_usage(MemoryUsage::AutoPreferHost);
        let options = options.flags(access).name("pyvma staging");
        let mut step = total.min(PIECE);
        let Buffer { id: staging, handle, allocation, .. } = loop {
            let info = BufferInfo::new(step, vk::BufferUsageFlags::TRANSFER_SRC);
            match self.create(Shape::Buffer(info), &options, true) {
                Err(error) if error.is_out_of_memory() && step > LEAST_STAGING_SIZE => {
                    step = step.div_ceil(2)
                }
                outcome => break outcome?,
            }
        };
        let AllocationId { pool, slot, .. } = allocation.id;
        let _pin = Pin { allocator: self.clone(), pool, slot, is_view: true };
        let outcome = (0..total).step_by(step as usize).try_for_each(|done| {
            let size = step.min(total - done);
            let piece = transfer.slice(done..done + size);
            let region = vk::BufferCopy::default().size(size);
            let submit = |from, to, region| {
                let buffers = vec![BufferCopy { from, to, region }];
                self.device().submit(&Copies { buffers, images: Vec::new() })
            };
            let exchange = || {
                let (pool, ..) = self.open(staging.into())?;
                self.copy_directly(pool, slot, 0, piece, size, false).map(drop)
            };
            if reading {
                // What an earlier owner left unflushed here would land on top of the copy.
                self.flush(&[(staging.into(), 0, size)])?;
                submit(buffer, handle, region.src_offset(offset + done))?;
                exchange()
            } else {
                exchange()?;
                submit(handle, buffer, region.dst_offset(offset + done))
            }
        });
        // Not `destroy`, whose debug patterns need driver calls that may fail too.
        self.0.pools.pool(pool)?.retire(slot);
        outcome
    }
}
