//! Tells tools which overlaps are meant, through `VK_EXT_debug_utils` object tags.
//!
//! Vulkan has no way to declare that two buffers alias. The simulated driver reads these tags to
//! tell aliasing from faults; other tools ignore them.
//!
//! No driver sees what the host does with mapped memory either. The simulator is told through an
//! entry point of its own, which other drivers lack, so that they are never called for it.

use ash::vk;

use super::{Device, Handle};

/// On a resource, before it is bound: it may overlap others.
const ALIAS: u64 = 0x7079_766d_6100_0001;
/// On a buffer, before it is bound: it lies over other resources, to copy their bytes.
const TEMPORARY: u64 = 0x7079_766d_6100_0003;

const HOST_READ: u32 = 1;
const VIEW_OPENED: u32 = 2;
const VIEW_CLOSED: u32 = 3;
const HOST_WRITE: u32 = 4;
const PROGRAM_FLUSH: u32 = 5;
const PERSISTENT_FLUSH: u32 = 6;
/// What is bound there has moved or was evicted. Not a tag, which would need the memory object
/// to itself, while other threads flush it.
const VACATED: u32 = 7;
const STAGING: u32 = 8;
const RESIZED: u32 = 9;

/// Bytes that the program may write through a mapping, until this is dropped.
#[derive(Debug)]
pub(crate) struct DeclaredView(Device, vk::DeviceMemory, u64, u64);

impl Drop for DeclaredView {
    fn drop(&mut self) {
        self.0.declare_host_access(VIEW_CLOSED, (self.1, self.2, self.3), "");
    }
}

impl Device {
    pub(crate) fn declare_temporary(&self, buffer: vk::Buffer) {
        self.tag(buffer, TEMPORARY, &[1]);
    }

    /// This memory has one buffer on it for life, which is the allocator's and not the program's.
    pub(crate) fn declare_staging(&self, memory: vk::DeviceMemory) {
        self.declare_host_access(STAGING, (memory, 0, 0), "");
    }

    pub(crate) fn declare_host_read(&self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.declare_host_access(HOST_READ, (memory, offset, size), "");
    }

    /// The allocator fills these mapped bytes before its next flush. An emulated
    /// device cannot otherwise find a write of the value that the host last saw.
    pub(crate) fn declare_host_write(&self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.declare_host_access(HOST_WRITE, (memory, offset, size), "");
    }

    /// Before a flush that the program asked for, of memory whose address it may have kept.
    pub(crate) fn declare_flush(&self, place: (vk::DeviceMemory, u64, u64), is_persistent: bool) {
        let kind = if is_persistent { PERSISTENT_FLUSH } else { PROGRAM_FLUSH };
        self.declare_host_access(kind, place, "");
    }

    pub(crate) fn declare_view(
        &self,
        (memory, offset, size): (vk::DeviceMemory, u64, u64),
        name: impl FnOnce() -> String,
    ) -> Option<DeclaredView> {
        self.0.calls.declare_host_access.map(|_| {
            self.declare_host_access(VIEW_OPENED, (memory, offset, size), &name());
            DeclaredView(self.clone(), memory, offset, size)
        })
    }

    fn declare_host_access(
        &self,
        kind: u32,
        (memory, offset, size): (vk::DeviceMemory, u64, u64),
        name: &str,
    ) {
        if let Some(declare) = self.0.calls.declare_host_access {
            let length = u32::try_from(name.len()).unwrap_or(u32::MAX);
            // SAFETY: the module's rule, and the name has at least `length` bytes.
            unsafe {
                declare(self.raw().handle(), kind, memory, offset, size, name.as_ptr(), length)
            };
        }
    }

    pub(crate) fn declare_alias(&self, handle: Handle) {
        match handle {
            Handle::Buffer(buffer) => self.tag(buffer, ALIAS, &[1]),
            Handle::Image(image) => self.tag(image, ALIAS, &[1]),
        }
    }

    pub(crate) fn declare_vacated(&self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.declare_host_access(VACATED, (memory, offset, size), "");
    }

    /// Before a buffer's new handle is bound in the place of its old one, which may be in use.
    pub(crate) fn declare_resized(&self, memory: vk::DeviceMemory, offset: u64) {
        self.declare_host_access(RESIZED, (memory, offset, 0), "");
    }

    fn tag(&self, object: impl vk::Handle, name: u64, data: &[u8]) {
        if let Some(set_tag) = self.0.calls.set_tag {
            let info = vk::DebugUtilsObjectTagInfoEXT::default().object_handle(object);
            // SAFETY: the module's rule. A tag is advice, so a failure changes nothing.
            let _ = unsafe { set_tag(self.raw().handle(), &info.tag_name(name).tag(data)) };
        }
    }
}
