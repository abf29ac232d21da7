//! A batch's calls on plain bytes: those of a buffer, or of an allocation.
//!
//! The device reaches them through the allocation's own buffer, or else through a window.

use std::ops::Range;

use ash::vk;

use super::batch::{Batch, Mode};
use super::command::{Command, Span};
use super::ticket::{Readback, host_bytes};
use crate::arena::AnyContents;
use crate::device::Shape;
use crate::error::{Result, require, state};
use crate::mapping::{part, unless_whole};
use crate::metadata::{ResourceKind, Slot};
use crate::pool::{Found, Locked, Pool};
use crate::strided::Strided;
use crate::submission::{Demand, Direction, Download, Piece, Sink};

/// Fills without `vkCmdFillBuffer` go in steps of this.
const PATTERN: u64 = 64 << 10;

fn demand(wanted: u64) -> Demand {
    Demand { wanted, unit: 1, alignment: 16 }
}

impl From<Piece> for Span {
    fn from(piece: Piece) -> Self {
        Self { buffer: piece.buffer, offset: piece.offset, place: None }
    }
}

/// Calls `write` with each offset and run of bytes that make up `size` bytes of a repeated word.
pub(super) fn repeat(
    word: [u8; 4],
    size: u64,
    mut write: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let pattern = word.repeat(size.min(PATTERN).div_ceil(4) as usize);
    (0..size)
        .step_by(PATTERN as usize)
        .try_for_each(|done| write(done, &pattern[..(size - done).min(PATTERN) as usize]))
}

/// Refuses a copy between bytes that overlap, given the memory and offset of each end.
pub(super) fn check_apart(ends: [Option<(vk::DeviceMemory, u64)>; 2], size: u64) -> Result<()> {
    require!(
        ends[0].zip(ends[1]).is_none_or(|(a, b)| a.0 != b.0 || a.1.abs_diff(b.1) >= size),
        "the {size} bytes to copy overlap their destination; copy through another buffer"
    );
    Ok(())
}

impl Batch {
    /// The allocation's own buffer and its size, if the device can copy `range` through that.
    pub(super) fn own_buffer(
        &self,
        pool: &Pool,
        slot: Slot,
        range: &Range<u64>,
    ) -> Option<(vk::Buffer, u64)> {
        let (buffer, size) = pool.copyable_buffer(slot, &self.family)?;
        // Nothing else may be bound to memory that is dedicated to it, so there it has to do.
        (range.end <= size || pool.block_of(slot).dedicated_to.is_some()).then_some((buffer, size))
    }

    /// Refuses what this batch's queue may not touch. `shape` is the resource that it would use.
    pub(super) fn check_access(
        &self,
        pool: &Pool,
        slot: Slot,
        shape: Option<&Shape>,
    ) -> Result<()> {
        let what = || pool.describe(slot);
        self.check_queue(|| match (pool.is_host_visible(), shape) {
            (false, None | Some(Shape::Buffer(_))) => format!("{} is not host-visible", what()),
            _ => format!("{} is copied by the device", what()),
        })?;
        if pool.properties().contains(vk::MemoryPropertyFlags::PROTECTED) {
            return Err(state!(
                "{} is in protected memory, which only your own protected command buffers can copy",
                what()
            ));
        }
        match pool.device().queue() {
            Some((_, index)) if shape.is_some_and(|shape| !self.family.may_access(shape)) => {
                Err(state!(
                    "{} is not shared with queue family {index}, which would copy it; add that to \
                     its queue_families",
                    what()
                ))
            }
            _ => Ok(()),
        }
    }

