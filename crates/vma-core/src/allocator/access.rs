//! The host's access to memory: mapping, flushing, and reads and writes that work in any memory.

use std::ops::Range;
use std::ptr::NonNull;

use ash::vk;

use super::{Allocator, Locked};
use crate::device::{BufferCopy, BufferInfo, Copies, Device, Shape};
use crate::error::{Result, invalid, require, state};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::{AllocationId, Buffer, Contents, PoolId};
use crate::metadata::Slot;
use crate::options::AllocationOptions;
use crate::pool::{Hold, Pool};

/// Larger staged transfers go in pieces, which bounds the host-visible memory that they need.
const STAGING_SIZE: u64 = 16 << 20;
/// Where memory is short the pieces shrink, down to about this.
const LEAST_STAGING_SIZE: u64 = 64 << 10;

/// Keeps an allocation from being freed, moved or evicted, and mapped if it can be.
#[derive(Debug)]
struct Pin {
    allocator: Allocator,
    pool: PoolId,
    slot: Slot,
    is_view: bool,
}

impl Drop for Pin {
    fn drop(&mut self) {
        // A pool cannot close while it is pinned.
        if let Ok(mut pool) = self.allocator.0.pools.pool(self.pool) {
            pool.unpin(self.slot, self.is_view);
            pool.notify();
        }
    }
}

/// Mapped memory. While it lives, its allocation is neither freed, moved nor evicted.
///
/// The device and other mappings may use the same bytes, so this gives a pointer, not a slice.
#[derive(Debug)]
pub struct Mapping {
    memory: NonNull<[u8]>,
    _pin: Pin,
}

// SAFETY: the pointer is valid on any thread until the pin drops, and this type never reads it.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The mapped bytes.
    pub fn as_ptr(&self) -> NonNull<[u8]> {
        self.memory
    }
}

/// The allocation behind some contents, and where they lie in it.
fn locate(pool: &Pool, contents: Contents) -> Result<(Slot, Range<u64>)> {
    match contents {
        Contents::Allocation(id) => {
            pool.resolve(id).map(|slot| (slot, 0..pool.metadata.size_of(slot)))
        }
        Contents::Buffer(id) => {
            let bound = pool.resolve_resource(id)?;
            let Shape::Buffer(info) = &bound.shape else {
                return Err(invalid!("an image has no plain bytes; use its allocation"));
            };
            Ok((bound.slot, bound.offset..bound.offset + info.size))
        }
    }
}

/// `size` bytes, or all that is left, from `offset` in `whole`.
fn part(whole: Range<u64>, offset: u64, size: Option<u64>) -> Result<Range<u64>> {
    let total = whole.end - whole.start;
    require!(offset <= total, "offset {offset} is beyond the {total} bytes that there are");
    let size = size.unwrap_or(total - offset);
    require!(
        size <= total - offset,
        "{size} bytes at offset {offset} reach beyond the {total} that there are"
    );
    Ok(whole.start + offset..whole.start + offset + size)
}

fn unless_whole(size: u64) -> Option<u64> {
    (size != vk::WHOLE_SIZE).then_some(size)
}

enum Transfer<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
}

impl Transfer<'_> {
    fn len(&self) -> u64 {
        match self {
            Self::Read(data) => data.len() as u64,
            Self::Write(data) => data.len() as u64,
        }
    }

    fn slice(&mut self, range: Range<u64>) -> Transfer<'_> {
        let range = range.start as usize..range.end as usize;
        match self {
            Self::Read(data) => Transfer::Read(&mut data[range]),
            Self::Write(data) => Transfer::Write(&data[range]),
        }
    }
}

impl Allocator {
    fn open(&self, contents: Contents) -> Result<(Locked<'_>, Slot, Range<u64>)> {
        let mut pool = self.0.pools.lock(contents.pool(), "allocation")?;
        pool.usable(|pool| Ok(locate(pool, contents)?.0))?;
        locate(&pool, contents).map(|(slot, whole)| (pool, slot, whole))
    }

