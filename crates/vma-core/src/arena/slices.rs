//! Which ranges of an arena's buffers are in use. Nothing here calls the driver.
//!
//! A slice that a batch or a retirement names is *held*: its range serves no other until they are done.

use std::collections::HashMap;

use super::buffers::{ArenaBuffer, Buffers};
use super::frames::Frames;
use super::slice::Slice;
use crate::error::{Error, Result, invalid, require, state};
use crate::handles::ResourceId;
use crate::metadata::{Algorithm, Metadata, Request, ResourceKind, Zone};
use crate::policy::arena::{keeps_spare, next_size};
use crate::stats::ArenaStatistics;

/// Sums of sizes and offsets below this cannot overflow.
pub(crate) const LARGEST: u64 = 1 << 61;
/// A range is padded to its alignment, up to this: the gap would serve no other, and only slow searches.
pub(crate) const PADDED: u64 = 256;

#[derive(Debug)]
#[repr(u8)]
#[allow(clippy::large_enum_variant)] // A box would cost the hot path a load.
enum Placement {
    PerFrame(Frames),
    /// With the one buffer that may be empty.
    Free(Metadata, Option<u32>),
    Closed,
}

#[derive(Debug, Default)]
struct Holds {
    count: u32,
    is_freed: bool,
}

/// What a read or a write needs to know of a slice.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Located {
    pub buffer: ResourceId,
    pub address: Option<u64>,
    pub is_held: bool,
    pub is_per_frame: bool,
}

