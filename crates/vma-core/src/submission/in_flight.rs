//! What transfers hold while the device works on them, and what is kept for the next.
//!
//! All that one submission needs is a *part*. Once submitted it is *in flight*, until some thread
//! finds its fence signalled and *lands* it: that copies out what was read, and gives back what the
//! part held. Landing takes pools' locks, so nothing here is called under one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::chunk::CHUNK;
use super::command_sets::CommandSets;
use super::progress::Progress;
use crate::allocator::{Allocator, Shared};
use crate::handles::PoolId;

/// The staging that a batch fills before it submits a part. As much again may be in flight, and as
/// much is kept for reuse.
pub(crate) const STAGING_BOUND: u64 = 32 << 20;

/// What an allocator keeps for its transfers.
#[derive(Default)]
pub(crate) struct Transfers {
    pub command_sets: CommandSets,
    /// By direction. The two may be one.
    pub staging_pools: [OnceLock<PoolId>; 2],
    /// The batches that may have parts in flight between calls, oldest first.
    flying: Mutex<Vec<Arc<Progress>>>,
    /// Whether that list has any, so that a frame with no transfers takes no lock.
    is_any_flying: AtomicBool,
    /// Held from reading images' layouts until the commands that change them are in the queue.
    pub layouts: Mutex<()>,
}

impl Transfers {
    /// Lists a batch that has a part in flight, so that others may land it.
    pub fn list(&self, progress: &Arc<Progress>) {
        let mut flying = self.flying.lock();
        if !flying.iter().any(|listed| Arc::ptr_eq(listed, progress)) {
            flying.push(progress.clone());
        }
        self.is_any_flying.store(true, SeqCst);
    }
}

impl Shared {
    /// Lands the parts that finish within `timeout` each. Says whether any was in flight.
    #[inline]
    fn land_all(&self, timeout: Option<Duration>) -> bool {
        self.transfers.is_any_flying.load(SeqCst).then(|| self.land_listed(timeout)).is_some()
    }

    #[inline(never)]
    fn land_listed(&self, timeout: Option<Duration>) {
        let flying = self.transfers.flying.lock().clone();
        // The queue runs them in order, so the first that is unfinished ends the search.
        flying.iter().all(|progress| progress.land(self, 0, timeout));
        let mut flying = self.transfers.flying.lock();
        flying.retain(|progress| !progress.is_over());
        self.transfers.is_any_flying.store(!flying.is_empty(), SeqCst);
    }

    /// Gives back what finished transfers still hold, for the tickets that nobody looks at.
    pub(crate) fn poll_transfers(&self) {
        self.land_all(Some(Duration::ZERO));
    }

    /// Waits for every submitted transfer. Says whether there may have been any.
    pub(crate) fn wait_for_transfers(&self) -> bool {
        self.land_all(None)
    }

    /// Waits for the oldest parts in flight until the rest are within the bound.
    pub(crate) fn throttle_transfers(&self) {
        let flying = self.transfers.flying.lock().clone();
        for (index, oldest) in flying.iter().enumerate() {
            let later: u64 = flying[index + 1..].iter().map(|progress| progress.staged()).sum();
            if later + oldest.staged() <= STAGING_BOUND {
                break;
            }
            oldest.land(self, STAGING_BOUND.saturating_sub(later).max(1), None);
        }
    }

    /// Gives back the idle command buffers. Staging memory goes as other empty blocks do.
    pub(crate) fn trim_transfers(&self) {
        self.transfers.command_sets.trim(&self.heaps.device);
    }

    /// Destroys every command buffer, those of open batches included. None may be in flight.
    pub(crate) fn close_transfers(&self) {
        self.transfers.command_sets.close(&self.heaps.device);
    }

    /// Lets go of what is not worth keeping, once a batch is over.
    pub(crate) fn tidy_transfers(&self) {
        for &id in self.transfers.staging_pools.iter().filter_map(|id| id.get()) {
            if let Ok(mut pool) = self.pools.pool(id) {
                pool.keep_empty_blocks((STAGING_BOUND / CHUNK) as usize);
            }
        }
        // Whoever wants no empty block kept may count on nothing being left.
        if self.options.chosen_empty_blocks() == Some(0) {
            self.trim_transfers();
        }
    }
}

impl Allocator {
    /// Whether it holds command buffers, which dropping it would destroy. For finalizers.
    #[doc(hidden)]
    pub fn has_command_buffers(&self) -> bool {
        !self.0.transfers.command_sets.is_empty()
    }
}
