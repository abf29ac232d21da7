//! Refuses a `vkAllocateMemory` that is invalid, or whose options are at odds with its pool's.

use std::ptr::NonNull;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes, Handle as _, StructureType};

use super::chain::unchangeable;
use super::{Chain, Device, MemoryRequest};
use crate::error::{Result, invalid, require};
use crate::options::{AllocationOptions, check_priority};

impl MemoryRequest<'_> {
    /// The rules that hold on any device.
    pub(super) fn check(&self) -> Result<()> {
        let chain = self.chain;
        require!(
            !self.exports().contains(HandleTypes::HOST_ALLOCATION_EXT),
            "host memory can be imported, but not exported"
        );
        require!(
            self.host_pointer().is_none() || self.sole_resource().is_none(),
            "imported host memory cannot be dedicated to a resource"
        );
        if chain.is_empty() {
            return Ok(());
        }
        chain.check()?;
        require!(self.imports().count() <= 1, "an allocation can import only one thing");
        if let Some(vk::ImportMemoryFdInfoKHR { fd, .. }) = chain.imported_fd() {
            require!(fd >= 0, "{fd} is not a file descriptor");
        }
        if let Some(link) = chain.find::<vk::MemoryPriorityAllocateInfoEXT>() {
            check_priority(link.priority)?;
        }
        require!(
            chain
                .find::<vk::MemoryDedicatedAllocateInfo>()
                .is_none_or(|link| link.buffer.is_null() || link.image.is_null()),
            "memory can be dedicated to a buffer or to an image, not to both"
        );
        require!(
            !(self.is_import() && self.is_replayed()),
            "imported memory cannot have an opaqueCaptureAddress"
        );
        let fixed = chain.fixed_part();
        let unused_imports = [
            StructureType::IMPORT_MEMORY_FD_INFO_KHR,
            StructureType::IMPORT_MEMORY_HOST_POINTER_INFO_EXT,
            StructureType::IMPORT_MEMORY_WIN32_HANDLE_INFO_KHR,
        ];
        if let Some(import) = self.import.filter(|_| fixed.count(&unused_imports) > 0) {
            return Err(unchangeable("import structure", import.handle_type()));
        }
        if let Some(link) = fixed.find::<vk::ExportMemoryAllocateInfo>()
            && !link.handle_types.contains(self.export)
        {
            return Err(unchangeable("VkExportMemoryAllocateInfo", self.export));
        }
        if let Some(link) = fixed.find::<vk::MemoryAllocateFlagsInfo>()
            && !link.flags.contains(self.flags)
        {
            return Err(unchangeable("VkMemoryAllocateFlagsInfo", self.flags));
        }
        Ok(())
    }
}

impl Device {
    /// Refuses external memory or a chain that is invalid here, before a resource is made for it.
    #[inline]
    pub(crate) fn check_options(&self, options: &AllocationOptions) -> Result<()> {
        if options.is_external() { self.check_request(&options.memory_request(0)) } else { Ok(()) }
    }

    /// Refuses a request that is invalid here, whatever its size and memory type.
    pub(crate) fn check_request(&self, request: &MemoryRequest) -> Result<()> {
        // On a borrowed device, a structure vouches for its extension.
        let chain = if self.is_own() { request.chain } else { Chain::default() };
        self.check_handle_types(MemoryRequest { chain, ..*request }.handle_types())?;
        request.check()
    }

    /// Checks a request, and gives the memory types that can serve what it imports.
    pub(crate) fn types_for(&self, request: &MemoryRequest) -> Result<u32> {
        self.check_request(request)?;
        if let Some((kind, pointer)) = request.host_pointer() {
            let pointer = NonNull::new(pointer);
            let pointer = pointer.ok_or_else(|| invalid!("the host pointer is null"))?;
            return self.host_pointer_types(kind, pointer, request.size);
        }
        request.chain.imported_fd().map_or(Ok(u32::MAX), |link| self.fd_types(&link))
    }
}
