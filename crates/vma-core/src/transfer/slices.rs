//! Slices that are made with their contents, or that end with a batch.

use super::batch::Batch;
use crate::arena::Slice;
use crate::error::{Result, require};
use crate::resource::Arena;
use crate::strided::Strided;

impl Arena {
    /// As [`allocate`](Self::allocate), of `data`'s size and with that in it: all of that or nothing.
    pub fn allocate_with_data(&self, data: &[u8], alignment: u64) -> Result<Slice> {
        self.allocate_with_strided(data.len() as u64, alignment, Strided::of(data))
    }

    #[doc(hidden)]
    pub fn allocate_with_strided(&self, size: u64, alignment: u64, data: Strided) -> Result<Slice> {
        require!(
            data.size() <= size,
            "{} bytes of data do not fit in a slice of {size}",
            data.size()
        );
        let slice = self.allocate(size, alignment)?;
        let written = self.allocator().and_then(|it| it.initialize(slice.into(), data));
        written.map(|()| slice).inspect_err(|_| _ = self.free(slice))
    }
}

impl Batch {
    /// As [`retire`](Self::retire), for a slice that is not per-frame.
    pub fn retire_slice(&mut self, slice: Slice) -> Result<()> {
        self.step(|batch| {
            batch.last_pins.push(batch.allocator.end_slice_under_pin(slice)?.1);
            Ok(())
        })
    }
}
