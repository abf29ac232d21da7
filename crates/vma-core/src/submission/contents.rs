//! What one submission holds until the device has finished with it.

use std::any::Any;
use std::sync::Arc;

use super::chunk::{Chunk, Piece};
use crate::device::{CommandSet, Device};
use crate::error::Result;
use crate::strided::Strided;

/// Where the result of a read goes.
#[derive(Clone, Debug)]
pub(crate) struct Sink {
    bytes: Strided<'static>,
    _owner: Option<Arc<dyn Any + Send + Sync>>,
}

impl Sink {
    /// # Safety
    ///
    /// `bytes` are writable, and nothing else uses them until the read is delivered or dropped. They
    /// last as long as `owner`; with none, the call that reads sees to that before it returns.
    pub unsafe fn new(bytes: Strided, owner: Option<Arc<dyn Any + Send + Sync>>) -> Self {
        // SAFETY: the caller's promise stands in for the lifetime.
        let bytes = unsafe { std::mem::transmute::<Strided<'_>, Strided<'static>>(bytes) };
        Self { bytes, _owner: owner }
    }

    pub fn size(&self) -> u64 {
        self.bytes.size()
    }
}

/// A piece that the device fills, and where in a sink it belongs.
#[derive(Debug)]
pub(crate) struct Download {
    pub piece: Piece,
    pub sink: Sink,
    pub at: u64,
}

impl Download {
    fn deliver(&self, device: &Device) -> Result<()> {
        let bytes = self.sink.bytes.slice(self.at..self.sink.bytes.size());
        // SAFETY: the promise of `Sink::new`.
        unsafe { self.piece.get(device, bytes) }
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
