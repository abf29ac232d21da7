//! The bytes behind simulated memory: mapped on first need, and written only where they change,
//! so that untouched memory never becomes resident.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::OnceLock;

use ash::prelude::VkResult;
use ash::vk;
use memmap2::{MmapOptions, MmapRaw};

/// Bytes are handled in aligned pieces of at most this size.
pub const CHUNK: usize = 4096;
/// Up to this size a range is read outright, which also finds pages that were swapped out.
const SMALL: u64 = 1 << 20;
static ZEROS: [u8; CHUNK] = [0; CHUNK];
const NO_HOST_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_HOST_MEMORY;

enum Pages {
    Owned(MmapRaw),
    /// The address of imported host memory.
    Borrowed(usize),
}

pub struct Storage {
    size: u64,
    pages: OnceLock<Pages>,
    file: Option<File>,
}

impl Storage {
    /// Zeros that cost nothing yet.
    pub fn new(size: u64) -> Self {
        Self { size, pages: OnceLock::new(), file: None }
    }

    /// Zeros in a nameless file, which other devices can map.
    pub fn shareable(size: u64) -> io::Result<Self> {
        let file = nameless_file()?;
        file.set_len(size)?;
        Self::from_file(file, size)
    }

    /// Mapped at once, because others may have written to the file.
    pub fn from_file(file: File, size: u64) -> io::Result<Self> {
        let length = usize::try_from(size).map_err(io::Error::other)?;
        let pages = MmapOptions::new().len(length).map_raw(&file)?;
        Ok(Self { size, pages: Pages::Owned(pages).into(), file: Some(file) })
    }

