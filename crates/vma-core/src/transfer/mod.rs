//! The one way that bytes move on the device: for reads, writes, batches and defragmentation.
//!
//! A [`Batch`] turns each call into commands, and copies the host's data into *chunks* of staging
//! memory. All that one submission needs is a *part*. A part that has been submitted is *in flight*
//! until some thread finds its fence signalled and *lands* it: that copies out what was read, and
//! gives back what the part held. A read or a write by itself is a batch of one.
//!
//! Landing takes pools' locks, so nothing here is called under one unless it is handed the lock.

mod batch;
mod bytes;
mod command_sets;
mod hazards;
mod images;
mod moves;
mod part;
mod sequence;
mod single;
mod staging;
mod texels;
mod ticket;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use batch::Batch;
use command_sets::CommandSets;
pub(crate) use moves::{Copies, DeviceCopies};
use parking_lot::Mutex;
pub use texels::{ImageRegion, Texels};
use ticket::Progress;
pub use ticket::{Readback, Ticket};

use crate::allocator::Shared;
use crate::handles::PoolId;

/// The staging that a batch fills before it submits a part. As much again may be in flight, and as
/// much is kept for reuse.
const STAGING_BOUND: u64 = 32 << 20;

/// What an allocator keeps for its transfers.
#[derive(Default)]
pub(crate) struct Transfers {
    command_sets: CommandSets,
    /// By direction. The two may be one.
    staging_pools: [OnceLock<PoolId>; 2],
    /// The batches that may have parts in flight between calls, oldest first.
    flying: Mutex<Vec<Arc<Progress>>>,
    /// Held from reading images' layouts until the commands that change them are in the queue.
    layouts: Mutex<()>,
}

impl Shared {
    /// Lands the parts that finish within `timeout` each. Says whether any was in flight.
    fn land_all(&self, timeout: Option<Duration>) -> bool {
        let flying = self.transfers.flying.lock().clone();
        if flying.is_empty() {
            return false;
        }
        // The queue runs them in order, so the first that is unfinished ends the search.
        flying.iter().all(|progress| progress.land(self, 0, timeout));
        self.transfers.flying.lock().retain(|progress| !progress.is_over());
        true
    }

    /// Gives back what finished transfers still hold, for the tickets that nobody looks at.
    pub(crate) fn poll_transfers(&self) {
        self.land_all(Some(Duration::ZERO));
    }

    /// Waits for every submitted transfer. Says whether there may have been any.
    pub(crate) fn settle_transfers(&self) -> bool {
        self.land_all(None)
    }

    /// Waits for the oldest parts in flight until the rest are within the bound.
    fn throttle_transfers(&self) {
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
    fn tidy_transfers(&self) {
        self.tidy_staging();
        // Whoever wants no empty block kept may count on nothing being left.
        if self.options.chosen_empty_blocks() == Some(0) {
            self.trim_transfers();
        }
    }
}

impl crate::Allocator {
    /// Whether it holds command buffers, which dropping it would destroy. For finalizers.
    #[doc(hidden)]
    pub fn has_command_buffers(&self) -> bool {
        !self.0.transfers.command_sets.is_empty()
    }
}
