//! The windows over a pool's blocks: temporary buffers through which the device copies them.
//!
//! A window is a linear resource. It must not lie over another allocation's optimal image, or share
//! a page of `bufferImageGranularity` with one: the two would alias, and the image be undefined.

use std::ops::Range;

use ash::vk;

use crate::device::{BufferInfo, Handle, WindowNeeds};
use crate::error::{Result, state};
use crate::metadata::{Node, ResourceKind, Slot};
use crate::pool::{Pin, Pool, Relation};
use crate::retire::PinnedRange;

impl Pool {
    /// Whether an image that may be optimal is known to be bound to an allocation.
    pub fn has_optimal_image(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.bindings.has_foreign_image)
            || self.resources_on(slot).any(|record| !record.shape.kind().is_linear())
    }

    /// Notes that an image of the caller's, whose tiling we cannot see, is on an allocation.
    pub fn note_foreign_image(&mut self, slot: Slot) {
        if self.node(slot).kind != Some(ResourceKind::ImageLinear) {
            self.edit(slot, |detail| detail.bindings.has_foreign_image = true);
        }
    }

    /// The other allocations that may hold an optimal image on the pages of a window over `range`,
    /// which is a part of this one, counted from the start of its block.
    pub fn beside_window(
        &self,
        slot: Slot,
        range: Range<u64>,
        needs: &WindowNeeds,
    ) -> impl Iterator<Item = Slot> {
        // The device's, since images that ignore granularity are no safer for it.
        let mask = self.device().properties().limits.buffer_image_granularity - 1;
        let extent = needs.extent(range);
        let (first, last) = (extent.start & !mask, (extent.end - 1) | mask);
        let is_linear = |other| self.node(other).kind.is_some_and(ResourceKind::is_linear);
        let is_in_reach = move |&other: &Slot| {
            let (start, end) = (self.node(other).offset, self.node(other).end());
            let is_covered = start < extent.end && end > extent.start;
            // A linear neighbour on the page shows that no image is on it. A buddy's free piece does not.
            start < end && (is_covered || (start <= last && end > first && !is_linear(other)))
        };
        let walk = |next: fn(&Node) -> Slot| {
            let start = self.node(slot).is_placed().then(|| next(self.node(slot)));
            std::iter::successors(start, move |&other| Some(next(self.node(other))))
                .take_while(is_in_reach)
        };
        walk(|node| node.prev)
            .chain(walk(|node| node.next))
            .filter(move |&other| self.node(other).kind.is_some() && !is_linear(other))
    }

    /// Refuses a range of an allocation that no window can cover, or none without harm.
    pub fn check_window(&self, slot: Slot, range: Range<u64>) -> Result<()> {
        let (block, base) = (self.block_of(slot), self.node(slot).offset);
        if block.dedicated_to.is_some() {
            return Err(state!(
                "the device cannot copy memory that is dedicated to an image or to your own buffer; \
                 copy through that resource, or allocate with CAN_ALIAS"
            ));
        }
        let range = base + range.start..base + range.end;
        let needs = self.device().window_needs(block.handle_types)?;
        needs.check((block.size, self.memory_type()), range.clone())?;
        match self.beside_window(slot, range, &needs).find(|&other| self.has_optimal_image(other)) {
            None => Ok(()),
            Some(other) => Err(state!(
                "the device cannot copy {} as bytes: a buffer over it would share a \
                 bufferImageGranularity page with the image in {}, and could damage that; copy \
                 through your own resource, or allocate with CAN_ALIAS",
                self.describe(slot),
                self.describe(other)
            )),
        }
    }

    /// Whether one window may cover two ranges of a block, given the gap between them. Holes count
    /// as images unless they are too small for one, since they can be taken while the window lives.
    pub fn may_span(&self, gap: Range<u64>) -> bool {
        let mask = self.metadata.ranges.page_mask();
        gap.start.saturating_add(mask) & !mask >= gap.end & !mask
    }

    /// A window over a range of an allocation's block, and its offset. It lasts as long as the pin.
    pub fn open_window(
        &mut self,
        slot: Slot,
        range: Range<u64>,
    ) -> Result<(vk::Buffer, u64, PinnedRange)> {
        self.blocks.finish_mapping(self.node(slot).block);
        let block = self.block_of(slot);
        let memory = (block.memory, block.size, self.memory_type());
        let (window, start) = self.device().create_window(memory, block.handle_types, range)?;
        let key = self
            .attach(slot, Handle::Buffer(window), &BufferInfo::default(), Relation::Alias(0))
            .key;
        let pinned = self.pin_range(slot, Some(key), Pin::Batch);
        self.destroy_when_unpinned(key);
        Ok((window, start, pinned))
    }
}
