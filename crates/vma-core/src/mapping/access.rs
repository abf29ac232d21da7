//! The host's access to memory: mapping, flushing and invalidating.

use std::ops::Range;
use std::ptr::NonNull;

use ash::vk;

use crate::allocator::Allocator;
use crate::arena::{AnyContents, Located};
use crate::device::{DeclaredView, Device, Shape};
use crate::error::{Result, invalid, require, state};
use crate::handles::{AllocationId, Contents, PoolId};
use crate::metadata::{Node, Slot};
use crate::pool::{Access, Found, Locked, MapReason, Pin, Pool, ResourceRecord};

/// Keeps an allocation from being freed, moved or evicted, and mapped if it can be.
#[derive(Debug)]
pub(crate) struct PinGuard {
    pub allocator: Allocator,
    pub pool: PoolId,
    pub slot: Slot,
    pub pin: Pin,
}

impl Drop for PinGuard {
    fn drop(&mut self) {
        // A pool cannot close while it is pinned.
        if let Ok(mut pool) = self.allocator.0.pools.pool(self.pool) {
            pool.unpin_mapped(self.slot, self.pin);
            pool.notify();
        }
    }
}

/// Mapped memory. While it lives, its allocation is neither freed, moved nor evicted.
///
/// The device and other mappings may use the same bytes, so a slice of them takes `unsafe`.
#[derive(Debug)]
#[must_use = "the memory is mapped and pinned only while this lives"]
pub struct Mapping {
    memory: NonNull<[u8]>,
    _view: Option<DeclaredView>,
    _pin: PinGuard,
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

/// Where the bytes of an allocation or a buffer lie in the allocation.
fn extent(pool: &Pool, found: Found) -> Result<Range<u64>> {
    match found.resource.map(|key| &pool.resources[key as usize]) {
        None => Ok(0..pool.metadata.size_of(found.slot)),
        Some(ResourceRecord { shape: Shape::Buffer(info), offset, .. }) => {
            Ok(*offset..offset + info.size)
        }
        Some(_) => Err(invalid!("an image has no plain bytes; use its allocation")),
    }
}

/// `size` bytes, or all that is left, from `offset` in `whole`.
pub(crate) fn part(whole: Range<u64>, offset: u64, size: Option<u64>) -> Result<Range<u64>> {
    let total = whole.end - whole.start;
    require!(offset <= total, "offset {offset} is beyond the {total} bytes that there are");
    let size = size.unwrap_or(total - offset);
    require!(
        size <= total - offset,
        "{size} bytes at offset {offset} reach beyond the {total} that there are"
    );
    Ok(whole.start + offset..whole.start + offset + size)
}

pub(crate) fn unless_whole(size: u64) -> Option<u64> {
    (size != vk::WHOLE_SIZE).then_some(size)
}

impl Allocator {
    pub(crate) fn open(&self, contents: Contents) -> Result<(Locked<'_>, Found, Range<u64>)> {
        let (pool, found) = self.0.pools.find_usable(contents.object())?;
        extent(&pool, found).map(|whole| (pool, found, whole))
    }

    /// As `open`. For a slice it finds the buffer, and says more.
    pub(crate) fn open_any(
        &self,
        contents: AnyContents,
    ) -> Result<(Locked<'_>, Found, Range<u64>, Option<Located>)> {
        match contents {
            AnyContents::Whole(whole) => self.open(whole).map(|it| (it.0, it.1, it.2, None)),
            AnyContents::Slice(slice) => {
                let (pool, found, located) = self.find_slice(&slice)?;
                Ok((pool, found, slice.offset..slice.offset + slice.size, Some(located)))
            }
        }
    }

    /// As `open`, once the host can see the bytes that a move's copy is to bring.
    fn open_for_host(&self, contents: Contents) -> Result<(Locked<'_>, Found, Range<u64>)> {
        let open =
            || self.open(contents).map(|(pool, found, whole)| (pool, found.slot, (found, whole)));
        self.after_copy(open).map(|(pool, (found, whole))| (pool, found, whole))
    }

    /// What `find` gives, once the last move of that allocation has its bytes in place for the host.
    fn after_copy<'a, T>(
        &'a self,
        find: impl Fn() -> Result<(Locked<'a>, Slot, T)>,
    ) -> Result<(Locked<'a>, T)> {
        let mut waited_for = 0;
        loop {
            let (mut pool, slot, found) = find()?;
            let owner = pool.owner(slot).map(|it| (it.key as usize, it.events.pending_copy));
            let Some((key, serial @ 1..)) = owner.filter(|_| pool.is_host_visible()) else {
                return Ok((pool, found));
            };
            if serial == waited_for {
                let atoms = pool.atoms(slot, 0..pool.metadata.size_of(slot));
                if let Some(atoms) = atoms {
                    pool.while_mapped(slot, |pool| pool.device().invalidate(&[atoms]))?;
                }
                pool.resources[key].events.pending_copy = 0;
                return Ok((pool, found));
            }
            drop(pool);
            self.0.in_flight().wait_through(serial)?;
            waited_for = serial;
        }
    }

    /// The caller must release the pool's lock before the result is dropped.
    pub(crate) fn pin(&self, pool: &mut Pool, slot: Slot, pin: Pin) -> Result<PinGuard> {
        pool.pin_mapped(slot, pin)?;
        Ok(PinGuard { allocator: self.clone(), pool: pool.id, slot, pin })
    }

