//! Windows: temporary buffers through which the device copies memory that has no buffer of ours.

use ash::vk;

use super::resources::Needs;
use super::{BufferInfo, Chain, Dedication, Device, Shape};
use crate::error::{Result, state};

impl Shape {
    /// A temporary buffer through which the device copies memory.
    pub fn window(size: u64, handle_types: vk::ExternalMemoryHandleTypeFlags) -> Self {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        Self::Buffer(BufferInfo { handle_types, ..BufferInfo::new(size, usage) })
    }
}

impl Device {
    /// A temporary buffer through which the device can copy `range` of a memory object, and the
    /// offset at which it is bound.
    pub(crate) fn create_window(
        &self,
        (memory, memory_size, memory_type): (vk::DeviceMemory, u64, u32),
        handle_types: vk::ExternalMemoryHandleTypeFlags,
        range: std::ops::Range<u64>,
    ) -> Result<(vk::Buffer, u64)> {
        let shape = |size| Shape::window(size, handle_types);
        let start = range.start - range.start % self.needs_of(&shape(1))?.alignment.max(1);
        let shape = shape(range.end - start);
        self.check(&shape)
            .map_err(|cause| state!("the device cannot copy this memory: {cause}"))?;
        let window = self.create(&shape)?;
        let Needs { memory: needs, dedication } = self.needs(window);
        let bound = if needs.memory_type_bits >> memory_type & 1 == 0 {
            Err(state!("the device cannot copy this memory: no buffer may use type {memory_type}"))
        } else if dedication == Dedication::Required {
            Err(state!(
                "the device cannot copy this memory: a buffer over it would need memory of its own"
            ))
        } else if needs.size > memory_size - start {
            Err(state!(
                "the device cannot copy the end of this memory: its size, {memory_size}, is not a \
                 multiple of the buffer alignment, {}; round the size up",
                needs.alignment
            ))
        } else {
            self.declare_alias(window);
            self.bind(window, memory, start, Chain::default())
        };
        bound.map(|()| (window.typed(), start)).inspect_err(|_| self.destroy(window))
    }
}
