//! The settings of allocators, pools and single allocations.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk;

use crate::budget::Observer;
use crate::device::{Chain, Dedication, Device, Handle, Import, MemoryRequest, Shape};
use crate::error::{Result, out_of_memory, require};
use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::handles::PoolId;
use crate::metadata::{Algorithm, ResourceKind};
use crate::policy::Policy;
use crate::setters::setters;

/// The settings of an [`Allocator`](crate::Allocator).
#[derive(Clone)]
#[non_exhaustive]
pub struct AllocatorOptions {
    /// Whether blocks are sized to save memory, which is the default, or driver calls.
    pub policy: Policy,
    /// Makes blocks start at an eighth of this size and double up to it, whatever the policy, and
    /// gives requests of over half of it dedicated memory. Without it blocks grow to 256 MiB, or to
    /// an eighth of a heap of up to 1 GiB.
    pub preferred_block_size: Option<u64>,
    /// `(heap, bytes)` pairs that make heaps look smaller than they are. A heap that the device
    /// lacks is an error, unless its limit is `WHOLE_SIZE` or all 16 possible heaps are listed.
    pub heap_size_limits: Vec<(u32, u64)>,
    /// Empty blocks that each pool keeps for reuse. Unless this is changed, or given to its setter,
    /// a pool keeps them for as long as they are in demand; one with a `block_size` keeps 1.
    pub keep_empty_blocks: usize,
    has_keep_empty_blocks: bool,
    /// An allocation can become lost only when last touched more than this many frames ago.
    pub frames_in_use: u64,
    /// Bytes left unused after each allocation in a block.
    pub debug_margin: u64,
    /// Writes a pattern into the margins of coherent host-visible memory, and checks it on freeing.
    /// By default it is on wherever there is a margin.
    pub detect_corruption: Option<bool>,
    /// Fills host-visible memory with `0xDC` when allocated and `0xEF` when freed.
    pub debug_fill: bool,
    /// Told of each memory object allocated, freed or refused.
    pub observer: Option<Observer>,
    /// Asked every 50 ms that a transfer or an allocation waits for the device, on the waiting
    /// thread. True ends the call with [`Error::Interrupted`](crate::Error::Interrupted). Nothing
    /// is held meanwhile, so it may use the allocator.
    pub should_stop: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    pub(crate) conventions: Conventions,
}

/// Settings that the public interface leaves at their defaults.
#[derive(Clone, Debug, Default)]
pub(crate) struct Conventions {
    /// As `preferred_block_size`, for heaps of over 1 GiB alone.
    pub large_heap_block_size: Option<u64>,
    /// The least alignment of any allocation, and the least `bufferImageGranularity`.
    pub min_alignment: u64,
    pub min_granularity: u64,
    /// By memory type, the handle types that all its memory can be exported as.
    pub export: Vec<vk::ExternalMemoryHandleTypeFlags>,
    /// A first block has room for a few requests of a megabyte.
    pub starts_roomy: bool,
    /// Custom pools grow quickly, keep one empty block, and give large requests dedicated memory
    /// unless they have a `block_size`.
    pub custom_pools_save_calls: bool,
    /// A pool's chain imports anew for each memory object, from what it says then.
    pub pools_import_each_object: bool,
    /// Dedicated memory is unmapped with its last map, since its owner may map it by itself.
    pub unmaps_dedicated: bool,
    /// To keep the peak down, only a default pool's new block frees other pools' empty ones.
    pub only_default_pools_trim_others: bool,
    /// The driver says when a heap with no limit is full, since it may page memory out.
    pub overcommits_heaps: bool,
    /// `HOST_ACCESS_ALLOW_TRANSFER_INSTEAD` gives mappable memory unless staging would be faster.
    pub stages_sparingly: bool,
    /// Dedicated memory names its resource even when it is external.
    pub dedicates_external_memory: bool,
    /// Dumps write user data as `printf` writes a pointer.
    pub dumps_user_data_as_pointer: bool,
}

impl Default for AllocatorOptions {
    fn default() -> Self {
        Self {
            policy: Policy::Memory,
            preferred_block_size: None,
            heap_size_limits: Vec::new(),
            keep_empty_blocks: 1,
            has_keep_empty_blocks: false,
            frames_in_use: 0,
            debug_margin: 0,
            detect_corruption: None,
            debug_fill: false,
            observer: None,
            should_stop: None,
            conventions: Conventions::default(),
        }
    }
}

