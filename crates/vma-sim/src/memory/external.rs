//! External memory: opaque file descriptors, host pointers and Win32 handles.
//!
//! A descriptor is a real one, for a nameless file. A Win32 handle is a token that only the
//! simulator that issued it understands.

use std::ffi::c_void;
use std::fs::File;
use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes, Handle};

use crate::driver::arguments::{Chain, Out};
use crate::driver::{Call, Dispatch, Driver, State, fallible};
use crate::memory::{Memory, MemoryInfo};
use crate::model::storage::Storage;

pub const HOST_POINTER_ALIGNMENT: u64 = 4096;
const INVALID: vk::Result = vk::Result::ERROR_INVALID_EXTERNAL_HANDLE;

fn exportable(driver: &Driver) -> HandleTypes {
    let mut types = HandleTypes::empty();
    if driver.has("VK_KHR_external_memory_fd") {
        types |= HandleTypes::OPAQUE_FD;
    }
    if driver.has("VK_KHR_external_memory_win32") {
        types |= HandleTypes::OPAQUE_WIN32 | HandleTypes::OPAQUE_WIN32_KMT;
    }
    types
}

pub fn properties(driver: &Driver, handle_type: HandleTypes) -> vk::ExternalMemoryProperties {
    use vk::ExternalMemoryFeatureFlags as Features;
    let (features, exports) = if exportable(driver).intersects(handle_type) {
        (Features::EXPORTABLE | Features::IMPORTABLE, handle_type)
    } else if handle_type == HandleTypes::HOST_ALLOCATION_EXT
        && driver.has("VK_EXT_external_memory_host")
    {
        (Features::IMPORTABLE, HandleTypes::empty())
    } else {
        Default::default()
    };
    vk::ExternalMemoryProperties {
        external_memory_features: features,
        export_from_imported_handle_types: exports,
        compatible_handle_types: handle_type,
    }
}

/// The contents for a new memory object. Dropping it leaves an imported handle with the caller.
pub struct Source {
    /// Empty unless imported.
    pub handle_type: HandleTypes,
    contents: Arc<Storage>,
    fd: Option<i32>,
}

impl Source {
    pub fn new(call: &Call, state: &State, chain: Chain, info: &MemoryInfo) -> VkResult<Self> {
        let exports = info.export_handle_types;
        require!(
            call,
            exportable(call.driver).contains(exports),
            "handle types {exports:?} cannot be exported"
        );
        let fd =
            chain.get::<vk::ImportMemoryFdInfoKHR>().filter(|link| !link.handle_type.is_empty());
        let host = chain
            .get::<vk::ImportMemoryHostPointerInfoEXT>()
            .filter(|link| !link.handle_type.is_empty());
        let win32 = chain
            .get::<vk::ImportMemoryWin32HandleInfoKHR>()
            .filter(|link| !link.handle_type.is_empty());
        let (handle_type, contents) = match (fd, host, win32) {
            (None, None, None) if exports.contains(HandleTypes::OPAQUE_FD) => {
                let storage = Storage::shareable(info.size)
                    .map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY)?;
                (HandleTypes::empty(), Arc::new(storage))
            }
            (None, None, None) => (HandleTypes::empty(), Arc::new(Storage::new(info.size))),
            (Some(link), None, None) => {
                (link.handle_type, Arc::new(import_fd(call, link, info.size)?))
            }
            (None, Some(link), None) => {
                (link.handle_type, Arc::new(import_host(call, link, info)?))
            }
            (None, None, Some(link)) => {
                let contents = state.win32_handles.get(&link.handle).ok_or(INVALID)?;
                check_import_size(call, info.size, contents.size())?;
                (link.handle_type, contents.clone())
            }
            _ => {
                call.violate("the chain holds more than one import");
                return Err(INVALID);
            }
        };
        Ok(Self { handle_type, contents, fd: fd.map(|link| link.fd) })
    }

    /// Completes the import: from here the handle is the driver's.
    pub fn adopt(self) -> Arc<Storage> {
        if let Some(fd) = self.fd {
            // SAFETY: the descriptor was found open, and a successful import transfers it.
            drop(unsafe { descriptor::own(fd) });
        }
        self.contents
    }
}

fn check_import_size(call: &Call, size: u64, exported: u64) -> VkResult<()> {
    if size > exported {
        return Err(INVALID);
    }
    check!(call, size == exported, "{size} bytes are imported from an export of {exported}");
    Ok(())
}

