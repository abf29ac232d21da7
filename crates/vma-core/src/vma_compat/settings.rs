//! What VMA's create-info and macros can ask for beyond [`AllocatorOptions`].

use ash::vk;

use crate::options::{AllocatorOptions, Conventions};

/// With these an allocator also keeps the conventions that programs written for VMA count on.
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
        let Settings { large_heap_block_size, min_alignment, min_granularity, export } = settings;
        self.conventions = Conventions {
            large_heap_block_size,
            min_alignment,
            min_granularity,
            export,
            starts_roomy: true,
            custom_pools_save_calls: true,
            pools_import_each_object: true,
            unmaps_dedicated: true,
            // They compare the totals before and after they use a custom pool or dedicated memory.
            only_default_pools_trim_others: true,
            overcommits_heaps: true,
            stages_sparingly: true,
            dedicates_external_memory: true,
            dumps_user_data_as_pointer: true,
        };
        Ok(self)
    }
}
