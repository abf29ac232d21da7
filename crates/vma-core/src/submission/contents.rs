//! What one submission holds until the device has finished with it.

use std::ptr::NonNull;
use std::sync::Arc;

use super::chunk::{Chunk, Piece};
use crate::device::{CommandSet, Device};
use crate::error::Result;
use crate::lock::Lock;

/// Where the result of a read goes.
#[derive(Clone, Debug)]
pub(crate) enum Sink {
    Shared(Arc<Lock<Vec<u8>>>),
    /// A slice that the caller has lent to a call which completes all its submissions before it returns.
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

/// Dropping it gives nothing back: what it holds then stays until the allocator closes.
#[derive(Debug, Default)]
pub(crate) struct Submission {
    /// Its number on the queue, once it has been submitted.
    pub serial: u64,
    /// The last has the fence.
    pub command_sets: Vec<CommandSet>,
    pub chunks: Vec<Chunk>,
    pub downloads: Vec<Download>,
}

impl Submission {
    pub fn staged(&self) -> u64 {
        self.chunks.iter().map(Chunk::size).sum()
    }

    /// Copies out what the device has read.
    pub fn deliver(&self, device: &Device) -> Result<()> {
        self.downloads.iter().try_for_each(|download| download.deliver(device))
    }
}