impl AllocatorOptions {
    setters! {
        policy: Policy,
        preferred_block_size: u64 => Some,
        heap_size_limits: Vec<(u32, u64)>,
        frames_in_use: u64,
        debug_margin: u64,
        detect_corruption: bool => Some,
        debug_fill: bool,
        observer: Observer => Some,
        should_stop: Arc<dyn Fn() -> bool + Send + Sync> => Some,
    }

    /// The limits, without those that only fill up a fixed array as VMA takes it.
    pub(crate) fn heap_limits(&self, heaps: usize) -> impl Iterator<Item = (u32, u64)> {
        let is_full = self.heap_size_limits.len() == vk::MAX_MEMORY_HEAPS;
        self.heap_size_limits.iter().copied().filter(move |&(heap, limit)| {
            let is_absent = (heaps..vk::MAX_MEMORY_HEAPS).contains(&(heap as usize));
            !(is_absent && (is_full || limit == vk::WHOLE_SIZE))
        })
    }

    /// Sets [`keep_empty_blocks`](#structfield.keep_empty_blocks).
    #[must_use]
    pub fn keep_empty_blocks(self, keep_empty_blocks: usize) -> Self {
        Self { keep_empty_blocks, has_keep_empty_blocks: true, ..self }
    }

    /// The number of empty blocks to keep, if the caller has chosen one.
    pub(crate) fn chosen_empty_blocks(&self) -> Option<usize> {
        Some(self.keep_empty_blocks).filter(|&count| self.has_keep_empty_blocks || count != 1)
    }

    pub(crate) fn detects_corruption(&self) -> bool {
        self.detect_corruption.unwrap_or(self.debug_margin > 0)
    }
}

/// The settings of a custom pool.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolOptions {
    /// The memory type of all its blocks.
    pub memory_type: u32,
    /// How allocations are placed.
    pub algorithm: Algorithm,
    /// The size of every block. By default blocks are sized as in the default pools.
    pub block_size: Option<u64>,
    /// Blocks allocated at once and never released.
    pub min_blocks: usize,
    /// The most blocks it may have. Rings and double stacks need 1.
    pub max_blocks: Option<usize>,
    /// Shown in errors and dumps.
    pub name: Option<String>,
    /// A power of two to which every allocation is aligned; 0 counts as 1.
    pub min_alignment: u64,
    /// From 0 to 1, for `VK_EXT_memory_priority`. The default is 0.5.
    pub priority: f32,
    /// A promise that linear and optimal resources will not be mixed in it.
    pub ignore_granularity: bool,
    /// Overrides [`AllocatorOptions::frames_in_use`].
    pub frames_in_use: Option<u64>,
    /// The handle types that its memory can be exported as.
    pub export: vk::ExternalMemoryHandleTypeFlags,
    pub(crate) chain: Chain,
}

impl PoolOptions {
    /// A TLSF pool that grows as needed.
    pub fn new(memory_type: u32) -> Self {
        Self {
            memory_type,
            algorithm: Algorithm::Tlsf,
            block_size: None,
            min_blocks: 0,
            max_blocks: None,
            name: None,
            min_alignment: 1,
            priority: 0.5,
            ignore_granularity: false,
            frames_in_use: None,
            export: Default::default(),
            chain: Chain::default(),
        }
    }

    setters! {
        algorithm: Algorithm,
        block_size: u64 => Some,
        min_blocks: usize,
        max_blocks: usize => Some,
        name: String => Some,
        min_alignment: u64,
        priority: f32,
        ignore_granularity: bool,
        frames_in_use: u64 => Some,
        export: vk::ExternalMemoryHandleTypeFlags,
    }

    /// Adds a `pNext` chain to each of the pool's `VkMemoryAllocateInfo`s. One that imports memory
    /// makes a pool of one block, which is imported at once and needs a `block_size`.
    ///
    /// # Safety
    ///
    /// The chain must be valid there, and stay alive and unchanged until the pool is closed.
    #[must_use]
    pub unsafe fn next(self, chain: *const c_void) -> Self {
        // SAFETY: the caller's promise.
        Self { chain: unsafe { Chain::new(chain) }, ..self }
    }

