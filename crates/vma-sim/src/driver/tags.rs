//! What the allocator tells the driver that Vulkan has no words for. `vma-core`'s `device/tags.rs`
//! is the other end.

use std::sync::atomic::Ordering::Relaxed;

use ash::vk::{self, Handle, MemoryPropertyFlags as Flags};

use super::{Anchor, Dispatch, enter};
use crate::resources::{ResourceId, Sharing};

/// On a buffer or image, before its bind: it shares memory on purpose.
const ALIAS: u64 = 0x7079_766d_6100_0001;
/// On memory, with an offset and a size: what is bound there has been moved or evicted.
const VACATED: u64 = 0x7079_766d_6100_0002;
/// On a buffer, before its bind: it lies over other resources, to copy their bytes.
const TEMPORARY: u64 = 0x7079_766d_6100_0003;

const HOST_READ: u32 = 1;
const VIEW_OPENED: u32 = 2;
const VIEW_CLOSED: u32 = 3;
const HOST_WRITE: u32 = 4;
const PROGRAM_FLUSH: u32 = 5;
const PERSISTENT_FLUSH: u32 = 6;
/// As `VACATED`, without the tag's need to have the memory object to itself.
const MOVED_OUT: u32 = 7;
const STAGING: u32 = 8;
/// The next bind there is of the same buffer, whose old handle may still be in use.
const RESIZED: u32 = 9;

/// Never failed on request: a lost tag would turn into a violation that the caller did not commit.
pub extern "system" fn set_tag(
    device: Dispatch,
    tag: &vk::DebugUtilsObjectTagInfoEXT,
) -> vk::Result {
    enter(device, "vkSetDebugUtilsObjectTagEXT", |call, state| {
        let mut mark = |id: ResourceId, sharing| {
            call.find_mut(&mut state.resources, id)?.sharing = sharing;
            Ok(())
        };
        let handle = tag.object_handle;
        match (tag.tag_name, tag.object_type) {
            (ALIAS, vk::ObjectType::BUFFER) => {
                mark(vk::Buffer::from_raw(handle).into(), Sharing::Alias)
            }
            (ALIAS, vk::ObjectType::IMAGE) => {
                mark(vk::Image::from_raw(handle).into(), Sharing::Alias)
            }
            (TEMPORARY, vk::ObjectType::BUFFER) => {
                mark(vk::Buffer::from_raw(handle).into(), Sharing::Temporary)
            }
            (VACATED, vk::ObjectType::DEVICE_MEMORY) => {
                require!(
                    call,
                    tag.tag_size == 16 && !tag.p_tag.is_null(),
                    "a VACATED tag has 16 bytes"
                );
                // SAFETY: Vulkan requires `tag_size` bytes.
                let [offset, size] = unsafe { tag.p_tag.cast::<[u64; 2]>().read_unaligned() };
                let memory = call.find_mut(&mut state.memories, Handle::from_raw(handle))?;
                memory.neighbours.vacate(offset..offset.saturating_add(size));
                Ok(())
            }
            _ => Ok(()),
        }
    })
}

pub extern "system" fn set_name(
    device: Dispatch,
    _: &vk::DebugUtilsObjectNameInfoEXT,
) -> vk::Result {
    enter(device, "vkSetDebugUtilsObjectNameEXT", |_, _| Ok(()))
}

/// What the host does with mapped memory. It is no call of Vulkan's, so it is not counted as one.
pub extern "system" fn declare_host_access(
    device: &Anchor,
    kind: u32,
    handle: vk::DeviceMemory,
    offset: u64,
    size: u64,
    name: *const u8,
    name_size: u32,
) {
    let (driver, range) = (device.driver(), offset..offset.saturating_add(size));
    let state = &mut *driver.state.lock();
    let memory = state.memories.get_mut(&handle);
    match (kind, memory) {
        (HOST_READ, Some(memory)) => {
            let is_cached =
                driver.profile.types[memory.info.memory_type as usize].has(Flags::HOST_CACHED);
            driver
                .counters
                .uncached_bytes_read
                .fetch_add(if is_cached { 0 } else { size }, Relaxed);
        }
        (VIEW_OPENED, Some(memory)) => {
            // It can fail only for want of pages, and mapped memory has them.
            let _ = memory.contents.notice(range.clone());
            // SAFETY: the allocator passes `name_size` bytes.
            let name = unsafe { super::arguments::array(name, name_size) };
            state.views.open(handle, range, String::from_utf8_lossy(name).into_owned());
        }
        (MOVED_OUT, Some(memory)) => memory.neighbours.vacate(range),
        (RESIZED, Some(memory)) => memory.neighbours.resized = Some(range.start),
        (STAGING, Some(memory)) => memory.is_staging = true,
        (HOST_WRITE, Some(memory)) => memory.contents.mark_written(range),
        (PROGRAM_FLUSH | PERSISTENT_FLUSH, Some(memory)) => {
            if kind == PERSISTENT_FLUSH || state.views.any_open(handle, &range) {
                memory.contents.doubt(range.clone());
            }
            memory.contents.presume_written(&range);
        }
        (VIEW_CLOSED, memory) => {
            state.views.close(handle, range.clone());
            if let Some(memory) = memory.filter(|_| !state.views.any_open(handle, &range)) {
                memory.contents.doubt(range.clone());
                // It can fail only for want of pages, and stale bytes already have theirs.
                let _ = memory.contents.look_away(&range);
            }
        }
        _ => {}
    }
}
