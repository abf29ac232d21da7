//! The placement algorithms over a range of offsets that is not Vulkan memory.

mod defragmentation;
mod run;

use std::collections::HashMap;
use std::num::NonZeroU32;

use crate::dump;
use crate::error::{Error, Result, invalid, out_of_memory, require, state};
use crate::flags::AllocationFlags;
use crate::handles::random_tag;
use crate::metadata::{Algorithm, Metadata, Motion, Request, ResourceKind, Slot, Zone};
use crate::options::check_alignment;
use crate::setters::setters;
use crate::stats::Statistics;

pub(crate) const BLOCK: u32 = 0;

/// The settings of a [`VirtualBlock`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct VirtualBlockOptions {
    /// How allocations are placed.
    pub algorithm: Algorithm,
    /// Bytes left unused after each allocation.
    pub debug_margin: u64,
}

impl VirtualBlockOptions {
    setters! { algorithm: Algorithm, debug_margin: u64 }
}

/// Names an allocation in a [`VirtualBlock`]. A stale or foreign one gives an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VirtualId {
    pub(crate) tag: NonZeroU32,
    pub(crate) slot: Slot,
    pub(crate) generation: u32,
}

/// Where a virtual allocation was when this was returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VirtualAllocation {
    /// Its lasting name.
    pub id: VirtualId,
    /// Its offset.
    pub offset: u64,
    /// Its size.
    pub size: u64,
}

#[derive(Clone, Debug, Default)]
struct Label {
    name: Option<Box<str>>,
    user_data: u64,
}

#[cold]
pub(crate) fn stale() -> Error {
    state!("this allocation no longer exists, or belongs to another virtual block")
}

/// Sub-allocates a range of offsets: part of a buffer, a file, or anything else.
///
/// ```
/// use vma_core::{AllocationFlags, VirtualBlock};
///
/// let mut block = VirtualBlock::new(1024, &Default::default())?;
/// let first = block.allocate(100, 1, AllocationFlags::empty())?;
/// let vertices = block.allocate(240, 12, AllocationFlags::empty())?;
/// assert_eq!(vertices.offset, 108);
/// block.free(first.id)?;
/// # Ok::<(), vma_core::Error>(())
/// ```
#[derive(Debug)]
pub struct VirtualBlock {
    pub(crate) metadata: Metadata,
    pub(crate) tag: NonZeroU32,
    /// For the nodes whose `note` is set.
    labels: HashMap<Slot, Label>,
    run: Option<Box<run::Run<VirtualId>>>,
}

impl VirtualBlock {
    /// An empty block.
    pub fn new(size: u64, options: &VirtualBlockOptions) -> Result<Self> {
        require!(size > 0, "a virtual block's size must be at least 1");
        let mut metadata = Metadata::new(options.algorithm, 1, options.debug_margin, true);
        metadata.add_block(BLOCK, size, Zone::Main);
        Ok(Self { metadata, tag: random_tag(), labels: HashMap::new(), run: None })
    }

    /// Its size.
    pub fn size(&self) -> u64 {
        self.metadata.block_size(BLOCK)
    }

    /// Whether it has no allocations.
    pub fn is_empty(&self) -> bool {
        self.metadata.count() == 0
    }

    /// Allocates `size` bytes. A TLSF block takes any alignment, the others a power of two.
    /// `flags` may hold a strategy, or `UPPER_ADDRESS` in a linear block.
    #[inline]
    pub fn allocate(
        &mut self,
        size: u64,
        alignment: u64,
        flags: AllocationFlags,
    ) -> Result<VirtualAllocation> {
        let mut request = self.request(size, alignment);
        // The first test covers both a size of 0 and one that overflows with the margin.
        if (request.size <= self.metadata.margin())
            | !alignment.is_power_of_two()
            | !flags.is_empty()
        {
            request = self.check(size, alignment, flags)?;
        }
        match self.metadata.allocate(&request) {
            Some(slot) => Ok(VirtualAllocation { size, ..self.snapshot(slot) }),
            None => Err(*self.no_room(size, alignment)),
        }
    }

    #[inline(always)]
    fn request(&self, size: u64, alignment: u64) -> Request {
        Request::new(size.wrapping_add(self.metadata.margin()), alignment, ResourceKind::Buffer)
    }

    #[inline(never)]
    fn check(&self, size: u64, alignment: u64, flags: AllocationFlags) -> Result<Request> {
        let request = self.request(size, alignment.max(1));
        require!(size > 0, "an allocation's size must be at least 1");
        if self.metadata.algorithm() != Algorithm::Tlsf {
            check_alignment("outside TLSF blocks, alignment", request.alignment)?;
        }
        require!(
            AllocationFlags::PLACEMENT.contains(flags),
            "a virtual block takes only STRATEGY flags and UPPER_ADDRESS, not {:#x}",
            (flags - AllocationFlags::PLACEMENT).bits()
        );
        let request = flags.apply(request)?;
        if request.upper {
            self.metadata.check_upper()?;
        }
        if request.size < size { Err(*self.no_room(size, request.alignment)) } else { Ok(request) }
    }