    /// The caller must release the pool's lock before the result is dropped.
    fn pin(&self, pool: &mut Pool, slot: Slot, is_view: bool) -> Result<Pin> {
        pool.pin(slot, is_view)?;
        Ok(Pin { allocator: self.clone(), pool: pool.id, slot, is_view })
    }

    /// Maps an allocation or a buffer. Mappings are counted, so any number may live at once.
    ///
    /// It neither flushes nor invalidates. With an automatic usage outside a custom pool it needs
    /// a `HOST_ACCESS` flag, even where the memory happens to be host-visible.
    pub fn map(&self, contents: impl Into<Contents>) -> Result<Mapping> {
        let (mut pool, slot, whole) = self.open(contents.into())?;
        pool.check_mappable(slot)?;
        let len = isize::try_from(whole.end - whole.start)
            .map_err(|_| state!("the memory is too large to map"))?;
        let pin = self.pin(&mut pool, slot, true)?;
        let start = NonNull::new(pool.address(slot).wrapping_add(whole.start as usize));
        drop(pool);
        let start = start.ok_or_else(|| state!("the memory is not mapped"))?;
        Ok(Mapping { memory: NonNull::slice_from_raw_parts(start, len as usize), _pin: pin })
    }

    /// Shows the device what the host wrote to `(contents, offset, size)` ranges; `vk::WHOLE_SIZE`
    /// reaches to the end. It takes one driver call for each pool, and none in coherent memory.
    pub fn flush(&self, ranges: &[(Contents, u64, u64)]) -> Result<()> {
        self.synchronise(ranges, Device::flush)
    }

    /// The reverse of [`flush`](Self::flush). What the host wrote and did not flush is lost.
    pub fn invalidate(&self, ranges: &[(Contents, u64, u64)]) -> Result<()> {
        self.synchronise(ranges, Device::invalidate)
    }

    fn synchronise(
        &self,
        ranges: &[(Contents, u64, u64)],
        call: fn(&Device, &[vk::MappedMemoryRange]) -> Result<()>,
    ) -> Result<()> {
        // Check everything first, so that a bad range leaves the others untouched.
        for &(contents, offset, size) in ranges {
            part(self.open(contents)?.2, offset, unless_whole(size))?;
        }
        let mut ranges = ranges.to_vec();
        ranges.sort_by_key(|range| range.0.pool().index);
        for batch in ranges.chunk_by(|a, b| a.0.pool() == b.0.pool()) {
            let mut pool = self.0.pools.lock(batch[0].0.pool(), "allocation")?;
            // A copy may have begun since the check, and invalidating would undo what it wrote.
            let is_busy = |pool: &Pool, contents| {
                locate(pool, contents).is_ok_and(|(slot, _)| pool.is_being_copied(slot))
            };
            while batch.iter().any(|range| is_busy(&pool, range.0)) {
                pool.wait();
            }
            let (mut atoms, mut held) = (Vec::new(), Vec::new());
            let gathered = batch.iter().try_for_each(|&(contents, offset, size)| {
                let (slot, whole) = locate(&pool, contents)?;
                pool.check_not_lost(slot)?;
                if let Some(range) = pool.atoms(slot, part(whole, offset, unless_whole(size))?) {
                    let block = pool.node(slot).block;
                    pool.hold(block, Hold::Temporary)?;
                    held.push(block);
                    atoms.push(range);
                }
                Ok(())
            });
            let outcome = gathered.and_then(|()| call(self.device(), &atoms));
            held.into_iter().for_each(|block| pool.let_go(block, Hold::Temporary));
            outcome?;
        }
        Ok(())
    }

    /// Copies `data` in at `offset`: directly, with a flush, where the memory is host-visible, and
    /// otherwise through a staging buffer and the device's queue, waiting for it.
    pub fn write(&self, contents: impl Into<Contents>, offset: u64, data: &[u8]) -> Result<()> {
        let _open = self.0.gate.read();
        self.transfer(contents.into(), offset, Transfer::Write(data))
    }

    /// Fills `data` from `offset`, as [`write`](Self::write) does the reverse.
    pub fn read(&self, contents: impl Into<Contents>, offset: u64, data: &mut [u8]) -> Result<()> {
        let _open = self.0.gate.read();
        self.transfer(contents.into(), offset, Transfer::Read(data))
    }