    /// The options as a pool keeps them, if they are valid on the device.
    pub(crate) fn checked(mut self, device: &Device, imports_once: bool) -> Result<Self> {
        self.check()?;
        self.min_alignment = self.min_alignment.max(1);
        let (size, export, chain) = (self.block_size.unwrap_or(0), self.export, self.chain);
        let request = MemoryRequest { size, export, chain, ..Default::default() };
        let types = device.types_for(&request)?;
        if request.is_import() && imports_once {
            // A second block would be the same bytes again.
            require!(
                size > 0 && self.min_blocks <= 1,
                "a pool that imports its memory has one block: give its block_size"
            );
            require!(
                types.checked_shr(self.memory_type).is_none_or(|types| types & 1 == 1),
                "this memory can be imported into memory types {types:#b}, not into type {}",
                self.memory_type
            );
            (self.min_blocks, self.max_blocks) = (1, Some(1));
        }
        Ok(self)
    }

    fn check(&self) -> Result<()> {
        let (least, most) = (self.min_blocks, self.max_blocks.unwrap_or(usize::MAX));
        require!(self.block_size != Some(0), "block_size must be at least 1");
        require!(most > 0, "max_blocks must be at least 1");
        require!(least <= most, "min_blocks, {least}, exceeds max_blocks, {most}");
        require!(least <= 1 << 20, "min_blocks must be at most 1048576, not {least}");
        check_alignment("min_alignment", self.min_alignment)?;
        check_priority(self.priority)
    }
}

/// As in VMA, 0 asks for no alignment.
pub(crate) fn check_alignment(name: &str, alignment: u64) -> Result<()> {
    require!(alignment.max(1).is_power_of_two(), "{name} must be a power of two, not {alignment}");
    Ok(())
}

pub(crate) fn check_priority(priority: f32) -> Result<()> {
    require!((0.0..=1.0).contains(&priority), "priority must be from 0 to 1, not {priority}");
    Ok(())
}

/// The memory that a bare allocation needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Requirements {
    /// At least 1.
    pub size: u64,
    /// A power of two; 0 counts as 1.
    pub alignment: u64,
    /// One bit for each memory type that will do.
    pub memory_type_bits: u32,
    /// What will be bound to it.
    pub kind: ResourceKind,
}

impl Requirements {
    /// For any resource, in any memory type.
    #[inline]
    pub fn new(size: u64, alignment: u64) -> Self {
        Self { size, alignment, memory_type_bits: u32::MAX, kind: ResourceKind::Unknown }
    }

    setters! { memory_type_bits: u32, kind: ResourceKind }
}

impl From<vk::MemoryRequirements> for Requirements {
    fn from(raw: vk::MemoryRequirements) -> Self {
        Self::new(raw.size, raw.alignment).memory_type_bits(raw.memory_type_bits)
    }
}

/// The options of every allocating call.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AllocationOptions<'a> {
    /// What the memory is for.
    pub memory_usage: MemoryUsage,
    /// How to allocate.
    pub flags: Flags,
    /// Properties that the memory type must have.
    pub required: vk::MemoryPropertyFlags,
    /// Properties that it should have.
    pub preferred: vk::MemoryPropertyFlags,
    /// One bit for each memory type that may be used. As in VMA, 0 allows all.
    pub memory_type_bits: u32,
    /// A custom pool. It fixes the memory type, so the usage, the properties and
    /// `memory_type_bits` are ignored.
    pub pool: Option<PoolId>,
    /// A power of two; for uses that need more alignment than the driver reports. 0 counts as 1.
    pub min_alignment: u64,
    /// From 0 to 1: [`compact`](crate::Allocator::compact) gives video memory to the highest. Dedicated
    /// memory gets it for `VK_EXT_memory_priority` too.
    pub priority: Option<f32>,
    /// See [`set_movable`](crate::Allocator::set_movable). True also gives an image both transfer usages.
    pub movable: Option<bool>,
    /// Shown in errors, leak reports and dumps.
    pub name: Option<&'a str>,
    /// The caller's own number.
    pub user_data: u64,
    /// The handle types that the memory can be exported as. Any makes it dedicated.
    pub export: vk::ExternalMemoryHandleTypeFlags,
    pub(crate) import: Option<Import<'a>>,
    /// For a caller that holds a lock or a mark: short of memory, it fails rather than wait for batches.
    pub(crate) never_waits: bool,
    /// For a buffer that the host fills at once: it takes mappable memory where that is as good.
    pub(crate) is_filled: bool,
    /// What the resource being created needs of its memory object.
    pub(crate) allocate_flags: vk::MemoryAllocateFlags,
    pub(crate) chain: Chain,
}