    /// Maps an allocation or a buffer. Mappings are counted, so any number may live at once.
    ///
    /// It neither flushes nor invalidates. With an automatic usage outside a custom pool it needs
    /// a `HOST_ACCESS` flag, even where the memory happens to be host-visible.
    pub fn map(&self, contents: impl Into<Contents>) -> Result<Mapping> {
        let (mut pool, Found { slot, .. }, whole) = self.open_for_host(contents.into())?;
        pool.check_mappable(slot)?;
        let len = isize::try_from(whole.end - whole.start)
            .map_err(|_| state!("the memory is too large to map"))?;
        pool.map_block(slot)?;
        let pin = self.pin(&mut pool, slot, Pin::View)?;
        let start = NonNull::new(pool.address(slot).wrapping_add(whole.start as usize));
        let place = (pool.block_of(slot).memory, pool.node(slot).offset + whole.start, len as u64);
        let _view = self.device().declare_view(place, || pool.describe(slot));
        drop(pool);
        let start = start.ok_or_else(|| state!("the memory is not mapped"))?;
        Ok(Mapping { memory: NonNull::slice_from_raw_parts(start, len as usize), _view, _pin: pin })
    }

    /// As [`AllocationInfo::mapped`](crate::AllocationInfo::mapped), but it first waits for the copy
    /// of a [`resize_buffer`](Self::resize_buffer), which would overwrite what the host writes.
    pub fn mapped_pointer(&self, id: AllocationId) -> Result<Option<NonNull<u8>>> {
        let find = || self.0.pools.allocation(id).map(|(pool, slot)| (pool, slot, slot));
        self.after_copy(find).map(|(pool, slot)| pool.info(slot).mapped())
    }

    /// Maps an allocation without pinning it, as `vmaMapMemory` does, until as many calls of
    /// [`unmap_counted`](Self::unmap_counted) or until it is freed. Meanwhile it is as if made with
    /// `MAPPED`: defragmentation may move it, and [`AllocationInfo::mapped`](crate::AllocationInfo::mapped)
    /// then has its new address. It does not migrate to another memory type.
    pub fn map_counted(&self, id: AllocationId) -> Result<NonNull<u8>> {
        let (mut pool, found, _) = self.open_for_host(id.into())?;
        pool.add_map(found.slot)
    }

    /// Undoes one [`map_counted`](Self::map_counted).
    pub fn unmap_counted(&self, id: AllocationId) -> Result<()> {
        let (mut pool, slot) = self.0.pools.usable(id)?;
        pool.remove_map(slot)
    }

    /// Shows the device what the host wrote to `(contents, offset, size)` ranges; `vk::WHOLE_SIZE`
    /// reaches to the end. It takes one driver call for each pool, and none in coherent memory.
    pub fn flush(&self, ranges: &[(Contents, u64, u64)]) -> Result<()> {
        self.synchronise(ranges, true)
    }

    /// The reverse of [`flush`](Self::flush). What the host wrote and did not flush is lost.
    pub fn invalidate(&self, ranges: &[(Contents, u64, u64)]) -> Result<()> {
        self.synchronise(ranges, false)
    }

    /// Flushes all of one allocation or buffer.
    pub fn flush_whole(&self, contents: impl Into<Contents>) -> Result<()> {
        self.flush(&[(contents.into(), 0, vk::WHOLE_SIZE)])
    }

    /// Invalidates all of one allocation or buffer.
    pub fn invalidate_whole(&self, contents: impl Into<Contents>) -> Result<()> {
        self.invalidate(&[(contents.into(), 0, vk::WHOLE_SIZE)])
    }

    fn synchronise(&self, ranges: &[(Contents, u64, u64)], is_flush: bool) -> Result<()> {
        let call = if is_flush { Device::flush } else { Device::invalidate };
        // Check everything first, so that a bad range leaves the others untouched.
        let (mut checked, mut moved) = (Vec::with_capacity(ranges.len()), Vec::new());
        for &named @ (contents, offset, size) in ranges {
            let (mut pool, found, whole) = self.open(contents)?;
            let range = part(whole, offset, unless_whole(size))?;
            if pool.atoms(found.slot, range.clone()).is_some() {
                pool.map_block(found.slot)?;
            }
            checked.push((pool.id_of(found.slot), range, named));
        }
        checked.sort_by_key(|(id, ..)| id.pool.index);
        for group in checked.chunk_by(|a, b| a.0.pool == b.0.pool) {
            let mut pool = self.0.pools.pool(group[0].0.pool)?;
            // A copy may have begun since the check, and invalidating would undo what it wrote.
            while group.iter().any(|&(id, ..)| pool.has(id) && pool.is_being_copied(id.slot)) {
                pool.wait();
            }
            let (mut atoms, mut held) = (Vec::new(), Vec::new());
            let gathered = group.iter().try_for_each(|&(id, ref part, named)| {
                if !pool.has(id) || part.end > pool.metadata.size_of(id.slot) {
                    moved.push(named);
                    return Ok(());
                }
                pool.check_not_lost(id.slot)?;
                if let Some(range) = pool.atoms(id.slot, part.clone()) {
                    let Node { block, offset, .. } = *pool.node(id.slot);
                    if is_flush {
                        let place = (range.memory, offset + part.start, part.end - part.start);
                        self.device()
                            .declare_flush(place, pool.access(id.slot) == Access::Persistent);
                    }
                    pool.hold_mapping(block, MapReason::Temporary)?;
                    held.push(block);
                    atoms.push(range);
                }
                Ok(())
            });
            let outcome = gathered.and_then(|()| call(self.device(), &atoms));
            held.into_iter().for_each(|block| pool.release_mapping(block, MapReason::Temporary));
            outcome?;
        }
        if moved.is_empty() { Ok(()) } else { self.synchronise(&moved, is_flush) }
    }
}