#[derive(Debug)]
pub(crate) struct Slices {
    id: u64,
    name: Option<String>,
    /// One less than the least alignment.
    mask: u64,
    /// The largest slice, and the device's limit that sets it.
    limit: (u64, &'static str),
    placement: Placement,
    buffers: Buffers,
    /// The bytes of the slices that are not per-frame. A node's `packed` is its padding.
    bytes: u64,
    /// By buffer's generation and offset.
    holds: HashMap<(u64, u64), Holds>,
}

fn least_common_multiple(any: u64, power_of_two: u64) -> Option<u64> {
    any.checked_mul(power_of_two >> any.trailing_zeros().min(power_of_two.trailing_zeros()))
}

impl Slices {
    pub fn new(
        (id, name): (u64, Option<String>),
        per_frame: bool,
        alignment: u64,
        limit: (u64, &'static str),
    ) -> Self {
        let placement = match per_frame {
            true => Placement::PerFrame(Frames::default()),
            false => Placement::Free(Metadata::new(Algorithm::Tlsf, 1, 0, false), None),
        };
        let (buffers, holds) = Default::default();
        Self { id, name, mask: alignment - 1, limit, placement, buffers, bytes: 0, holds }
    }

    fn title(&self) -> String {
        self.name.as_ref().map_or("an unnamed arena".into(), |name| format!("arena {name:?}"))
    }

    pub fn check_open(&self) -> Result<()> {
        match self.placement {
            Placement::Closed => Err(state!("{} has been closed", self.title())),
            _ => Ok(()),
        }
    }

    /// One less than the alignment of a valid request with a power of two.
    #[inline(always)]
    fn plain_mask(&self, size: u64, alignment: u64) -> Option<u64> {
        // Wrapping also rules out a size of 0.
        let is_plain = (size.wrapping_sub(1) < self.limit.0) & alignment.is_power_of_two();
        is_plain.then(|| self.mask | (alignment - 1))
    }

    /// The shortcut of a per-frame arena. `None` with nothing done.
    #[inline(always)]
    pub fn place_in_frame(&mut self, size: u64, alignment: u64) -> Option<Slice> {
        let mask = self.plain_mask(size, alignment)?;
        let Placement::PerFrame(frames) = &mut self.placement else { return None };
        frames.place(size, |offset| (offset + mask) & !mask)
    }

    /// The shortcut of any other.
    #[inline(always)]
    pub fn place_plain(&mut self, size: u64, alignment: u64) -> Option<Slice> {
        self.place_freely(size, self.plain_mask(size, alignment)? + 1, None)
    }

    /// In any buffer, or in one that has just been added.
    #[inline(always)]
    fn place_freely(&mut self, size: u64, alignment: u64, new: Option<u32>) -> Option<Slice> {
        let Placement::Free(metadata, _) = &mut self.placement else { return None };
        let padding = size.wrapping_neg() & (alignment - 1) & !alignment & (PADDED - 1);
        let request = Request::new(size + padding, alignment, ResourceKind::Buffer);
        let key = match new {
            Some(block) => metadata.allocate_in_new(block, &request),
            None => metadata.allocate(&request),
        }?;
        let node = &mut metadata.ranges[key];
        (node.packed, self.bytes) = (padding as u32, self.bytes.wrapping_add(size));
        let slice = self.buffers.all[node.block as usize].slice(self.id);
        Some(Slice { offset: node.offset, size, key, stamp: node.generation, ..slice })
    }

    /// Checks a request and places it, in a `new` buffer if one is given. Without one, `None` says
    /// that one is needed.
    pub fn place(
        &mut self,
        (size, alignment): (u64, u64),
        frame: u64,
        new: Option<ArenaBuffer>,
    ) -> Result<Option<Slice>> {
        self.mask |= new.as_ref().map_or(0, |buffer| buffer.atom - 1);
        let checked = self.check(size, alignment);
        let alignment = checked.inspect_err(|_| {
            self.buffers.released.extend(new.as_ref().map(|it| it.buffer.id));
        })?;
        let new = new.map(|buffer| self.buffers.all.insert(buffer) as u32);
        let align = |offset: u64| offset.next_multiple_of(alignment);
        match &mut self.placement {
            Placement::PerFrame(frames) => {
                let placed = new.is_none().then(|| frames.place(size, align)).flatten();
                return Ok(placed.or_else(|| {
                    let key = new.or_else(|| frames.take_idle(&self.buffers, size))?;
                    frames.enter(&self.buffers, key, self.id, frame);
                    frames.place(size, align)
                }));
            }
            Placement::Free(metadata, _) => {
                if let Some(key) = new {
                    metadata.add_block(key, self.buffers.all[key as usize].usable, Zone::Main);
                }
            }
            Placement::Closed => {}
        }
        Ok(self.place_freely(size, alignment, new))
    }

    /// The alignment that suits both the request and the arena.
    fn check(&self, size: u64, alignment: u64) -> Result<u64> {
        self.check_open()?;
        require!(size > 0, "a slice's size must be at least 1");
        let (most, limit) = self.limit;
        require!(
            size <= most,
            "a slice of {} can have {most} bytes, not {size}, by the device's {limit}; split it",
            self.title()
        );
        let both = least_common_multiple(alignment.max(1), self.mask + 1);
        both.filter(|&it| it <= LARGEST)
            .ok_or_else(|| invalid!("an alignment of {alignment} is too large"))
    }

    /// The size that the next buffer should have.
    pub fn next_size(&self) -> u64 {
        match &self.placement {
            Placement::PerFrame(frames) => frames.next_size(),
            _ => next_size(self.buffers.bytes()),
        }
    }

    /// The key of a live slice's buffer.
    #[inline(always)]
    fn buffer_of(&self, slice: &Slice) -> Result<u32> {
        let key = match &self.placement {
            Placement::Free(metadata, _) => {
                metadata.ranges.current(slice.key, slice.stamp).map(|node| node.block)
            }
            Placement::PerFrame(frames) => frames.has(slice).then_some(slice.key),
            Placement::Closed => None,
        };
        key.filter(|_| slice.arena == self.id).ok_or_else(|| self.refusal(slice))
    }

    #[cold]
    fn refusal(&self, slice: &Slice) -> Error {
        let title = self.title();
        match self.placement {
            _ if slice.arena != self.id => invalid!("this slice is not from {title}"),
            Placement::Closed => state!("this slice has ended: {title} has been closed"),
            Placement::Free(..) => state!("this slice of {title} has been freed"),
            Placement::PerFrame(_) => {
                state!("this slice of {title} has ended, since its frame is due; allocate another")
            }
        }
    }

    pub fn locate(&self, slice: &Slice) -> Result<Located> {
        let buffer = &self.buffers.all[self.buffer_of(slice)? as usize];
        Ok(Located {
            buffer: buffer.buffer.id,
            address: buffer.address.map(|start| start + slice.offset),
            is_held: buffer.held > 0 && self.holds.contains_key(&(slice.generation, slice.offset)),
            is_per_frame: matches!(self.placement, Placement::PerFrame(_)),
        })
    }

    /// Refuses a slice that is not the caller's to end.
    #[inline(always)]
    pub fn check_freeable(&self, slice: &Slice) -> Result<u32> {
        let key = self.buffer_of(slice)?;
        if let Placement::PerFrame(_) = self.placement {
            return Err(self.not_freeable());
        }
        Ok(key)
    }

    #[cold]
    fn not_freeable(&self) -> Error {
        state!("{} is per-frame: its slices end when their frame is due, unasked", self.title())
    }

    /// Ends a slice now, and frees its range once it is not held.
    #[inline(always)]
    pub fn free(&mut self, slice: &Slice) -> Result<()> {
        let key = self.check_freeable(slice)?;
        if self.holds.is_empty() || !self.free_later(slice) {
            self.free_range(slice, key);
        }
        Ok(())
    }

    /// Says whether it is held.
    #[inline(never)]
    fn free_later(&mut self, slice: &Slice) -> bool {
        let holds = self.holds.get_mut(&(slice.generation, slice.offset));
        let (Some(holds), Placement::Free(metadata, _)) = (holds, &mut self.placement) else {
            return false;
        };
        holds.is_freed = true;
        metadata.retire(slice.key);
        true
    }

    #[inline(always)]
    fn free_range(&mut self, slice: &Slice, key: u32) {
        self.bytes = self.bytes.wrapping_sub(slice.size);
        if let Placement::Free(metadata, _) = &mut self.placement
            && metadata.free(slice.key)
        {
            self.buffer_emptied(key);
        }
    }

    #[inline(never)]
    fn buffer_emptied(&mut self, key: u32) {
        let Placement::Free(metadata, spare) = &mut self.placement else { return };
        let has_spare = spare.is_some_and(|other| other != key && metadata.is_block_empty(other));
        let size = self.buffers.all[key as usize].size;
        if !has_spare && keeps_spare(size, self.buffers.bytes() - size) {
            *spare = Some(key);
            return;
        }
        spare.take_if(|spare| *spare == key);
        metadata.remove_block(key);
        self.buffers.release(key);
    }

    /// Returns the key of its buffer, for `end_hold`.
    pub fn hold(&mut self, slice: &Slice) -> Result<u32> {
        let key = self.buffer_of(slice)?;
        self.buffers.all[key as usize].held += 1;
        self.holds.entry((slice.generation, slice.offset)).or_default().count += 1;
        Ok(key)
    }

    pub fn end_hold(&mut self, slice: &Slice, key: u32) {
        let place = (slice.generation, slice.offset);
        let Some(holds) = self.holds.get_mut(&place) else { return };
        self.buffers.all[key as usize].held -= 1;
        holds.count -= 1;
        if holds.count == 0 && self.holds.remove(&place).is_some_and(|holds| holds.is_freed) {
            self.free_range(slice, key);
        }
    }

    pub fn begin_frame(&mut self, frame: u64) {
        if let Placement::PerFrame(frames) = &mut self.placement {
            frames.begin(&mut self.buffers, frame);
        }
    }

    /// Releases the buffers that have no slice.
    pub fn trim(&mut self) {
        match &mut self.placement {
            Placement::PerFrame(frames) => frames.release_idle(&mut self.buffers, 0),
            Placement::Free(metadata, spare) => {
                if let Some(key) = spare.take().filter(|&key| metadata.is_block_empty(key)) {
                    metadata.remove_block(key);
                    self.buffers.release(key);
                }
            }
            Placement::Closed => {}
        }
    }

    pub fn close(&mut self) {
        (self.placement, self.holds) = (Placement::Closed, HashMap::new());
        self.buffers.released.extend(self.buffers.all.drain().map(|it| it.buffer.id));
    }

    #[inline(always)]
    pub fn has_released(&self) -> bool {
        !self.buffers.released.is_empty()
    }

    /// The buffers that are the caller's to destroy.
    pub fn take_released(&mut self) -> Vec<ResourceId> {
        std::mem::take(&mut self.buffers.released)
    }

    pub fn statistics(&self) -> ArenaStatistics {
        let (slice_count, slice_bytes) = match &self.placement {
            Placement::Free(metadata, _) => (metadata.count(), self.bytes),
            Placement::PerFrame(frames) => {
                let all = self.buffers.all.iter().filter_map(|(key, _)| frames.filling(key as u32));
                all.fold((0, 0), |sum, it| (sum.0 + it.count, it.bytes.saturating_add(sum.1)))
            }
            Placement::Closed => (0, 0),
        };
        ArenaStatistics {
            name: self.name.clone(),
            per_frame: matches!(self.placement, Placement::PerFrame(_)),
            buffer_count: self.buffers.all.len() as u64,
            buffer_bytes: self.buffers.bytes(),
            slice_count,
            slice_bytes,
        }
    }

    pub fn buffers(&self) -> impl Iterator<Item = &ArenaBuffer> {
        self.buffers.all.iter().map(|(_, buffer)| buffer)
    }

    /// Each buffer, with the number and the bytes of its slices that the caller has yet to free.
    pub fn unfreed(&self) -> impl Iterator<Item = (&ArenaBuffer, u64, u64)> {
        self.buffers.all.iter().map(|(key, buffer)| {
            let Placement::Free(metadata, _) = &self.placement else { return (buffer, 0, 0) };
            let is_freed =
                |at| self.holds.get(&(buffer.generation, at)).is_some_and(|it| it.is_freed);
            let nodes = metadata.allocations(key as u32).map(|slot| &metadata.ranges[slot]);
            let live = nodes.filter(|node| !is_freed(node.offset));
            live.fold((buffer, 0, 0), |sum, node| {
                (buffer, sum.1 + 1, sum.2 + node.size - u64::from(node.packed))
            })
        })
    }

    pub fn validate(&self) -> Result<()> {
        match &self.placement {
            Placement::Free(metadata, _) => Ok(metadata.validate()?),
            _ => Ok(()),
        }
    }
}