    fn transfer(&self, contents: Contents, offset: u64, transfer: Transfer) -> Result<()> {
        let (mut pool, slot, whole) = self.open(contents)?;
        let range = part(whole, offset, Some(transfer.len()))?;
        if range.is_empty() {
            return Ok(());
        }
        if !pool.is_host_visible() {
            return self.stage(pool, slot, range, transfer);
        }
        let (device, start) = (self.device(), pool.node(slot).offset + range.start);
        let _pin = self.pin(&mut pool, slot, false)?;
        let address = pool.address(slot).wrapping_add(range.start as usize);
        let atoms = pool.atoms(slot, range);
        drop(pool);
        // SAFETY: the pin keeps the checked range mapped and excludes other transfers and moves.
        // `data` may itself be mapped memory, so the two may overlap.
        unsafe {
            match transfer {
                Transfer::Read(data) => {
                    device.invalidate(atoms.as_slice())?;
                    address.copy_to(data.as_mut_ptr(), data.len());
                    Ok(())
                }
                Transfer::Write(data) => {
                    // A flush writes whole atoms, so the host's copy of a partial one must be fresh.
                    let partial = atoms
                        .filter(|atoms| (atoms.offset, atoms.size) != (start, data.len() as u64));
                    device.invalidate(partial.as_slice())?;
                    address.copy_from(data.as_ptr(), data.len());
                    device.flush(atoms.as_slice())
                }
            }
        }
    }

    /// Transfers through the allocation's own buffer if that will do, or else a temporary one.
    fn stage(
        &self,
        mut pool: Locked,
        slot: Slot,
        range: Range<u64>,
        transfer: Transfer,
    ) -> Result<()> {
        if self.device().queue().is_none() {
            return Err(state!(
                "{} is not host-visible, and the device has no queue to stage through; give it one",
                pool.describe(slot)
            ));
        }
        let own = pool.owner(slot).filter(|bound| match &bound.shape {
            Shape::Buffer(info) => {
                bound.is_bound && range.end <= info.size && self.device().can_stage(info)
            }
            Shape::Image(_) => false,
        });
        let (own, base) = (own.map(|bound| bound.handle.typed()), pool.node(slot).offset);
        let pin = self.pin(&mut pool, slot, false)?;
        let block = pool.node(slot).block;
        let target = match own {
            Some(buffer) => Ok((buffer, base)),
            None => pool.open_window(block, base + range.start..base + range.end),
        };
        drop(pool);
        let (buffer, bound_at) = target?;
        let outcome = self.stage_through(buffer, base + range.start - bound_at, transfer);
        if own.is_none() {
            self.0.pools.pool(pin.pool)?.close_window(buffer);
        }
        outcome
    }

    fn stage_through(&self, buffer: vk::Buffer, offset: u64, mut transfer: Transfer) -> Result<()> {
        let (total, reading) = (transfer.len(), matches!(transfer, Transfer::Read(_)));
        let access =
            if reading { Flags::HOST_ACCESS_RANDOM } else { Flags::HOST_ACCESS_SEQUENTIAL_WRITE };
        let options = AllocationOptions::default().memory_usage(MemoryUsage::AutoPreferHost);

        let options = options.flags(access).name("pyvma staging");
        let mut step = total.min(STAGING_SIZE);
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
            let submit =
                |copy| self.device().submit(&Copies { buffers: vec![copy], images: Vec::new() });
            if reading {
                submit(BufferCopy {
                    from: buffer,
                    to: handle,
                    region: region.src_offset(offset + done),
                })?;
                self.transfer(staging.into(), 0, piece)
            } else {
                self.transfer(staging.into(), 0, piece)?;
                submit(BufferCopy {
                    from: handle,
                    to: buffer,
                    region: region.dst_offset(offset + done),
                })
            }
        });
        // Not `destroy`, whose debug patterns need driver calls that may fail too.
        self.0.pools.pool(pool)?.retire(slot);
        outcome
    }
}
