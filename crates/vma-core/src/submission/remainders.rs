//! What submitted batches have left of their chunks, so that small batches share a block.

use super::chunk::{Chunk, Direction, Remainder};
use crate::device::Device;
use crate::lock::Lock;

/// There are about as many as batches have been open at once.
#[derive(Default)]
pub(crate) struct Remainders(Lock<Vec<Remainder>>);

impl Remainders {
    /// Cuts a chunk down to what it has used.
    pub fn offer(&self, chunk: &mut Chunk, device: &Device) {
        if let Some(remainder) = chunk.split_off(device) {
            let mut all = self.0.lock();
            all.retain(|other| !other.is_gone());
            all.push(remainder);
        }
    }

    pub fn take(&self, direction: Direction) -> Option<Chunk> {
        let mut all = self.0.lock();
        let index = all.iter().rposition(|one| one.direction == direction && !one.is_gone())?;
        all.remove(index).into_chunk()
    }
}