    /// Boxed, so that the caller's result need not live in memory for this rare path's sake.
    #[cold]
    #[inline(never)]
    fn no_room(&self, size: u64, alignment: u64) -> Box<Error> {
        Box::new(out_of_memory!(
            "no room for {size} bytes aligned to {alignment}: {} of the virtual block's {} bytes \
             are in use; free some, defragment, or grow it",
            self.metadata.bytes(),
            self.size()
        ))
    }

    #[inline(always)]
    fn snapshot(&self, slot: Slot) -> VirtualAllocation {
        let node = &self.metadata.ranges[slot];
        let id = VirtualId { tag: self.tag, slot, generation: node.generation };
        VirtualAllocation { id, offset: node.offset, size: self.metadata.size_of(slot) }
    }

    #[inline(always)]
    fn resolve(&self, id: VirtualId) -> Result<Slot> {
        match self.metadata.ranges.current(id.slot, id.generation) {
            Some(_) if id.tag == self.tag => Ok(id.slot),
            _ => Err(stale()),
        }
    }

    /// Frees an allocation.
    #[inline]
    pub fn free(&mut self, id: VirtualId) -> Result<()> {
        let slot = self.resolve(id)?;
        let node = &self.metadata.ranges[slot];
        if (node.packed != 0) | (node.motion != Motion::Idle) {
            return self.free_noted(slot);
        }
        self.metadata.free(slot);
        Ok(())
    }

    #[inline(never)]
    fn free_noted(&mut self, slot: Slot) -> Result<()> {
        let motion = self.metadata.ranges[slot].motion;
        if motion.is_destination() {
            return Err(state!("a move's destination cannot be freed; ignore the move instead"));
        }
        if motion.is_source() {
            self.metadata.retire(slot);
        } else {
            self.release(slot);
        }
        Ok(())
    }

    fn unlabel(&mut self, slot: Slot) {
        if std::mem::take(&mut self.metadata.ranges[slot].packed) != 0 {
            self.labels.remove(&slot);
        }
    }

    fn release(&mut self, slot: Slot) {
        self.unlabel(slot);
        self.metadata.free(slot);
    }

    /// Frees every allocation, and cancels an open pass.
    pub fn clear(&mut self) {
        self.cancel_pass();
        let slots: Vec<_> = self.metadata.allocations(BLOCK).collect();
        slots.into_iter().for_each(|slot| self.release(slot));
    }

    /// Extends a TLSF block to `size` bytes in all. Nothing moves.
    pub fn grow(&mut self, size: u64) -> Result<()> {
        if size < self.size() {
            return Err(invalid!("a block of {} bytes cannot shrink to {size}", self.size()));
        }
        Ok(self.metadata.grow(BLOCK, size)?)
    }

    /// Where an allocation is now.
    pub fn allocation(&self, id: VirtualId) -> Result<VirtualAllocation> {
        self.resolve(id).map(|slot| self.snapshot(slot))
    }

    fn label_mut(&mut self, id: VirtualId) -> Result<&mut Label> {
        let slot = self.resolve(id)?;
        self.metadata.ranges[slot].packed = 1;
        Ok(self.labels.entry(slot).or_default())
    }

    /// An allocation's name.
    pub fn name(&self, id: VirtualId) -> Result<Option<&str>> {
        Ok(self.labels.get(&self.resolve(id)?).and_then(|label| label.name.as_deref()))
    }

    /// Names an allocation, for dumps.
    pub fn set_name(&mut self, id: VirtualId, name: Option<&str>) -> Result<()> {
        self.label_mut(id).map(|label| label.name = name.map(Box::from))
    }

    /// The caller's own number; 0 if none was stored.
    pub fn user_data(&self, id: VirtualId) -> Result<u64> {
        Ok(self.labels.get(&self.resolve(id)?).map_or(0, |label| label.user_data))
    }

    /// Stores the caller's own number with an allocation.
    pub fn set_user_data(&mut self, id: VirtualId, user_data: u64) -> Result<()> {
        self.label_mut(id).map(|label| label.user_data = user_data)
    }

    /// Walks every allocation.
    pub fn statistics(&self) -> Statistics {
        Statistics::of_block(&self.metadata, BLOCK)
    }

    /// Checks all the bookkeeping against itself.
    pub fn validate(&self) -> Result<()> {
        Ok(self.metadata.validate()?)
    }

    /// The block in the JSON form of [`Allocator::dump`](crate::Allocator::dump), as one heap.
    pub fn dump(&self, detailed: bool) -> String {
        dump::of_virtual_block(&self.metadata, BLOCK, detailed, |slot| self.label(slot))
    }

    pub(crate) fn label(&self, slot: Slot) -> (Option<&str>, u64) {
        self.labels.get(&slot).map_or((None, 0), |label| (label.name.as_deref(), label.user_data))
    }
}