impl Default for AllocationOptions<'_> {
    #[inline]
    fn default() -> Self {
        Self {
            memory_usage: MemoryUsage::Auto,
            flags: Flags::empty(),
            required: Default::default(),
            preferred: Default::default(),
            memory_type_bits: 0,
            pool: None,
            min_alignment: 1,
            priority: None,
            movable: None,
            name: None,
            user_data: 0,
            export: Default::default(),
            import: None,
            never_waits: false,
            is_filled: false,
            allocate_flags: Default::default(),
            chain: Chain::default(),
        }
    }
}

impl<'a> AllocationOptions<'a> {
    setters! {
            memory_usage: MemoryUsage,
            flags: Flags,
            required: vk::MemoryPropertyFlags,
            preferred: vk::MemoryPropertyFlags,
            memory_type_bits: u32,
            pool: PoolId => Some,
            min_alignment: u64,
            priority: f32 => Some,
    movable: bool => Some,
            name: &'a str => Some,
            user_data: u64,
            export: vk::ExternalMemoryHandleTypeFlags,
        }

    /// Adds a `pNext` chain to the `VkMemoryAllocateInfo`, which makes the memory dedicated.
    /// A structure counts as the option of the same meaning does. As in Vulkan, a descriptor that
    /// the chain imports is no longer the caller's once the call has succeeded.
    ///
    /// # Safety
    ///
    /// The chain must be valid there, and stay alive and unchanged while these options are used.
    #[must_use]
    pub unsafe fn next(self, chain: *const c_void) -> Self {
        // SAFETY: the caller's promise.
        Self { chain: unsafe { Chain::new(chain) }, ..self }
    }

    /// Adopts memory from elsewhere as a dedicated allocation.
    ///
    /// # Safety
    ///
    /// An exported handle must come from the same driver and device, and the size and memory type
    /// of the allocation must be those of the exported memory object. Host memory must be as large
    /// as the allocation and outlive it.
    #[must_use]
    pub unsafe fn import(self, import: Import<'a>) -> Self {
        Self { import: Some(import), ..self }
    }

    /// Whether the options are valid, and free space in the first choice of memory type will do.
    #[inline(always)]
    pub(crate) fn are_plain(&self) -> bool {
        let plain =
            Flags::PLACEMENT | Flags::HOST_ACCESS | Flags::NEVER_ALLOCATE | Flags::WITHIN_BUDGET;
        let plain = if self.allow_mapping() { plain | Flags::MAPPED } else { plain };
        // `&`, not `&&`: one branch for the lot.
        plain.contains(self.flags)
            & !self.flags.contains(Flags::HOST_ACCESS)
            & (self.required | self.preferred).is_empty()
            & (self.min_alignment <= 1)
            & self.priority.is_none()
            & !self.need_own_memory()
    }

    #[inline(always)]
    pub(crate) fn are_labelled(&self) -> bool {
        self.name.is_some() | (self.user_data != 0) | self.movable.is_some()
    }

    /// Whether the options describe a memory object, which other allocations then cannot share.
    #[inline(always)]
    pub(crate) fn need_own_memory(&self) -> bool {
        self.flags.contains(Flags::DEDICATED_MEMORY)
            | ((self.memory_usage == MemoryUsage::GpuLazilyAllocated) & self.pool.is_none())
            | !self.allocate_flags.is_empty()
            | self.is_external()
    }

    /// Whether they export, import or have a chain, which may do either.
    #[inline(always)]
    pub(crate) fn is_external(&self) -> bool {
        !self.export.is_empty() | self.import.is_some() | !self.chain.is_empty()
    }