    /// # Safety
    /// `size` bytes at `address` stay readable and writable while the storage lives.
    pub unsafe fn borrowed(address: usize, size: u64) -> Self {
        Self { size, pages: Pages::Borrowed(address).into(), file: None }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn file(&self) -> Option<&File> {
        self.file.as_ref()
    }

    pub fn is_backed(&self) -> bool {
        self.pages.get().is_some()
    }

    fn base(&self) -> Option<*mut u8> {
        self.pages.get().map(|pages| match pages {
            Pages::Owned(map) => map.as_mut_ptr(),
            Pages::Borrowed(address) => *address as *mut u8,
        })
    }

    fn check(&self, offset: u64, size: u64) -> VkResult<()> {
        if fits(offset, size, self.size) {
            Ok(())
        } else {
            Err(vk::Result::ERROR_VALIDATION_FAILED_EXT)
        }
    }

    /// The address of a range, which is backed from now on.
    pub fn pointer(&self, offset: u64, size: u64) -> VkResult<*mut u8> {
        self.check(offset, size)?;
        if self.pages.get().is_none() {
            let length = usize::try_from(self.size).map_err(|_| NO_HOST_MEMORY)?;
            let pages = MmapOptions::new().len(length).no_reserve_swap().map_anon();
            let pages = pages.map_err(|_| NO_HOST_MEMORY)?;
            self.pages.get_or_init(|| Pages::Owned(pages.into()));
        }
        Ok(self.base().ok_or(NO_HOST_MEMORY)?.wrapping_add(offset as usize))
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> VkResult<()> {
        self.check(offset, out.len() as u64)?;
        match self.base() {
            // SAFETY: the range is inside the pages, and `out` is the caller's own memory.
            Some(base) => unsafe { base.add(offset as usize).copy_to(out.as_mut_ptr(), out.len()) },
            None => out.fill(0),
        }
        Ok(())
    }

    pub fn bytes(&self, range: &Range<u64>) -> VkResult<Vec<u8>> {
        let mut bytes = vec![0; length(range)];
        self.read(range.start, &mut bytes).map(|()| bytes)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> VkResult<()> {
        self.check(offset, data.len() as u64)?;
        for part in chunks(offset..offset + data.len() as u64) {
            let chunk = &data[(part.start - offset) as usize..][..length(&part)];
            let offset = part.start;
            if !self.holds(offset, chunk)? {
                let target = self.pointer(offset, chunk.len() as u64)?;
                // SAFETY: `pointer` has checked and backed the range.
                unsafe { target.copy_from(chunk.as_ptr(), chunk.len()) };
            }
        }
        Ok(())
    }

    /// Whether a range of at most one chunk already has these bytes.
    pub fn holds(&self, offset: u64, chunk: &[u8]) -> VkResult<bool> {
        self.check(offset, chunk.len() as u64)?;
        let Some(base) = self.base() else {
            return Ok(*chunk == ZEROS[..chunk.len()]);
        };
        // SAFETY: the range is inside the pages.
        let held = unsafe { std::slice::from_raw_parts(base.add(offset as usize), chunk.len()) };
        Ok(held == chunk)
    }

    /// Copies a range to the same place in this storage.
    pub fn copy_from(&self, source: &Self, range: Range<u64>) -> VkResult<()> {
        chunks(range).try_for_each(|part| self.write(part.start, &source.bytes(&part)?))
    }

    /// The chunks of a range, less those that are known never to have been touched.
    pub fn touched(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let parts = match self.base() {
            None => Vec::new(),
            Some(_) if range.end - range.start <= SMALL => vec![range],
            Some(base) => resident(base, range),
        };
        parts.into_iter().flat_map(chunks)
    }

    /// Where the two differ within `range`, skipping the pages of `self` that were never touched.
    /// Differences less than `gap` bytes apart are reported as one.
    pub fn differences(&self, other: &Self, range: Range<u64>, gap: u64) -> Vec<Range<u64>> {
        let mut found: Vec<Range<u64>> = Vec::new();
        let (mut ours, mut theirs) = ([0; CHUNK], [0; CHUNK]);
        for part in self.touched(range) {
            let (offset, length) = (part.start, length(&part));
            let (ours, theirs) = (&mut ours[..length], &mut theirs[..length]);
            if self.read(offset, ours).and(other.read(offset, theirs)).is_err() || ours == theirs {
                continue;
            }
            // A stride of `gap` keeps a wholly different chunk from costing a step a byte.
            let stride = gap.min(CHUNK as u64) as usize;
            for (index, (a, b)) in ours.chunks(stride).zip(theirs.chunks(stride)).enumerate() {
                let differs = |at: &usize| a[*at] != b[*at];
                let (Some(first), Some(last)) =
                    ((0..a.len()).find(differs), (0..a.len()).rfind(differs))
                else {
                    continue;
                };
                let at = offset + (index * stride) as u64;
                let (start, end) = (at + first as u64, at + last as u64 + 1);
                match found.last_mut() {
                    Some(previous) if start - previous.end < gap => previous.end = end,
                    _ => found.push(start..end),
                }
            }
        }
        found
    }
}

/// Whether `size` bytes at `offset` end at or before `limit`.
pub fn fits(offset: u64, size: u64, limit: u64) -> bool {
    offset.checked_add(size).is_some_and(|end| end <= limit)
}

/// Cuts a range at the multiples of [`CHUNK`].
pub fn chunks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (range.start - range.start % CHUNK as u64..range.end).step_by(CHUNK);
    starts
        .map(move |start| start.max(range.start)..start.saturating_add(CHUNK as u64).min(range.end))
}

/// The size of a range that the host can hold.
pub fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// The parts of a range of a mapping that are resident.
#[cfg(target_os = "linux")]
fn resident(base: *mut u8, range: Range<u64>) -> Vec<Range<u64>> {
    const BATCH: usize = 8192;
    // SAFETY: sysconf has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let batch = BATCH as u64 * page;
    // A real driver's mapping need not start at a page.
    let skew = base.addr() as u64 % page;
    let (base, range) = (base.wrapping_sub(skew as usize), range.start + skew..range.end + skew);
    let mut parts = Vec::new();
    for start in (range.start / page * page..range.end).step_by(batch as usize) {
        let length = (range.end - start).min(batch);
        let mut resident = [0u8; BATCH];
        let address = base.wrapping_add(start as usize).cast();
        // SAFETY: mincore writes a byte a page, and `length` covers at most BATCH pages.
        if unsafe { libc::mincore(address, length as usize, resident.as_mut_ptr()) } != 0 {
            resident.fill(1);
        }
        for index in (0..length.div_ceil(page)).filter(|&index| resident[index as usize] & 1 != 0) {
            let at = start + index * page;
            parts.push(at.max(range.start) - skew..(at + page).min(range.end) - skew);
        }
    }
    parts
}

#[cfg(not(target_os = "linux"))]
fn resident(_: *mut u8, range: Range<u64>) -> Vec<Range<u64>> {
    vec![range]
}

#[cfg(target_os = "linux")]
fn nameless_file() -> io::Result<File> {
    // The function of this name came with glibc 2.27, and the wheel must load on 2.17.
    // SAFETY: the call takes a C string and flags.
    let fd =
        unsafe { libc::syscall(libc::SYS_memfd_create, c"vma-sim".as_ptr(), libc::MFD_CLOEXEC) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { std::os::fd::FromRawFd::from_raw_fd(fd as _) })
}

#[cfg(not(target_os = "linux"))]
fn nameless_file() -> io::Result<File> {
    tempfile::tempfile()
}
