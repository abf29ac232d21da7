//! Memory objects: allocating, mapping, flushing, exporting and importing.

use std::ffi::c_void;
#[cfg(unix)]
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes};

use super::chain::prepend;
use super::{Chain, Device, Handle};
use crate::error::{Called, Result, require};

/// Memory from elsewhere, to be adopted instead of allocated.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Import<'a> {
    /// An opaque file descriptor. It is duplicated, so the caller still owns it.
    #[cfg(unix)]
    Fd(BorrowedFd<'a>),
    /// An opaque Win32 handle, which the caller still owns.
    Win32Handle(vk::HANDLE),
    /// Host memory, which must outlive the allocation.
    HostPointer(NonNull<c_void>),
    #[cfg(not(unix))]
    #[doc(hidden)]
    Never(&'a std::convert::Infallible),
}

// SAFETY: the pointer is only handed to the driver, never read.
unsafe impl Send for Import<'_> {}
// SAFETY: as above.
unsafe impl Sync for Import<'_> {}

impl Import<'_> {
    pub(crate) fn handle_type(self) -> HandleTypes {
        match self {
            Self::Win32Handle(_) => HandleTypes::OPAQUE_WIN32,
            Self::HostPointer(_) => HandleTypes::HOST_ALLOCATION_EXT,
            _ => HandleTypes::OPAQUE_FD,
        }
    }
}

/// Everything that goes into one `vkAllocateMemory`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MemoryRequest<'a> {
    pub size: u64,
    pub memory_type: u32,
    pub priority: f32,
    /// The only resource that may be bound to it.
    pub dedicated_to: Option<Handle>,
    pub export: HandleTypes,
    pub import: Option<Import<'a>>,
    pub chain: Chain,
}

impl MemoryRequest<'_> {
    /// The handle types that the memory can be exported as.
    pub fn exports(&self) -> HandleTypes {
        self.chain
            .find::<vk::ExportMemoryAllocateInfo>()
            .map_or(self.export, |info| info.handle_types)
    }

    /// The handle types that resources must declare to be bound to the memory.
    pub fn handle_types(&self) -> HandleTypes {
        self.exports() | self.import.map(Import::handle_type).unwrap_or_default()
    }
}

/// The host address of mapped memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HostPointer(NonNull<u8>);

// SAFETY: a mapping belongs to the process, not to a thread; each use states its own exclusion.
unsafe impl Send for HostPointer {}
// SAFETY: as above.
unsafe impl Sync for HostPointer {}

impl HostPointer {
    /// The address `offset` bytes into the mapping.
    pub fn at(self, offset: u64) -> *mut u8 {
        self.0.as_ptr().wrapping_add(offset as usize)
    }
}

/// Gives `import` a duplicate of `fd`, which on success is the driver's.
#[cfg(unix)]
fn lend<R>(fd: BorrowedFd, size: u64, import: impl FnOnce(i32) -> Result<R>) -> Result<R> {
    use std::fs::File;
    use std::mem::ManuallyDrop;
    use std::os::unix::fs::MetadataExt;

    let number = fd.as_raw_fd();
    let unusable =
        |cause| crate::error::invalid!("cannot import file descriptor {number}: {cause}");
    let copy = File::from(fd.try_clone_to_owned().map_err(unusable)?);
    let before = copy.metadata().map_err(unusable)?;
    // Software drivers map the file, and touching memory beyond its end kills the process.
    require!(
        !before.is_file() || !(1..size).contains(&before.len()),
        "file descriptor {number} holds {} bytes, not {size}; give the exporter's memory_size",
        before.len()
    );
    let copy = ManuallyDrop::new(copy);
    import(copy.as_raw_fd()).inspect_err(|_| {
        // After a failure it should still be ours, but lavapipe closes it.
        if copy.metadata().is_ok_and(|now| (now.dev(), now.ino()) == (before.dev(), before.ino())) {
            drop(ManuallyDrop::into_inner(copy));
        }
    })
}

