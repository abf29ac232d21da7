//! An allocator's open arenas, and what ties their slices to its pools.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::buffers::ArenaBuffer;
use super::slice::Slice;
use super::slices::Slices;
use crate::error::{Result, invalid, state};
use crate::handles::{AllocationId, AllocationInfo, ResourceId, random_tag};
use crate::lock::Lock;
use crate::pool::Table;
use crate::retire::{Part, PinnedRange};
use crate::stats::ArenaStatistics;

/// One arena's slices.
#[derive(Clone, Debug)]
pub(crate) struct SharedSlices(pub Arc<Lock<Slices>>);

impl SharedSlices {
    /// Makes a change, and then destroys the buffers that it has released. No pool may be locked.
    pub fn change<R>(
        &self,
        pools: &Table,
        change: impl FnOnce(&mut Slices) -> R,
    ) -> (R, Result<()>) {
        let mut slices = self.0.lock();
        let (result, released) = (change(&mut slices), slices.take_released());
        drop(slices);
        (result, destroy(pools, released).1)
    }

    /// Has a pin on a slice's buffer keep the slice's range too.
    pub fn hold(&self, slices: &mut Slices, slice: Slice, pin: &mut PinnedRange) -> Result<()> {
        pin.part = Some(Box::new(HeldSlice { key: slices.hold(&slice)?, slice, of: self.clone() }));
        Ok(())
    }
}

/// All are destroyed, come what may. Gives the bytes of the blocks that went with them, and an error
/// for a damaged margin.
fn destroy(pools: &Table, buffers: Vec<ResourceId>) -> (u64, Result<()>) {
    let (mut bytes, mut outcome) = (0_u64, Ok(()));
    for id in buffers {
        if let Ok((mut pool, found)) = pools.find(id.into(), |_, _| false) {
            let before = pool.blocks.bytes();
            outcome = outcome.and(pool.free(found.slot));
            bytes = bytes.saturating_add(before.saturating_sub(pool.blocks.bytes()));
        }
    }
    (bytes, outcome)
}

#[derive(Debug)]
struct HeldSlice {
    of: SharedSlices,
    slice: Slice,
    key: u32,
}

impl Part for HeldSlice {
    fn unpin(&self, pools: &Table) -> Result<()> {
        self.of.change(pools, |slices| slices.end_hold(&self.slice, self.key)).1
    }
}

pub(crate) struct Arenas {
    /// The high half of every id, which tells them from another allocator's.
    tag: u64,
    numbers: AtomicU64,
    open: Lock<BTreeMap<u64, SharedSlices>>,
}

impl Default for Arenas {
    fn default() -> Self {
        Self { tag: random_tag().get().into(), numbers: 0.into(), open: Lock::default() }
    }
}

impl Arenas {
    /// A number that it has not given before.
    pub fn next_number(&self) -> u64 {
        self.numbers.fetch_add(1, Relaxed) + 1
    }

    pub fn add(&self, slices: impl FnOnce(u64) -> Slices) -> (u64, SharedSlices) {
        let id = self.tag << 32 | self.next_number() & u64::from(u32::MAX);
        let shared = SharedSlices(Arc::new(Lock::new(slices(id))));
        self.open.lock().insert(id, shared.clone());
        (id, shared)
    }

    pub fn remove(&self, id: u64) {
        self.open.lock().remove(&id);
    }

    pub fn of(&self, slice: &Slice) -> Result<SharedSlices> {
        self.open.lock().get(&slice.arena).cloned().ok_or_else(|| match slice.arena >> 32 {
            tag if tag == self.tag => state!("this slice has ended: its arena has been closed"),
            _ => invalid!("this slice belongs to another allocator"),
        })
    }

    fn all(&self) -> Vec<SharedSlices> {
        self.open.lock().values().cloned().collect()
    }

    /// For calls that have no way to tell of a damaged margin.
    #[inline(always)]
    pub fn change_each(&self, pools: &Table, change: impl Fn(&mut Slices)) {
        // A program that has never had an arena pays nothing in its frames.
        if self.numbers.load(Relaxed) > 0 {
            self.all().iter().for_each(|arena| _ = arena.change(pools, &change));
        }
    }

    /// Destroys the buffers that have no slice, and gives the bytes of the blocks that went with them.
    pub fn trim(&self, pools: &Table) -> u64 {
        let trim = |arena: &SharedSlices| {
            let mut slices = arena.0.lock();
            slices.trim();
            slices.take_released()
        };
        destroy(pools, self.all().iter().flat_map(trim).collect()).0
    }

    /// Every buffer's generation and size, and its allocation.
    pub fn buffers(&self) -> Vec<(u64, u64, AllocationId)> {
        let describe = |it: &ArenaBuffer| (it.generation, it.size, it.buffer.allocation.id);
        let of = |arena: &SharedSlices| Vec::from_iter(arena.0.lock().buffers().map(describe));
        self.all().iter().flat_map(of).collect()
    }

    pub fn statistics(&self) -> Vec<ArenaStatistics> {
        self.all().iter().map(|arena| arena.0.lock().statistics()).collect()
    }

    pub fn validate(&self) -> Result<()> {
        self.all().iter().try_for_each(|arena| arena.0.lock().validate())
    }

    /// Closes all, whose buffers have gone with their pools. A buffer stays among the `leaks` only if
    /// it had slices to free, which its name then tells.
    pub fn close(&self, leaks: &mut Vec<AllocationInfo>) {
        let (mut unfreed, all) = (HashMap::new(), std::mem::take(&mut *self.open.lock()));
        for arena in all.into_values() {
            let mut slices = arena.0.lock();
            let by_id = slices
                .unfreed()
                .map(|(it, count, bytes)| (it.buffer.allocation.id, (count, bytes)));
            unfreed.extend(by_id);
            slices.close();
            slices.take_released();
        }
        leaks.retain_mut(|leak| {
            let Some(&(count, bytes)) = unfreed.get(&leak.allocation.id) else { return true };
            let name = leak.name.take().unwrap_or_default();
            leak.name = Some(format!("{name}: {count} slice(s) of {bytes} bytes in all"));
            count > 0
        });
    }
}
