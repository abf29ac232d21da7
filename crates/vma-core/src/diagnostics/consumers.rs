//! Who has the memory: the list of allocations, and the summary in an out-of-memory error.

use std::cmp::Reverse;
use std::collections::HashMap;

use crate::allocator::{Allocator, Scope, Shared};
use crate::handles::AllocationInfo;
use crate::metadata::Slot;
use crate::pool::Pool;
use crate::stats::Statistics;

const NAMED: usize = 5;
const NAME_LENGTH: usize = 60;
/// A summary walks every allocation, and a program may fail in a loop. So each failure earns this
/// many visits and each free one, and when the credit is spent the last summary is repeated.
const VISITS_PER_FAILURE: u64 = 8;
/// The credit to begin with is this much, and two walks.
const ALLOWANCE: u64 = 4096;

#[derive(Clone, Copy, Default)]
struct Tally {
    bytes: u64,
    count: u64,
}

impl Tally {
    fn add(&mut self, bytes: u64) {
        (self.bytes, self.count) = (self.bytes.saturating_add(bytes), self.count + 1);
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes in {} allocation(s)", self.bytes, self.count)
    }
}

/// Quoted and escaped, so that it cannot pass for part of the message or command a terminal.
fn quoted(name: &str) -> String {
    match name.char_indices().nth(NAME_LENGTH) {
        Some((end, _)) => format!("{:?}...", &name[..end]),
        None => format!("{name:?}"),
    }
}

impl Shared {
    /// The sentences, and how many allocations there are in all.
    fn summarise(&self, scope: Scope) -> (String, u64) {
        let mut named = HashMap::<Box<str>, Tally>::new();
        let (mut unnamed, mut retired, mut visits) = (Tally::default(), Tally::default(), 0);
        let mut total = Statistics::default();
        for pool in self.pools.each() {
            visits += u64::from(pool.metadata.ranges.slots());
            let competes = match scope {
                Scope::Pool(id) => pool.id == id,
                Scope::Heaps(mask) => mask >> self.heaps.heap_of(pool.memory_type()) & 1 == 1,
            };
            if !competes {
                continue;
            }
            total = total.merge(pool.breakdown());
            for slot in pool.slots().filter(|&slot| !pool.is_lost(slot)) {
                let size = pool.metadata.size_of(slot);
                match pool.detail(slot).and_then(|detail| detail.labels.name.as_ref()) {
                    _ if pool.awaits_due(slot) => retired.add(size),
                    _ if !pool.is_owned(slot) => {}
                    None => unnamed.add(size),
                    Some(name) => match named.get_mut(name) {
                        Some(tally) => tally.add(size),
                        None => named.entry(name.clone()).or_default().add(size),
                    },
                }
            }
        }
        let all = named.iter().map(|(name, &tally)| (Some(name), tally));
        let mut all: Vec<_> = all.chain((unnamed.count > 0).then_some((None, unnamed))).collect();
        if all.len() > NAMED {
            all.select_nth_unstable_by_key(NAMED, |&(name, tally)| (Reverse(tally.bytes), name));
            all.truncate(NAMED);
        }
        all.sort_by_key(|&(name, tally)| (Reverse(tally.bytes), name));
        let entries = all.iter().map(|(name, tally)| {
            format!("{} ({tally})", name.map_or("unnamed".into(), |name| quoted(name)))
        });
        let mut text = String::new();
        if total.block_bytes > 0 {
            let Statistics { block_bytes, live_bytes, retired_bytes, staging_bytes, .. } = total;
            text += &format!(
                ". Of the {block_bytes} bytes held, {live_bytes} are live, {retired_bytes} retired, \
                 {staging_bytes} staging and {} in empty blocks",
                total.empty_bytes
            );
        }
        if !all.is_empty() {
            text += &format!(". Largest consumers: {}", Vec::from_iter(entries).join(", "));
        }
        if retired.count > 0 {
            text += &format!(". Retired and not yet due: {retired}");
        }
        (text, visits)
    }

    /// What to add to an out-of-memory error. No pool's lock may be held.
    pub(crate) fn consumers(&self, scope: Scope) -> String {
        let mut record = self.summaries.lock();
        let frees = self.pools.context.clock.now().frees;
        let earned =
            VISITS_PER_FAILURE + frees.saturating_sub(std::mem::replace(&mut record.frees, frees));
        record.debt = record.debt.saturating_sub(earned);
        record.failures_since += 1;
        if record.debt > ALLOWANCE + 2 * record.visits {
            return match &record.last {
                Some((last, text)) if *last == scope && !text.is_empty() => {
                    format!("{text} (as of {} failure(s) ago)", record.failures_since)
                }
                _ => String::new(),
            };
        }
        drop(record);
        let (text, visits) = self.summarise(scope);
        let mut record = self.summaries.lock();
        (record.last, record.failures_since) = (Some((scope, text.clone())), 0);
        (record.visits, record.debt, record.count) =
            (visits, record.debt + visits, record.count + 1);
        text
    }
}

impl Allocator {
    /// Every allocation that is the caller's to free, the lost included and the retired not.
    pub fn allocations(&self) -> Vec<AllocationInfo> {
        self.list(Pool::is_owned)
    }

    /// Those that hold memory only for the device's sake. For `pyvma.testing`.
    #[doc(hidden)]
    pub fn retired(&self) -> Vec<AllocationInfo> {
        self.list(|pool, slot| pool.is_freed(slot) && pool.is_pinned(slot) && !pool.is_lost(slot))
    }

    /// The open arenas' buffers, each with its generation and size. For `pyvma.testing`.
    #[doc(hidden)]
    pub fn arena_buffers(&self) -> Vec<(u64, u64, AllocationInfo)> {
        let describe = |(generation, size, id)| {
            let (pool, slot) = self.0.pools.allocation(id).ok()?;
            Some((generation, size, pool.info(slot)))
        };
        self.0.arenas.buffers().into_iter().filter_map(describe).collect()
    }

    fn list(&self, wanted: impl Fn(&Pool, Slot) -> bool) -> Vec<AllocationInfo> {
        let mut all = Vec::new();
        for pool in self.0.pools.each() {
            all.extend(
                pool.slots().filter(|&slot| wanted(&pool, slot)).map(|slot| pool.info(slot)),
            );
        }
        all
    }

    /// How often an out-of-memory error has walked the allocations. `vma-py` keeps in step.
    #[doc(hidden)]
    pub fn summaries(&self) -> u64 {
        self.0.summaries.lock().count
    }
}