impl Device {
    /// Refuses handle types whose extension is not enabled.
    pub(crate) fn check_handle_types(&self, types: HandleTypes) -> Result<()> {
        let win32 = HandleTypes::OPAQUE_WIN32 | HandleTypes::OPAQUE_WIN32_KMT;
        let mut unknown = types;
        for (served, extension) in [
            (HandleTypes::OPAQUE_FD, "VK_KHR_external_memory_fd"),
            (win32, "VK_KHR_external_memory_win32"),
            (HandleTypes::HOST_ALLOCATION_EXT, "VK_EXT_external_memory_host"),
            (HandleTypes::DMA_BUF_EXT, "VK_EXT_external_memory_dma_buf"),
        ] {
            if types.intersects(served) && !self.has(extension) {
                return Err(Self::missing(extension, "this kind of external memory"));
            }
            unknown &= !served;
        }
        require!(unknown.is_empty(), "handle types {:#x} need a pNext chain", unknown.as_raw());
        Ok(())
    }

    /// The memory types that can adopt `size` bytes of host memory.
    pub(crate) fn host_pointer_types(&self, pointer: NonNull<c_void>, size: u64) -> Result<u32> {
        let query = self.0.calls.host_pointer_properties;
        let query = query
            .ok_or_else(|| Self::missing("VK_EXT_external_memory_host", "importing host memory"))?;
        let unit = self.properties().limits.min_imported_host_pointer_alignment.max(1);
        require!(
            (pointer.addr().get() as u64).is_multiple_of(unit) && size.is_multiple_of(unit),
            "imported host memory must start at and span a multiple of {unit} bytes, but is \
             {size} bytes at {pointer:p}"
        );
        let mut found = vk::MemoryHostPointerPropertiesEXT::default();
        let kind = HandleTypes::HOST_ALLOCATION_EXT;
        // SAFETY: the pointer is aligned, and valid by the promise made with the import.
        unsafe { query(self.raw().handle(), kind, pointer.as_ptr(), &mut found) }
            .result_with_success(found.memory_type_bits)
            .called("vkGetMemoryHostPointerPropertiesEXT")
    }

    /// Only `Heaps` calls this, after checking the limits.
    pub(crate) fn allocate_memory(&self, request: &MemoryRequest) -> Result<vk::DeviceMemory> {
        require!(
            !request.export.contains(HandleTypes::HOST_ALLOCATION_EXT),
            "host memory can be imported, but not exported"
        );
        let chain = request.chain;
        let mut info = vk::MemoryAllocateInfo::default()
            .allocation_size(request.size)
            .memory_type_index(request.memory_type);
        info.p_next = chain.as_ptr();
        // A structure may appear once, so the caller's own takes the place of ours.
        macro_rules! add {
            ($wanted:expr, $type:ident, $link:expr) => {
                let mut link: vk::$type = $link(vk::$type::default());
                if $wanted && chain.find::<vk::$type>().is_none() {
                    prepend!(info, link);
                }
            };
        }
        let (buffer, image) = match request.dedicated_to {
            Some(Handle::Buffer(buffer)) => (buffer, vk::Image::null()),
            Some(Handle::Image(image)) => (vk::Buffer::null(), image),
            None => Default::default(),
        };
        let dedicated =
            request.dedicated_to.is_some() && self.0.calls.buffer_requirements2.is_some();
        add!(dedicated, MemoryDedicatedAllocateInfo, |link| vk::MemoryDedicatedAllocateInfo {
            buffer,
            image,
            ..link
        });
        let addressable = self.0.calls.buffer_address.is_some() && image == vk::Image::null();
        let flags = vk::MemoryAllocateFlags::DEVICE_ADDRESS;
        add!(addressable, MemoryAllocateFlagsInfo, |link| vk::MemoryAllocateFlagsInfo {
            flags,
            ..link
        });
        let priority = request.priority;
        add!(self.has("VK_EXT_memory_priority"), MemoryPriorityAllocateInfoEXT, |link| {
            vk::MemoryPriorityAllocateInfoEXT { priority, ..link }
        });
        let handle_types = request.export;
        add!(!handle_types.is_empty(), ExportMemoryAllocateInfo, |link| {
            vk::ExportMemoryAllocateInfo { handle_types, ..link }
        });

        let handle_type = request.import.map(Import::handle_type).unwrap_or_default();
        let mut win32 = vk::ImportMemoryWin32HandleInfoKHR::default().handle_type(handle_type);
        let mut host = vk::ImportMemoryHostPointerInfoEXT::default().handle_type(handle_type);
        // SAFETY: the chain is alive for the call, and each structure's extension is enabled.
        let allocate = |info: &vk::MemoryAllocateInfo| unsafe {
            self.raw().allocate_memory(info, self.callbacks()).called("vkAllocateMemory")
        };
        match request.import {
            #[cfg(unix)]
            Some(Import::Fd(fd)) => {
                return lend(fd, request.size, |copy| {
                    let mut link =
                        vk::ImportMemoryFdInfoKHR::default().handle_type(handle_type).fd(copy);
                    prepend!(info, link);
                    allocate(&info)
                });
            }
            Some(Import::Win32Handle(handle)) => {
                win32.handle = handle;
                prepend!(info, win32);
            }
            Some(Import::HostPointer(pointer)) => {
                host.p_host_pointer = pointer.as_ptr();
                prepend!(info, host);
            }
            _ => {}
        }
        allocate(&info)
    }

