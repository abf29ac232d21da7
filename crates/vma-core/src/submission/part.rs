//! What one submission holds until the device has finished with it.

use std::ptr::NonNull;
use std::sync::Arc;

use ash::vk;
use parking_lot::Mutex;

use super::chunk::{Chunk, Piece};
use crate::allocator::Shared;
use crate::device::{CommandSet, Device};
use crate::error::Result;
use crate::handles::PoolId;
use crate::metadata::Slot;

/// An allocation that commands name, and the window through which they do, if any.
#[derive(Debug)]
pub(crate) struct Engagement {
    pub pool: PoolId,
    pub slot: Slot,
    pub window: Option<vk::Buffer>,
}

impl Engagement {
    pub fn end(self, shared: &Shared) {
        // Only closing the allocator can have closed the pool, and that has ended everything.
        if let Ok(mut pool) = shared.pools.pool(self.pool) {
            self.window.into_iter().for_each(|window| pool.close_window(window));
            pool.disengage(self.slot);
        }
    }
}

/// Where the result of a read goes.
#[derive(Clone, Debug)]
pub(crate) enum Sink {
    Shared(Arc<Mutex<Vec<u8>>>),
    /// A slice that the caller has lent to a call which lands all its parts before it returns.
    Lent(NonNull<[u8]>),
}

// SAFETY: a lent slice is reached only by the call that it was lent to.
unsafe impl Send for Sink {}

/// A piece that the device fills, and where in a sink it belongs.
#[derive(Debug)]
pub(crate) struct Download {
    pub piece: Piece,
    pub sink: Sink,
    pub at: u64,
}

impl Download {
    fn deliver(&self, device: &Device) -> Result<()> {
        let fill = |bytes: &mut [u8]| self.piece.get(device, &mut bytes[self.at as usize..]);
        match &self.sink {
            Sink::Shared(bytes) => fill(&mut bytes.lock()),
            // SAFETY: see `Sink::Lent`.
            Sink::Lent(bytes) => fill(unsafe { &mut *bytes.as_ptr() }),
        }
    }
}

/// Dropping a part gives nothing back: what it holds then stays until the allocator closes.
#[derive(Debug, Default)]
pub(crate) struct Part {
    pub command_set: Option<CommandSet>,
    pub chunks: Vec<Chunk>,
    pub engagements: Vec<Engagement>,
    pub downloads: Vec<Download>,
}

impl Part {
    pub fn staged(&self) -> u64 {
        self.chunks.iter().map(Chunk::size).sum()
    }

    /// Ends a part whose work has run.
    pub fn land(self, shared: &Shared) -> Result<()> {
        let outcome = self.downloads.iter().try_for_each(|one| one.deliver(&shared.heaps.device));
        self.release(shared, true);
        outcome
    }

    /// Gives everything back. The device must have finished with it, or never have had it.
    pub fn release(self, shared: &Shared, has_run: bool) {
        if let Some(command_set) = self.command_set {
            shared.transfers.command_sets.take_back(&shared.heaps.device, command_set, has_run);
        }
        self.engagements.into_iter().for_each(|engagement| engagement.end(shared));
        self.chunks.into_iter().for_each(|chunk| chunk.give_back(shared));
    }
}