    /// Refuses bytes that the device cannot or may not copy.
    pub(super) fn check_reachable(
        &self,
        pool: &Pool,
        Found { slot, resource }: Found,
        range: &Range<u64>,
    ) -> Result<()> {
        let resource = resource.map(|key| &pool.resources[key as usize]).or(pool.owner(slot));
        self.check_access(pool, slot, resource.map(|record| &record.shape))?;
        if self.own_buffer(pool, slot, range).is_some() {
            return Ok(());
        }
        // Another image could be put on the page while the batch's window lives.
        if self.mode != Mode::Single && pool.node(slot).kind == Some(ResourceKind::ImageOptimal) {
            return Err(state!(
                "{} is for an optimal-tiling image, whose bytes a batch does not copy; give it the \
                 image",
                pool.describe(slot)
            ));
        }
        pool.check_window(slot, range.clone())
    }

    /// Pins bytes that have passed `check_reachable`, and says where commands find them.
    pub(super) fn reach(
        &mut self,
        mut pool: Locked,
        Found { slot, resource }: Found,
        range: Range<u64>,
    ) -> Result<Span> {
        let start = pool.node(slot).offset + range.start;
        let place = Some((pool.block_of(slot).memory, start));
        let span = match self.own_buffer(&pool, slot, &range) {
            Some((_, size)) if size < range.end => {
                return Err(state!(
                    "the device cannot reach beyond the {size} bytes of the buffer in {}",
                    pool.describe(slot)
                ));
            }
            Some((buffer, _)) => Span { buffer, offset: range.start, place },
            None => {
                let (buffer, bound_at, pinned) =
                    pool.open_window(slot, start..start + (range.end - range.start))?;
                self.call_pins.push(pinned);
                Span { buffer, offset: start - bound_at, place }
            }
        };
        self.pin(&mut pool, slot, resource, range).map(|()| span)
    }

    /// Checks and pins `size` bytes or all that is left. An empty range gives `None`.
    fn open(
        &mut self,
        contents: AnyContents,
        offset: u64,
        size: u64,
    ) -> Result<Option<(Span, u64)>> {
        let allocator = self.allocator.clone();
        let (pool, found, whole, _) = allocator.open_any(contents)?;
        let range = part(whole, offset, unless_whole(size))?;
        let size = range.end - range.start;
        if size == 0 {
            return Ok(None);
        }
        self.check_reachable(&pool, found, &range)?;
        let span = self.reach(pool, found, range)?;
        if let (AnyContents::Slice(slice), Some(pin)) = (contents, self.call_pins.last_mut()) {
            let arena = allocator.0.arenas.of(&slice)?;
            arena.hold(&mut arena.0.lock(), slice, pin)?;
        }
        Ok(Some((span, size)))
    }

    pub(super) fn upload(&mut self, to: Span, data: Strided) -> Result<()> {
        let (total, mut done) = (data.size(), 0);
        while done < total {
            let piece = self.stage(Direction::Up, demand(total - done))?;
            piece.put(self.allocator.device(), data.slice(done..total))?;
            let (from, to, size) = (piece.into(), to.after(done), piece.size);
            self.commands.push(Command::Copy { from, to, size });
            (done, self.uploaded) = (done + size, self.uploaded + size);
        }
        Ok(())
    }

    pub(super) fn download(&mut self, from: Span, sink: &Sink) -> Result<()> {
        let (total, mut done) = (sink.size(), 0);
        while done < total {
            let piece = self.stage(Direction::Down, demand(total - done))?;
            let (from, to, size) = (from.after(done), piece.into(), piece.size);
            self.commands.push(Command::Copy { from, to, size });
            self.next.downloads.push(Download { piece, sink: sink.clone(), at: done });
            done += size;
        }
        Ok(())
    }

    /// Copies `data` in at `offset`.
    pub fn write(
        &mut self,
        contents: impl Into<AnyContents>,
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        self.write_strided(contents.into(), offset, Strided::of(data))
    }

    #[doc(hidden)]
    pub fn write_strided(
        &mut self,
        contents: AnyContents,
        offset: u64,
        data: Strided,
    ) -> Result<()> {
        self.step(|batch| match batch.open(contents, offset, data.size())? {
            Some((span, _)) => batch.upload(span, data),
            None => Ok(()),
        })
    }