    pub(crate) fn free_memory(&self, memory: vk::DeviceMemory) {
        // SAFETY: the module's rule.
        unsafe { self.raw().free_memory(memory, self.callbacks()) }
    }

    /// Maps the whole of a host-visible memory object that is not mapped.
    pub(crate) fn map(&self, memory: vk::DeviceMemory) -> Result<HostPointer> {
        // SAFETY: the module's rule.
        let pointer =
            unsafe { self.raw().map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()) };
        pointer
            .and_then(|raw| NonNull::new(raw.cast()).ok_or(vk::Result::ERROR_MEMORY_MAP_FAILED))
            .map(HostPointer)
            .called("vkMapMemory")
    }

    pub(crate) fn unmap(&self, memory: vk::DeviceMemory) {
        // SAFETY: the module's rule.
        unsafe { self.raw().unmap_memory(memory) }
    }

    /// Flushes ranges of mapped memory that are already fitted to the atom size.
    pub(crate) fn flush(&self, ranges: &[vk::MappedMemoryRange]) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        // SAFETY: the module's rule.
        unsafe { self.raw().flush_mapped_memory_ranges(ranges) }.called("vkFlushMappedMemoryRanges")
    }

    /// The reverse of `flush`.
    pub(crate) fn invalidate(&self, ranges: &[vk::MappedMemoryRange]) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        // SAFETY: the module's rule.
        unsafe { self.raw().invalidate_mapped_memory_ranges(ranges) }
            .called("vkInvalidateMappedMemoryRanges")
    }

    /// Exports memory that was allocated as exportable to an opaque file descriptor.
    #[cfg(unix)]
    pub(crate) fn export_fd(&self, memory: vk::DeviceMemory) -> Result<OwnedFd> {
        let export = self.0.calls.memory_fd;
        let export =
            export.ok_or_else(|| Self::missing("VK_KHR_external_memory_fd", "exporting"))?;
        let info =
            vk::MemoryGetFdInfoKHR::default().memory(memory).handle_type(HandleTypes::OPAQUE_FD);
        let mut fd = -1;
        // SAFETY: the module's rule.
        let result = match unsafe { export(self.raw().handle(), &info, &mut fd) } {
            vk::Result::SUCCESS if fd < 0 => vk::Result::ERROR_TOO_MANY_OBJECTS,
            result => result,
        };
        result.result().called("vkGetMemoryFdKHR")?;
        // SAFETY: each successful call gives the caller a new descriptor.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    /// As `export_fd`, for an opaque Win32 handle.
    pub(crate) fn export_win32_handle(&self, memory: vk::DeviceMemory) -> Result<vk::HANDLE> {
        let export = self.0.calls.memory_win32_handle;
        let export =
            export.ok_or_else(|| Self::missing("VK_KHR_external_memory_win32", "exporting"))?;
        let info = vk::MemoryGetWin32HandleInfoKHR::default()
            .memory(memory)
            .handle_type(HandleTypes::OPAQUE_WIN32);
        let mut handle = 0;
        // SAFETY: the module's rule.
        let result = unsafe { export(self.raw().handle(), &info, &mut handle) };
        result.result_with_success(handle).called("vkGetMemoryWin32HandleKHR")
    }
}