fn import_fd(call: &Call, link: &vk::ImportMemoryFdInfoKHR, size: u64) -> VkResult<Storage> {
    let handle_type = link.handle_type;
    require!(
        call,
        handle_type == HandleTypes::OPAQUE_FD,
        "handle type {handle_type:?} cannot be imported"
    );
    // SAFETY: never dropped, so the descriptor stays the caller's; a closed one fails to clone.
    let theirs = std::mem::ManuallyDrop::new(unsafe { descriptor::own(link.fd) }.ok_or(INVALID)?);
    let file = theirs.try_clone().map_err(|_| INVALID)?;
    let metadata = file.metadata().ok().filter(|metadata| metadata.is_file()).ok_or(INVALID)?;
    check_import_size(call, size, metadata.len())?;
    Storage::from_file(file, size).map_err(|_| INVALID)
}

fn host_pointer_types(call: &Call, handle_type: HandleTypes, address: usize) -> VkResult<u32> {
    let known = handle_type == HandleTypes::HOST_ALLOCATION_EXT;
    require!(call, known, "handle type {handle_type:?} cannot be imported");
    let aligned = address != 0 && (address as u64).is_multiple_of(HOST_POINTER_ALIGNMENT);
    require!(
        call,
        aligned,
        "host pointer {address:#x} is null or not aligned to {HOST_POINTER_ALIGNMENT}"
    );
    let coherent = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT;
    Ok(call.driver.profile.type_bits(|memory_type| memory_type.has(coherent)))
}

fn import_host(
    call: &Call,
    link: &vk::ImportMemoryHostPointerInfoEXT,
    info: &MemoryInfo,
) -> VkResult<Storage> {
    let (address, size, index) = (link.p_host_pointer as usize, info.size, info.memory_type);
    let types = host_pointer_types(call, link.handle_type, address)?;
    require!(call, types & (1 << index) != 0, "memory type {index} cannot import a host pointer");
    let aligned = size.is_multiple_of(HOST_POINTER_ALIGNMENT);
    require!(call, aligned, "{size} imported bytes are not aligned to {HOST_POINTER_ALIGNMENT}");
    check!(call, !info.dedicated, "an imported host pointer cannot be dedicated");
    // SAFETY: Vulkan requires the host memory to outlive the memory object.
    Ok(unsafe { Storage::borrowed(address, size) })
}

pub extern "system" fn host_pointer_properties(
    device: Dispatch,
    handle_type: HandleTypes,
    pointer: *const c_void,
    out: &mut vk::MemoryHostPointerPropertiesEXT,
) -> vk::Result {
    fallible(device, "vkGetMemoryHostPointerPropertiesEXT", |call, _| {
        out.memory_type_bits = host_pointer_types(call, handle_type, pointer as usize)?;
        Ok(())
    })
}

fn exported<'s>(
    call: &Call,
    state: &'s State,
    handle: vk::DeviceMemory,
    handle_type: HandleTypes,
) -> VkResult<&'s Memory> {
    let memory = call.find(&state.memories, handle)?;
    let allowed = handle_type.as_raw().is_power_of_two()
        && memory.info.export_handle_types.contains(handle_type);
    require!(call, allowed, "memory {handle:?} was not allocated for export as {handle_type:?}");
    Ok(memory)
}

pub extern "system" fn get_fd(
    device: Dispatch,
    request: &vk::MemoryGetFdInfoKHR,
    out: Out<i32>,
) -> vk::Result {
    let out = out.write(-1);
    fallible(device, "vkGetMemoryFdKHR", |call, state| {
        let memory = exported(call, state, request.memory, request.handle_type)?;
        let file = memory.contents.storage().file().ok_or(INVALID)?;
        let copy = file.try_clone().map_err(|_| vk::Result::ERROR_TOO_MANY_OBJECTS)?;
        *out = descriptor::release(copy).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)?;
        Ok(())
    })
}

pub extern "system" fn get_win32_handle(
    device: Dispatch,
    request: &vk::MemoryGetWin32HandleInfoKHR,
    out: Out<vk::HANDLE>,
) -> vk::Result {
    let out = out.write(0);
    fallible(device, "vkGetMemoryWin32HandleKHR", |call, state| {
        let contents =
            exported(call, state, request.memory, request.handle_type)?.contents.storage().clone();
        *out = state.new_handle::<vk::DeviceMemory>().as_raw() as vk::HANDLE;
        state.win32_handles.insert(*out, contents);
        Ok(())
    })
}

#[cfg(unix)]
mod descriptor {
    use std::os::fd::{FromRawFd, IntoRawFd};

    /// # Safety
    /// The file may be dropped only if the descriptor is open and the caller's to close.
    pub unsafe fn own(fd: i32) -> Option<super::File> {
        // SAFETY: the caller's promise.
        (fd >= 0).then(|| unsafe { super::File::from_raw_fd(fd) })
    }

    pub fn release(file: super::File) -> Option<i32> {
        Some(file.into_raw_fd())
    }
}

/// Only Unix has file descriptors.
#[cfg(not(unix))]
mod descriptor {
    pub unsafe fn own(_: i32) -> Option<super::File> {
        None
    }

    pub fn release(_: super::File) -> Option<i32> {
        None
    }
}
