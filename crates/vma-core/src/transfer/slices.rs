//! Slices that are made with their contents, or that end with a batch.

use super::batch::Batch;
use super::single::write_if_small;
use crate::allocator::Allocator;
use crate::arena::Slice;
use crate::error::{Result, require};
use crate::pool::Pool;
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
        let allocator = self.allocator()?;
        match self.try_allocate(&allocator, size, alignment, data) {
            Some((slice, true)) => Ok(slice),
            Some((slice, false)) => self.initialize(slice, data),
            None => self.initialize(self.allocate(size, alignment)?, data),
        }
    }

    /// As much of `allocate_with_strided` as needs no driver call and no wait: the slice, and whether
    /// it has its data. For bindings that would have to give up a lock of their own for the rest.
    #[doc(hidden)]
    pub fn try_allocate(
        &self,
        allocator: &Allocator,
        size: u64,
        alignment: u64,
        data: Strided,
    ) -> Option<(Slice, bool)> {
        let (slice, buffer) =
            (data.size() <= size).then(|| self.allocate_plain(size, alignment))??;
        let write = |pool: &mut Pool| {
            let slot = pool.find(buffer.into()).filter(|it| !pool.is_being_copied(it.slot))?.slot;
            // SAFETY: the data fits the slice, which lies in that buffer; an arena's never changes.
            unsafe { write_if_small(pool, slot, slice.offset, data) }.then_some(())
        };
        Some((
            slice,
            data.size() == 0 || allocator.0.pools.with_locked(buffer.pool.index, write).is_some(),
        ))
    }

    /// Gives a new slice its data, or frees it.
    #[doc(hidden)]
    pub fn initialize(&self, slice: Slice, data: Strided) -> Result<Slice> {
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
