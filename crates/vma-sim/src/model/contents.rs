//! The bytes of one memory object, as the device and the host each see them.
//!
//! A device write reaches the host after a barrier and, in non-coherent memory, an invalidation.
//! Until then the host sees noise. A host write to non-coherent memory reaches the device with a
//! flush. Bytes that keep their value are never written, so they take no host RAM.

use std::ops::Range;
use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk::MemoryPropertyFlags as Flags;

use super::noise;
use super::ranges::Ranges;
use super::storage::{CHUNK, Storage, chunks, length};
use crate::MemoryType;

/// Unflushed bytes this close together count as one write: some of its bytes changed nothing.
const WRITE_GAP: u64 = 64;

pub struct Contents {
    /// What the device sees, but for what `Host::Coherent` holds back.
    storage: Arc<Storage>,
    host: Host,
    /// Written by the device, with no barrier to the host since.
    withheld: Ranges,
    /// Whether others can reach the storage, unseen by this driver.
    is_external: bool,
}

enum Host {
    /// It cannot map the memory, or shares it with others, for whom nothing can be held back.
    Direct,
    /// It maps the storage. The withheld bytes wait here, and the storage has noise for them.
    Coherent(Storage),
    Cached(Cache),
}

struct Cache {
    view: Storage,
    /// The view without the host's unflushed writes.
    clean: Storage,
    /// Where the device has written since the cache was filled.
    stale: Ranges,
    /// Where the host has written since the last flush, perhaps the value that was there.
    written: Ranges,
    /// Where the device wrote unseen while the program could write too.
    doubtful: Ranges,
}

impl Cache {
    /// Replaces stale bytes in one chunk with noise, sparing unflushed writes and, if told to, all
    /// words but zeros.
    fn blur(&mut self, part: Range<u64>, only_zeros: bool) -> VkResult<()> {
        let (mut view, mut clean) = (self.view.bytes(&part)?, self.clean.bytes(&part)?);
        let noise = noise::at(&part);
        if view == clean && !only_zeros {
            view.copy_from_slice(noise);
            clean.copy_from_slice(noise);
        } else {
            let mut spared = vec![false; noise.len()];
            let zeros = vec![0; noise.len()];
            let valued = only_zeros.then(|| noise::runs(part.start, &clean, &zeros));
            let unflushed = noise::runs(part.start, &view, &clean);
            for (run, _) in valued.into_iter().flatten().chain(unflushed).filter(|run| run.1) {
                spared[run].fill(true);
            }
            for at in (0..noise.len()).filter(|&at| !spared[at]) {
                (view[at], clean[at]) = (noise[at], noise[at]);
            }
        }
        self.view.write(part.start, &view)?;
        self.clean.write(part.start, &clean)?;
        self.stale.insert(part);
        Ok(())
    }

    /// Writes back what the host changed in one chunk.
    fn flush(&mut self, part: Range<u64>, storage: &Storage) -> VkResult<()> {
        let (view, clean) = (self.view.bytes(&part)?, self.clean.bytes(&part)?);
        if view == clean {
            return Ok(());
        }
        let relative =
            |r: &Range<u64>| (r.start - part.start) as usize..(r.end - part.start) as usize;
        for fresh in self.stale.gaps(&part) {
            // Only what changed: a real device may be writing to the bytes between.
            let (view, clean) = (&view[relative(&fresh)], &clean[relative(&fresh)]);
            for (run, _) in noise::runs(fresh.start, view, clean).into_iter().filter(|run| run.1) {
                storage.write(fresh.start + run.start as u64, &view[run])?;
            }
        }
        for stale in self.stale.within(&part) {
            let (view, clean) = (&view[relative(&stale)], &clean[relative(&stale)]);
            for (run, _) in noise::runs(stale.start, view, clean).into_iter().filter(|run| run.1) {
                let written = stale.start + run.start as u64..stale.start + run.end as u64;
                storage.write(written.start, &view[run])?;
                self.stale.remove(&written);
            }
        }
        self.clean.write(part.start, &view)
    }

    /// Marks as stale what others have changed in one chunk of shared storage.
    fn notice(&mut self, part: Range<u64>, storage: &Storage) -> VkResult<()> {
        for fresh in self.stale.gaps(&part) {
            let (now, before) = (storage.bytes(&fresh)?, self.clean.bytes(&fresh)?);
            for (run, _) in noise::runs(fresh.start, &now, &before).into_iter().filter(|run| run.1)
            {
                self.blur(fresh.start + run.start as u64..fresh.start + run.end as u64, false)?;
            }
        }
        Ok(())
    }
}

