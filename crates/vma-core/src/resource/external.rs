//! Exporting memory. Importing is an option of allocating.

use ash::vk::{self, ExternalMemoryHandleTypeFlags as HandleTypes};

use crate::allocator::Allocator;
use crate::error::{Result, state};
use crate::handles::AllocationId;

impl Allocator {
    /// Keeps `backing` until an allocation's memory object has been freed. Dropping it must not
    /// call the allocator. For `vma-py`.
    #[doc(hidden)]
    pub fn keep_with_memory(
        &self,
        id: AllocationId,
        backing: Box<dyn std::any::Any + Send>,
    ) -> Result<()> {
        let (mut pool, slot) = self.0.pools.usable(id)?;
        let block = pool.node(slot).block;
        pool.blocks.set_backing(block, backing);
        Ok(())
    }

    pub(crate) fn export<R>(
        &self,
        id: AllocationId,
        kind: HandleTypes,
        export: impl FnOnce(vk::DeviceMemory) -> Result<R>,
    ) -> Result<R> {
        let (pool, slot) = self.0.pools.usable(id)?;
        let block = pool.block_of(slot);
        if !block.exports.contains(kind) {
            return Err(state!(
                "{} cannot be exported as {kind:?}; set `export` on it or on its pool",
                pool.describe(slot)
            ));
        }
        export(block.memory)
    }

    /// A new descriptor for the whole memory object that an allocation is in. The importer also
    /// needs the allocation's offset, memory type and `memory_size`.
    #[cfg(unix)]
    pub fn export_fd(&self, id: AllocationId) -> Result<std::os::fd::OwnedFd> {
        self.export(id, HandleTypes::OPAQUE_FD, |memory| self.device().export_fd(memory))
    }

    /// As `export_fd`, as a Win32 handle that the caller must close. Vulkan allows one call for
    /// each memory object, so duplicate the handle to share it further.
    pub fn export_win32_handle(&self, id: AllocationId) -> Result<vk::HANDLE> {
        self.export(id, HandleTypes::OPAQUE_WIN32, |memory| {
            self.device().export_win32_handle(memory, HandleTypes::OPAQUE_WIN32)
        })
    }
}