    /// Reads `size` bytes from `offset`; `vk::WHOLE_SIZE` reaches to the end.
    pub fn read(
        &mut self,
        contents: impl Into<AnyContents>,
        offset: u64,
        size: u64,
    ) -> Result<Readback> {
        self.step(|batch| {
            let found = batch.open(contents.into(), offset, size)?;
            let bytes = host_bytes(found.map_or(0, |(_, size)| size))?;
            let (readback, sink) = Readback::of_slice(batch.ticket(), bytes);
            found.map_or(Ok(()), |(span, _)| batch.download(span, &sink))?;
            Ok(readback)
        })
    }

    /// Fills `target` from `offset`, and hands it back as the result. Using one again saves
    /// allocating and clearing it, which takes longer than the copy.
    pub fn read_into<T: AsMut<[u8]> + Send + 'static>(
        &mut self,
        contents: impl Into<AnyContents>,
        offset: u64,
        target: T,
    ) -> Result<Readback<T>> {
        let (readback, sink) = Readback::of_slice(self.ticket(), target);
        self.read_to(contents.into(), offset, &sink).map(|()| readback)
    }

    /// # Safety
    ///
    /// What `bytes` gives is writable for as long as `target` lives.
    #[doc(hidden)]
    pub unsafe fn read_strided<T: Send + 'static>(
        &mut self,
        (contents, offset): (AnyContents, u64),
        target: T,
        bytes: impl FnOnce(&mut T) -> Strided,
    ) -> Result<Readback<T>> {
        // SAFETY: the caller's promise.
        let (readback, sink) = unsafe { Readback::new(self.ticket(), target, bytes) };
        self.read_to(contents, offset, &sink).map(|()| readback)
    }

    fn read_to(&mut self, contents: AnyContents, offset: u64, sink: &Sink) -> Result<()> {
        self.step(|batch| match batch.open(contents, offset, sink.size())? {
            Some((span, _)) => batch.download(span, sink),
            None => Ok(()),
        })
    }

    /// Repeats the four bytes of `word` from `offset` over `size` bytes, or `vk::WHOLE_SIZE`.
    /// Neither number need be a multiple of 4.
    pub fn fill(
        &mut self,
        contents: impl Into<AnyContents>,
        offset: u64,
        size: u64,
        word: u32,
    ) -> Result<()> {
        self.step(|batch| {
            let Some((span, size)) = batch.open(contents.into(), offset, size)? else {
                return Ok(());
            };
            // The command takes whole, aligned words. What lies around them is uploaded.
            let can_fill = batch.allocator.device().can_fill(&batch.family);
            let head = if can_fill { (span.offset.wrapping_neg() % 4).min(size) } else { size };
            let (body, mut bytes) = ((size - head) & !3, word.to_ne_bytes());
            repeat(bytes, head, |done, data| batch.upload(span.after(done), Strided::of(data)))?;
            bytes.rotate_left((head % 4) as usize);
            if body > 0 {
                let (to, word) = (span.after(head), u32::from_ne_bytes(bytes));
                batch.commands.push(Command::Fill { to, size: body, word });
            }
            batch.upload(span.after(head + body), Strided::of(&bytes).slice(0..size - head - body))
        })
    }

    /// Copies `size` bytes from one `(contents, offset)` to another, which must not overlap it.
    /// `vk::WHOLE_SIZE` reaches to the end of the source.
    pub fn copy(
        &mut self,
        from: (impl Into<AnyContents>, u64),
        to: (impl Into<AnyContents>, u64),
        size: u64,
    ) -> Result<()> {
        self.step(|batch| {
            let source = batch.open(from.0.into(), from.1, size)?;
            let target = batch.open(to.0.into(), to.1, source.map_or(0, |(_, size)| size))?;
            let Some(((from, size), (to, _))) = source.zip(target) else { return Ok(()) };
            check_apart([from.place, to.place], size)?;
            batch.commands.push(Command::Copy { from, to, size });
            Ok(())
        })
    }
}
