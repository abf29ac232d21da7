//! What VMA's create-info and macros can ask for beyond [`AllocatorOptions`].

use ash::vk;

use crate::options::AllocatorOptions;

/// With these an allocator also keeps the habits that programs written for VMA count on:
///
/// - A first block has room for a few requests of a megabyte.
/// - Custom pools grow quickly and keep one empty block. Only a `block_size` rules out dedicated
///   memory, and a chain that imports does so for each memory object.
/// - Dedicated memory is unmapped with its last map.
/// - To keep the peak down, only a default pool's new block frees others' empty ones.
/// - The driver says when a heap with no limit is full, since it may page memory out.
/// - `HOST_ACCESS_ALLOW_TRANSFER_INSTEAD` gives mappable memory unless staging would be faster.
/// - Dedicated memory names its resource even when it is external.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// As `preferred_block_size`, for heaps of over 1 GiB alone.
    pub large_heap_block_size: Option<u64>,
    /// The least alignment of any allocation: a power of two, or 0.
    pub min_alignment: u64,
    /// The least `bufferImageGranularity`: a power of two, or 0.
    pub min_granularity: u64,
    /// By memory type, the handle types that all its memory can be exported as.
    pub export: Vec<vk::ExternalMemoryHandleTypeFlags>,
}

impl AllocatorOptions {
    /// For `vma-c`.
    #[doc(hidden)]
    pub fn for_c(mut self, settings: Settings) -> crate::Result<Self> {
        crate::options::check_alignment("the least alignment", settings.min_alignment)?;
        crate::options::check_alignment("the least granularity", settings.min_granularity)?;
        self.for_c = Some(settings);
        Ok(self)
    }
}
