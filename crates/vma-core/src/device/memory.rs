//! Memory objects: allocating, mapping, flushing, exporting and importing.

use std::ffi::c_void;
#[cfg(unix)]
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes};

use super::chain::Outgoing;
use super::features::HANDLE_TYPES;
use super::{Device, Handle, Import, MemoryRequest};
use crate::error::{Called, Result, invalid, require};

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
    let unusable = |cause| invalid!("cannot import file descriptor {number}: {cause}");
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
    pub(crate) fn reports_budgets(&self) -> bool {
        self.0.calls.budget.is_some()
    }

    /// The driver's `(usage, budget)` for each heap, where it has `VK_EXT_memory_budget`.
    pub(crate) fn reported_budgets(&self) -> Option<Vec<(u64, u64)>> {
        let query = self.0.calls.budget?;
        let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
        let mut all = vk::PhysicalDeviceMemoryProperties2::default().push_next(&mut budget);
        // SAFETY: the extension is enabled, so the device knows the chained structure.
        unsafe { query(self.physical_device(), &mut all) };
        Some(budget.heap_usage.into_iter().zip(budget.heap_budget).collect())
    }

    /// Refuses handle types whose extension is not enabled.
    pub(super) fn check_handle_types(&self, types: HandleTypes) -> Result<()> {
        let lacking = types & !self.0.features.handle_types;
        if lacking.is_empty() {
            return Ok(());
        }
        Err(match HANDLE_TYPES.iter().find(|&&(served, _)| lacking.contains(served)) {
            Some((_, extension)) => Self::missing(extension, "this kind of external memory"),
            None => invalid!(
                "handle types {:#x} need a pNext chain, on a device that you created",
                lacking.as_raw()
            ),
        })
    }

    /// The memory types that can adopt a descriptor.
    pub(super) fn fd_types(&self, link: &vk::ImportMemoryFdInfoKHR) -> Result<u32> {
        // Vulkan cannot be asked about an opaque one: that needs the exporter's type.
        let query = self.0.calls.fd_properties;
        let Some(query) = query.filter(|_| link.handle_type != HandleTypes::OPAQUE_FD) else {
            return Ok(u32::MAX);
        };
        let mut found = vk::MemoryFdPropertiesKHR::default();
        // SAFETY: the descriptor is of that type, by the promise made with the chain.
        unsafe { query(self.raw().handle(), link.handle_type, link.fd, &mut found) }
            .result_with_success(found.memory_type_bits)
            .called("vkGetMemoryFdPropertiesKHR")
    }

    /// The memory types that can adopt `size` bytes of host memory.
    pub(super) fn host_pointer_types(
        &self,
        kind: HandleTypes,
        pointer: NonNull<c_void>,
        size: u64,
    ) -> Result<u32> {
        // A chain may use the extension without our having been told of it.
        let Some(query) = self.0.calls.host_pointer_properties else { return Ok(u32::MAX) };
        let unit = self.properties().limits.min_imported_host_pointer_alignment.max(1);
        require!(
            (pointer.addr().get() as u64).is_multiple_of(unit) && size.is_multiple_of(unit),
            "imported host memory must start at and span a multiple of {unit} bytes, but is \
             {size} bytes at {pointer:p}"
        );
        let mut found = vk::MemoryHostPointerPropertiesEXT::default();
        // SAFETY: the pointer is aligned, and valid by the promise made with the import.
        unsafe { query(self.raw().handle(), kind, pointer.as_ptr(), &mut found) }
            .result_with_success(found.memory_type_bits)
            .called("vkGetMemoryHostPointerPropertiesEXT")
    }

    /// The chain for a request, but for a descriptor that it imports.
    fn allocate_chain(&self, request: &MemoryRequest) -> Outgoing {
        let (given, calls) = (request.chain, &self.0.calls);
        let mut chain = Outgoing::new(given);
        let resource = request.sole_resource();
        if let Some(resource) = resource.filter(|_| calls.buffer_requirements2.is_some()) {
            let link = vk::MemoryDedicatedAllocateInfo::default();
            chain.set(match resource {
                Handle::Buffer(buffer) => link.buffer(buffer),
                Handle::Image(image) => link.image(image),
            });
        }
        let mut flags = request.allocate_flags();
        if self.0.features.device_address && !matches!(resource, Some(Handle::Image(_))) {
            flags |= vk::MemoryAllocateFlags::DEVICE_ADDRESS;
        }
        if request.is_replayed() {
            flags |= vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
        }
        if !flags.is_empty() {
            chain.set(given.find::<vk::MemoryAllocateFlagsInfo>().unwrap_or_default().flags(flags));
        }
        if self.0.features.memory_priority
            && given.find::<vk::MemoryPriorityAllocateInfoEXT>().is_none()
        {
            chain.set(vk::MemoryPriorityAllocateInfoEXT::default().priority(request.priority));
        }
        if !request.export.is_empty() {
            chain.set(vk::ExportMemoryAllocateInfo::default().handle_types(request.exports()));
        }
        match request.import {
            Some(import @ Import::Win32Handle(handle)) => {
                let link = vk::ImportMemoryWin32HandleInfoKHR::default().handle(handle);
                chain.set(link.handle_type(import.handle_type()));
            }
            Some(import @ Import::HostPointer(pointer)) => {
                let link = vk::ImportMemoryHostPointerInfoEXT::default();
                chain.set(link.handle_type(import.handle_type()).host_pointer(pointer.as_ptr()));
            }
            _ => {}
        }
        chain
    }

    /// Only `Heaps` calls this, after checking the limits.
    pub(crate) fn allocate_memory(&self, request: &MemoryRequest) -> Result<vk::DeviceMemory> {
        // A pool's options and an allocation's meet only here.
        request.check()?;
        let allocate = |mut chain: Outgoing| {
            let info = vk::MemoryAllocateInfo { p_next: chain.link(), ..Default::default() };
            let info = info.allocation_size(request.size).memory_type_index(request.memory_type);
            // SAFETY: the chain is alive for the call, and each structure's extension is enabled.
            unsafe { self.raw().allocate_memory(&info, self.callbacks()) }
                .called("vkAllocateMemory")
        };
        let chain = self.allocate_chain(request);
        #[cfg(unix)]
        if let Some((kind, fd)) = request.descriptor() {
            return lend(fd, request.size, |copy| {
                let mut chain = chain;
                chain.set(vk::ImportMemoryFdInfoKHR::default().handle_type(kind).fd(copy));
                allocate(chain)
            });
        }
        allocate(chain)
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
        unsafe { self.raw().flush_mapped_memory_ranges(ranges) }
            .called("vkFlushMappedMemoryRanges")
            .inspect_err(|_| self.0.has_failed_flush.store(true, Relaxed))
    }

    /// Whether a flush has ever failed, after which any mapped byte may be waiting for one.
    pub(crate) fn has_failed_flush(&self) -> bool {
        self.0.has_failed_flush.load(Relaxed)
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

    /// As `export_fd`, for one of Windows' handle types.
    pub(crate) fn export_win32_handle(
        &self,
        memory: vk::DeviceMemory,
        kind: HandleTypes,
    ) -> Result<vk::HANDLE> {
        let export = self.0.calls.memory_win32_handle;
        let export =
            export.ok_or_else(|| Self::missing("VK_KHR_external_memory_win32", "exporting"))?;
        let info = vk::MemoryGetWin32HandleInfoKHR::default().memory(memory).handle_type(kind);
        let mut handle = 0;
        // SAFETY: the module's rule.
        let result = unsafe { export(self.raw().handle(), &info, &mut handle) };
        result.result_with_success(handle).called("vkGetMemoryWin32HandleKHR")
    }
}