impl Contents {
    pub fn new(storage: Arc<Storage>, memory_type: &MemoryType, is_external: bool) -> Self {
        let blank = || Storage::new(storage.size());
        let host = if !memory_type.has(Flags::HOST_VISIBLE) {
            Host::Direct
        } else if !memory_type.has(Flags::HOST_COHERENT) {
            Host::Cached(Cache {
                view: blank(),
                clean: blank(),
                stale: Ranges::default(),
                written: Ranges::default(),
                doubtful: Ranges::default(),
            })
        } else if is_external {
            Host::Direct
        } else {
            Host::Coherent(blank())
        };
        Self { storage, host, withheld: Ranges::default(), is_external }
    }

    /// For sharing with an importer.
    pub fn storage(&self) -> &Arc<Storage> {
        &self.storage
    }

    pub fn is_external(&self) -> bool {
        self.is_external
    }

    /// Whether it is known, without looking, to be all zeros.
    pub fn is_blank(&self) -> bool {
        !self.storage.is_backed()
    }

    /// Reads as the device.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> VkResult<()> {
        self.storage.read(offset, out)?;
        let Host::Coherent(held) = &self.host else {
            return Ok(());
        };
        let withheld = self.withheld.within(&(offset..offset + out.len() as u64));
        for part in withheld.into_iter().flat_map(chunks) {
            let out = &mut out[(part.start - offset) as usize..][..length(&part)];
            // What the host has written since is newer.
            for (run, _) in
                noise::runs(part.start, out, noise::at(&part)).into_iter().filter(|run| !run.1)
            {
                held.read(part.start + run.start as u64, &mut out[run])?;
            }
        }
        Ok(())
    }

    /// Writes as the device, with no barrier to the host.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> VkResult<()> {
        self.write_each(offset, data, |this, part, data| {
            match &mut this.host {
                Host::Direct => return this.storage.write(part.start, data),
                Host::Coherent(held) => {
                    held.write(part.start, data)?;
                    this.storage.write(part.start, noise::at(&part))?;
                }
                Host::Cached(cache) => {
                    this.storage.write(part.start, data)?;
                    cache.blur(part.clone(), false)?;
                }
            }
            this.withheld.insert(part);
            Ok(())
        })
    }

    /// Writes as the device, with a barrier to the host. A host that `is_watching` these bytes goes
    /// on seeing the values in its cache, until [`Contents::look_away`].
    pub fn write_with_barrier(
        &mut self,
        offset: u64,
        data: &[u8],
        is_watching: bool,
    ) -> VkResult<()> {
        self.release(&(offset..offset + data.len() as u64))?;
        self.write_each(offset, data, |this, part, data| {
            this.storage.write(part.start, data)?;
            match &mut this.host {
                Host::Cached(cache) => cache.blur(part, is_watching),
                _ => Ok(()),
            }
        })
    }

    /// Calls `write` for each chunk of the data that changes anything.
    fn write_each(
        &mut self,
        offset: u64,
        data: &[u8],
        write: impl Fn(&mut Self, Range<u64>, &[u8]) -> VkResult<()>,
    ) -> VkResult<()> {
        for part in chunks(offset..offset + data.len() as u64) {
            let data = &data[(part.start - offset) as usize..][..length(&part)];
            if self.withheld.overlaps(&part) || !self.storage.holds(part.start, data)? {
                write(self, part, data)?;
            }
        }
        Ok(())
    }

    /// Turns the stale values in a range into noise.
    pub fn look_away(&mut self, range: &Range<u64>) -> VkResult<()> {
        let Host::Cached(cache) = &mut self.host else {
            return Ok(());
        };
        let mut stale = cache.stale.within(range).into_iter().flat_map(chunks);
        stale.try_for_each(|part| cache.blur(part, false))
    }

    /// The parts of a range that await a barrier to the host.
    pub fn withheld(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        self.withheld.within(range)
    }

    /// A barrier to the host has covered this range.
    pub fn release(&mut self, range: &Range<u64>) -> VkResult<()> {
        if matches!(self.host, Host::Coherent(_)) {
            let mut buffer = [0; CHUNK];
            for part in self.withheld.within(range).into_iter().flat_map(chunks) {
                let buffer = &mut buffer[..length(&part)];
                self.read(part.start, buffer)?;
                self.storage.write(part.start, buffer)?;
            }
        }
        self.withheld.remove(range);
        if let Host::Coherent(held) = &mut self.host
            && self.withheld.is_empty()
        {
            // Gives the host's RAM back.
            *held = Storage::new(held.size());
        }
        Ok(())
    }

    /// Looks for what others have written to a range, before the host uses it.
    pub fn notice(&mut self, range: Range<u64>) -> VkResult<()> {
        match &mut self.host {
            Host::Cached(cache) if self.is_external => {
                self.storage.touched(range).try_for_each(|part| cache.notice(part, &self.storage))
            }
            _ => Ok(()),
        }
    }

    /// The cache, where the device's writes go unseen and so leave no noise in it. A host write
    /// of the value that the cache still holds cannot be found by comparison there.
    fn blind_cache(&mut self) -> Option<&mut Cache> {
        match &mut self.host {
            Host::Cached(cache) if self.is_external => Some(cache),
            _ => None,
        }
    }

    /// The host has written to all of a range.
    pub fn mark_written(&mut self, range: Range<u64>) {
        if let Some(cache) = self.blind_cache() {
            cache.written.insert(range);
        }
    }

    /// The program has had the address of a range until now.
    pub fn doubt(&mut self, range: Range<u64>) {
        let storage = self.storage.clone();
        let Some(cache) = self.blind_cache() else { return };
        for part in cache.view.differences(&storage, range, WRITE_GAP) {
            cache.doubtful.insert(part);
        }
    }

    /// The program is about to flush a range, and is taken at its word that it wrote there
    /// wherever comparison cannot tell.
    pub fn presume_written(&mut self, range: &Range<u64>) {
        let Some(cache) = self.blind_cache() else { return };
        for part in cache.doubtful.within(range).iter().flat_map(|part| cache.stale.gaps(part)) {
            cache.written.insert(part);
        }
        cache.doubtful.remove(range);
    }

    /// The host's address for a range.
    pub fn map(&mut self, range: Range<u64>) -> VkResult<*mut u8> {
        self.notice(range.clone())?;
        let mapped = match &self.host {
            Host::Cached(cache) => &cache.view,
            _ => &*self.storage,
        };
        mapped.pointer(range.start, range.end - range.start)
    }

    /// Drops the host's unflushed writes, and says where they were.
    pub fn unmap(&mut self, range: Range<u64>) -> VkResult<Vec<Range<u64>>> {
        let lost = self.unflushed(range.clone());
        if let Host::Cached(cache) = &mut self.host {
            cache.written.remove(&range);
            cache.doubtful.remove(&range);
            lost.iter().try_for_each(|part| cache.view.copy_from(&cache.clean, part.clone()))?;
        }
        Ok(lost)
    }

    pub fn unflushed(&self, range: Range<u64>) -> Vec<Range<u64>> {
        match &self.host {
            Host::Cached(cache) => cache.view.differences(&cache.clean, range, WRITE_GAP),
            _ => Vec::new(),
        }
    }

    pub fn flush(&mut self, range: Range<u64>) -> VkResult<()> {
        let Host::Cached(cache) = &mut self.host else {
            return Ok(());
        };
        for part in cache.written.within(&range) {
            self.storage.copy_from(&cache.view, part.clone())?;
            cache.clean.copy_from(&cache.view, part.clone())?;
            cache.stale.remove(&part);
        }
        cache.written.remove(&range);
        for part in cache.view.touched(range) {
            if self.is_external {
                cache.notice(part.clone(), &self.storage)?;
            }
            cache.flush(part, &self.storage)?;
        }
        Ok(())
    }

    /// Refills the host's cache. That drops its unflushed writes, and this says where they were.
    pub fn invalidate(&mut self, range: Range<u64>) -> VkResult<Vec<Range<u64>>> {
        let lost = self.unmap(range.clone())?;
        if let Host::Cached(cache) = &mut self.host {
            for visible in self.withheld.gaps(&range) {
                let outdated = match self.is_external {
                    true => vec![visible.clone()],
                    false => cache.stale.within(&visible),
                };
                for part in outdated {
                    cache.view.copy_from(&self.storage, part.clone())?;
                    cache.clean.copy_from(&self.storage, part)?;
                }
                cache.stale.remove(&visible);
            }
        }
        Ok(lost)
    }
}
