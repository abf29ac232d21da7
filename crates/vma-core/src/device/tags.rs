//! Tells tools which overlaps are meant, through `VK_EXT_debug_utils` object tags.
//!
//! Vulkan has no way to declare that two buffers alias. The simulated driver reads these tags to
//! tell aliasing and moves from faults; other tools ignore them.

use ash::vk;

use super::{Device, Handle};

/// On a resource, before it is bound: it may overlap others.
const ALIAS: u64 = 0x7079_766d_6100_0001;
/// On a memory object, with an offset and a size: what is bound there has moved or was evicted.
const VACATED: u64 = 0x7079_766d_6100_0002;

impl Device {
    pub(crate) fn declare_alias(&self, handle: Handle) {
        match handle {
            Handle::Buffer(buffer) => self.tag(buffer, ALIAS, &[1]),
            Handle::Image(image) => self.tag(image, ALIAS, &[1]),
        }
    }

    pub(crate) fn declare_vacated(&self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.tag(memory, VACATED, [offset, size].map(u64::to_ne_bytes).as_flattened());
    }

    fn tag(&self, object: impl vk::Handle, name: u64, data: &[u8]) {
        if let Some(set_tag) = self.0.calls.set_tag {
            let info = vk::DebugUtilsObjectTagInfoEXT::default().object_handle(object);
            // SAFETY: the module's rule. A tag is advice, so a failure changes nothing.
            let _ = unsafe { set_tag(self.raw().handle(), &info.tag_name(name).tag(data)) };
        }
    }
}