    /// What these options ask of a memory object, whatever its pool.
    pub(crate) fn memory_request(&self, size: u64) -> MemoryRequest<'a> {
        let Self { export, import, allocate_flags: flags, chain, .. } = *self;
        MemoryRequest { size, export, import, flags, chain, ..Default::default() }
    }

    /// A pool's request, as that of one allocation's own memory, perhaps for a resource.
    pub(crate) fn dedicated_request(
        &self,
        shared: MemoryRequest<'static>,
        resource: Option<Handle>,
        dedication: Dedication,
        conventions: &Conventions,
    ) -> Result<MemoryRequest<'a>> {
        require!(
            self.chain.is_empty() || shared.chain.is_empty(),
            "the pool has a pNext chain already"
        );
        if shared.is_import() && !conventions.pools_import_each_object {
            return Err(out_of_memory!("its one block is imported, so it has no dedicated memory"));
        }
        let mut request = MemoryRequest {
            memory_type: shared.memory_type,
            priority: self.priority.unwrap_or(shared.priority),
            export: self.export | shared.export,
            chain: if self.chain.is_empty() { shared.chain } else { self.chain },
            ..self.memory_request(shared.size)
        };
        require!(
            request.chain.dedicated_to().zip(resource).is_none_or(|(named, ours)| named == ours),
            "the chain's VkMemoryDedicatedAllocateInfo names another resource; leave it out, and \
             use DEDICATED_MEMORY"
        );
        // External memory that is tied to a resource can only be imported for an identical one.
        let is_external = request.is_import() || !request.exports().is_empty();
        let may_tie = !is_external
            || (conventions.dedicates_external_memory && request.host_pointer().is_none());
        let tied = may_tie && !self.flags.contains(Flags::CAN_ALIAS);
        request.dedicated_to = resource.filter(|_| tied || dedication == Dedication::Required);
        Ok(request)
    }

    /// The options for creating a resource. It gets memory of its own if it needs flags that blocks
    /// lack; `flags_of` gives those of a custom pool's blocks.
    #[inline]
    pub(crate) fn for_shape(
        &self,
        shape: &Shape,
        flags_of: impl FnOnce(PoolId) -> Result<vk::MemoryAllocateFlags>,
    ) -> Result<Self> {
        let (mut needed, addressed) =
            (shape.memory_flags(), vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        if let Some(pool) = self.pool.filter(|_| !needed.is_empty())
            && (flags_of(pool)? | addressed).contains(needed)
        {
            needed = Default::default();
        }
        if !self.chain.is_empty() && shape.is_addressed() {
            needed |= addressed;
        }
        Ok(Self { allocate_flags: needed, ..*self })
    }

    /// With an automatic usage, only memory that was asked to be mappable is: so on every GPU.
    #[inline(always)]
    pub(crate) fn allow_mapping(&self) -> bool {
        !self.memory_usage.is_auto()
            | self.pool.is_some()
            | self.flags.intersects(Flags::HOST_ACCESS)
    }

    /// The handle types that these options export or import by themselves.
    #[inline]
    pub(crate) fn external_types(&self) -> vk::ExternalMemoryHandleTypeFlags {
        if self.is_external() { self.memory_request(0).handle_types() } else { Default::default() }
    }

    pub(crate) fn is_import(&self) -> bool {
        self.memory_request(0).is_import()
    }

    #[inline(always)]
    pub(crate) fn allowed_types(&self) -> u32 {
        if (self.memory_type_bits == 0) | self.pool.is_some() {
            u32::MAX
        } else {
            self.memory_type_bits
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let flags = self.flags;
        require!(
            Flags::all().contains(flags),
            "unknown allocation flags {:#x}",
            (flags - Flags::all()).bits()
        );
        require!(
            !flags.contains(Flags::HOST_ACCESS),
            "give HOST_ACCESS_SEQUENTIAL_WRITE or HOST_ACCESS_RANDOM, not both"
        );
        require!(
            flags.intersects(Flags::HOST_ACCESS)
                || !flags.contains(Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD),
            "HOST_ACCESS_ALLOW_TRANSFER_INSTEAD needs HOST_ACCESS_SEQUENTIAL_WRITE or HOST_ACCESS_RANDOM"
        );
        require!(
            self.allow_mapping() || !flags.contains(Flags::MAPPED),
            "with an AUTO usage, MAPPED needs HOST_ACCESS_SEQUENTIAL_WRITE or HOST_ACCESS_RANDOM"
        );
        let in_block =
            flags & (Flags::NEVER_ALLOCATE | Flags::CAN_BECOME_LOST | Flags::UPPER_ADDRESS);
        require!(
            in_block.is_empty() || !self.need_own_memory(),
            "{} cannot go with dedicated, lazily allocated or external memory, nor with a resource \
             that needs memory flags of its own",
            in_block.iter_names().next().map_or("", |(name, _)| name)
        );
        require!(
            !flags.contains(Flags::MAPPED | Flags::CAN_BECOME_LOST),
            "a MAPPED allocation cannot have CAN_BECOME_LOST: its address would outlive it"
        );
        check_alignment("min_alignment", self.min_alignment)?;
        self.priority.map_or(Ok(()), check_priority)
    }
}
