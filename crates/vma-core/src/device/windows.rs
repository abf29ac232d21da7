//! Windows: temporary buffers through which the device copies memory that has no buffer of ours.

use std::ops::Range;

use ash::vk;

use super::{BufferInfo, Chain, Dedication, Device, Needs, Shape};
use crate::error::{Result, state};

fn window_shape(size: u64, handle_types: vk::ExternalMemoryHandleTypeFlags) -> Shape {
    let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
    Shape::Buffer(BufferInfo { handle_types, ..BufferInfo::new(size, usage) })
}

/// What a window of one byte needs. A larger one is taken to need a multiple of that size.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WindowNeeds(vk::MemoryRequirements);

impl WindowNeeds {
    /// The memory that a window over `range` is bound to.
    pub fn extent(&self, range: Range<u64>) -> Range<u64> {
        let start = range.start - range.start % self.0.alignment.max(1);
        let size = (range.end - start).checked_next_multiple_of(self.0.size.max(1));
        start..start.saturating_add(size.unwrap_or(u64::MAX))
    }

    /// Refuses a range of a memory object, given by size and type, that no window can cover.
    pub fn check(&self, (memory_size, memory_type): (u64, u32), range: Range<u64>) -> Result<()> {
        if self.0.memory_type_bits >> memory_type & 1 == 0 {
            Err(state!("the device cannot copy this memory: no buffer may use type {memory_type}"))
        } else if self.extent(range).end > memory_size {
            Err(state!(
                "the device cannot copy the end of this memory: its size, {memory_size}, is not a \
                 multiple of the buffer alignment, {}; round the size up",
                self.0.alignment
            ))
        } else {
            Ok(())
        }
    }
}

impl Device {
    pub(crate) fn window_needs(
        &self,
        handle_types: vk::ExternalMemoryHandleTypeFlags,
    ) -> Result<WindowNeeds> {
        self.needs_of(&window_shape(1, handle_types)).map(|needs| WindowNeeds(needs.memory))
    }

    /// The size of the largest window, which is less than any buffer that needs dedicated memory.
    pub(crate) fn largest_window(&self) -> Result<u64> {
        let shares = |size| {
            let needs = self.needs_of(&window_shape(size, Default::default()));
            needs.map(|needs| needs.dedication != Dedication::Required)
        };
        // Every driver can make a buffer of 1 GiB.
        let largest = self.0.features.largest_buffer;
        let (mut fits, mut too_large) = (0, largest.clamp(1, 1 << 30));
        if shares(too_large)? {
            return Ok(largest);
        }
        while too_large - fits > 1 {
            let middle = fits.midpoint(too_large);
            *(if shares(middle)? { &mut fits } else { &mut too_large }) = middle;
        }
        Ok(fits)
    }

    /// A window over `range` of a memory object, and the offset at which it is bound.
    pub(crate) fn create_window(
        &self,
        (memory, memory_size, memory_type): (vk::DeviceMemory, u64, u32),
        handle_types: vk::ExternalMemoryHandleTypeFlags,
        range: Range<u64>,
    ) -> Result<(vk::Buffer, u64)> {
        let start = self.window_needs(handle_types)?.extent(range.clone()).start;
        let shape = window_shape(range.end - start, handle_types);
        self.check(&shape)
            .map_err(|cause| state!("the device cannot copy this memory: {cause}"))?;
        let window = self.create(&shape)?;
        let Needs { memory: needs, dedication } = self.needs(window);
        let fits = WindowNeeds(needs).check((memory_size, memory_type), start..start + 1);
        let bound = fits.and_then(|()| {
            if dedication == Dedication::Required {
                return Err(state!(
                    "the device cannot copy this memory: a buffer over it would need memory of its own"
                ));
            }
            self.declare_temporary(window.typed());
            self.bind(window, memory, start, Chain::default())
        });
        bound.map(|()| (window.typed(), start)).inspect_err(|_| self.destroy(window))
    }
}
