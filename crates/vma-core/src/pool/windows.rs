//! The windows over a pool's blocks: temporary buffers through which the device copies them.

use std::ops::Range;

use ash::vk;

use super::Pool;
use crate::device::Handle;
use crate::error::{Result, state};

impl Pool {
    /// A temporary buffer over a range of a block, and its offset. `close_window` ends it.
    pub fn open_window(&mut self, key: u32, range: Range<u64>) -> Result<(vk::Buffer, u64)> {
        let block = &self.blocks[key as usize];
        if block.dedicated_to.is_some() {
            return Err(state!(
                "the device cannot copy memory that is dedicated to an image or to your own buffer; \
                 copy through that resource, or allocate with CAN_ALIAS"
            ));
        }
        let memory = (block.memory, block.size, self.memory_type());
        let (window, start) = self.device().create_window(memory, block.handle_types, range)?;
        self.windows.push(window);
        Ok((window, start))
    }

    pub fn close_window(&mut self, window: vk::Buffer) {
        if let Some(index) = self.windows.iter().rposition(|&open| open == window) {
            self.heaps.device.destroy(Handle::Buffer(self.windows.swap_remove(index)));
        }
    }
}
