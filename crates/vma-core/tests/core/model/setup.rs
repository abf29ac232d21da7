//! The GPU, the allocator and the pool of a run. Any `HEADER` bytes choose all their settings.

use std::sync::LazyLock;

use vma_core::ash::vk::{self, MemoryPropertyFlags as Property, QueueFlags};
use vma_core::{Algorithm, AllocatorOptions, Policy, PoolOptions};
use vma_sim::{Profile, QueueFamily};

use super::operation::pick;

pub const HEADER: usize = 48;
/// The memory type under test.
pub const MEMORY_TYPE: u32 = 0;
/// The coherent type that Vulkan promises, where staging buffers go.
pub const STAGING_TYPE: u32 = 1;

const EXTENSIONS: [&[&str]; 8] = [
    &["VK_EXT_memory_budget", "VK_KHR_get_physical_device_properties2"],
    &["VK_EXT_memory_priority"],
    &["VK_KHR_dedicated_allocation", "VK_KHR_get_memory_requirements2", "VK_KHR_bind_memory2"],
    &["VK_KHR_maintenance3", "VK_KHR_get_physical_device_properties2"],
    // The rest need Vulkan 1.1.
    &["VK_KHR_buffer_device_address"],
    &["VK_KHR_external_memory_fd"],
    &["VK_KHR_maintenance4"],
    &["VK_KHR_maintenance5"],
];

/// Gives each choice a byte of its own, so that changing one byte changes one setting.
struct Dice<'a>(std::slice::Iter<'a, u8>);

impl Dice<'_> {
    fn byte(&mut self) -> u8 {
        *self.0.next().expect("the header is too short")
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(choices, self.byte())
    }

    /// One of the choices, once in so many times.
    fn sometimes<T: Copy>(&mut self, one_in: u8, choices: &[T]) -> Option<T> {
        let byte = self.byte();
        (byte % one_in == one_in - 1).then(|| pick(choices, byte / one_in))
    }
}

#[derive(Clone)]
pub struct Setup {
    pub profile: Profile,
    pub allocator: AllocatorOptions,
    /// `None` for the default pool.
    pub pool: Option<PoolOptions>,
    /// The links of the pool's chain, a bit for each.
    pub links: u8,
    pub evicts: bool,
    /// What requests, heaps and limits are scaled to. The bytes cost most of a run's time.
    pub block_size: u64,
}

impl Setup {
    /// `pages` are the granularities to choose from.
    pub fn new(header: &[u8; HEADER], algorithms: &[Algorithm], pages: &[u64]) -> Self {
        let dice = &mut Dice(header.iter());
        let (algorithm, page) = (dice.pick(algorithms), dice.pick(pages));
        let block_size = (page * 12).max(3072);
        let is_custom = dice.pick(&[true, true, false]) || algorithm != Algorithm::Tlsf;
        Self {
            profile: profile(dice, page, block_size),
            allocator: allocator(dice, block_size),
            pool: Some(pool(dice, algorithm, block_size)).filter(|_| is_custom),
            links: dice.sometimes(8, &[1, 2, 4, 8, 15]).unwrap_or(0),
            evicts: dice.pick(&[true, true, true, false]),
            block_size,
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.pool.as_ref().map_or(Algorithm::Tlsf, |pool| pool.algorithm)
    }

    pub fn max_blocks(&self) -> Option<usize> {
        self.pool.as_ref()?.max_blocks
    }

    pub fn ignores_granularity(&self) -> bool {
        self.pool.as_ref().is_some_and(|pool| pool.ignore_granularity)
    }

    pub fn frames_in_use(&self) -> u64 {
        let own = self.pool.as_ref().and_then(|pool| pool.frames_in_use);
        own.unwrap_or(self.allocator.frames_in_use)
    }
}

fn profile(dice: &mut Dice, page: u64, block: u64) -> Profile {
    static PLAIN: LazyLock<Profile> = LazyLock::new(|| {
        let json = r#"{"heaps": [{"size": 1, "flags": 1}, {"size": 1}],
            "types": [{"heap": 0, "flags": 1}, {"heap": 1, "flags": 6}]}"#;
        Profile::from_json(json).unwrap()
    });
    let mut gpu = PLAIN.clone();
    gpu.name = dice.pick(&["GPU", "<\"\u{2603}\">"]).into();
    gpu.source = dice.sometimes(2, &["drawn"]).map(Into::into);
    gpu.device_type = dice.pick(&["discrete", "integrated", "virtual", "cpu", "other"]).into();
    gpu.api_version = dice.pick(&["1.3", "1.0", "1.1", "1.2", "1.4"]).into();
    let enabled = dice.byte() & if gpu.api_version == "1.0" { 0xF } else { 0xFF };
    let groups = (0..).zip(EXTENSIONS).filter(|(bit, _)| enabled >> bit & 1 == 1);
    gpu.extensions = groups.flat_map(|(_, names)| names).map(|&name| name.into()).collect();

    for heap in &mut gpu.heaps {
        let unusual = [block * 8, block * 3 + 100, block * 8, 1 << 33, 0];
        heap.size = dice.sometimes(2, &unusual).unwrap_or(block * 256);
    }
    gpu.heaps[0].budget = dice.sometimes(3, &[block * 2, block / 2, 0, u64::MAX]);
    gpu.heaps[0].usage = dice.sometimes(3, &[block, 0, u64::MAX]);
    let (visible, none) = (Property::HOST_VISIBLE, Property::empty());
    let (coherent, cached) = (visible | Property::HOST_COHERENT, visible | Property::HOST_CACHED);
    let amd = coherent | Property::DEVICE_COHERENT_AMD | Property::DEVICE_UNCACHED_AMD;
    let special = [Property::PROTECTED, Property::LAZILY_ALLOCATED, Property::RDMA_CAPABLE_NV, amd];
    let usual = dice.pick(&[none, coherent, cached]);
    let flags = dice.sometimes(6, &special).unwrap_or(usual) | Property::DEVICE_LOCAL;
    gpu.types[0].flags = flags.as_raw();
    if flags.contains(amd) {
        gpu.extensions.push("VK_AMD_device_coherent_memory".into());
    }
    if dice.pick(&[false, true]) {
        (gpu.types[1].heap, gpu.types[1].flags) = (0, (coherent | Property::DEVICE_LOCAL).as_raw());
    }

    gpu.buffer_image_granularity = page;
    gpu.non_coherent_atom_size = dice.pick(&[64, 0, 1, 16, 256]);
    gpu.max_memory_allocation_count = dice.sometimes(4, &[0, 1, 3, 8, 200]).unwrap_or(4096);
    gpu.max_memory_allocation_size = dice.sometimes(6, &[0, block, block / 3, block * 2]);
    gpu.buffer_alignment = dice.sometimes(2, &[1, 4, 256]);
    gpu.image_alignment = dice.sometimes(2, &[16, 64, 1024]);
    let tile = |json| serde_json::from_str(json).unwrap();
    if gpu.image_alignment == Some(64) {
        gpu.image_tiles = vec![tile(r#"{"size": 64, "alignment": 64, "extra": 8}"#)];
    }
    if gpu.buffer_alignment == Some(4) {
        gpu.depth_tiles = vec![tile(r#"{"size": 256, "alignment": 256}"#)];
    }
    gpu.buffer_memory_type_bits = dice.sometimes(6, &[0b10, 0b11]);
    gpu.image_memory_type_bits = dice.sometimes(6, &[0b10, 0b01]);
    gpu.prefers_dedicated_from = dice.sometimes(3, &[block / 16, 0, block / 4]);
    gpu.requires_dedicated_from = dice.sometimes(3, &[block / 16, block / 64, block / 4, 1]);

    let others = [QueueFlags::TRANSFER, QueueFlags::COMPUTE, QueueFlags::VIDEO_DECODE_KHR];
    gpu.queue_families = dice.sometimes(2, &others).map(|other| {
        let mut general = QueueFlags::GRAPHICS | QueueFlags::COMPUTE | QueueFlags::TRANSFER;
        if flags.contains(Property::PROTECTED) {
            general |= QueueFlags::PROTECTED;
        }
        let mut families = [general, other].map(QueueFamily::new);
        families[1].min_image_transfer_granularity = [u32::from(other == QueueFlags::COMPUTE); 3];
        families.into()
    });
    gpu.queue_family = dice.pick(&[0, 0, 1]);
    gpu
}

fn allocator(dice: &mut Dice, block: u64) -> AllocatorOptions {
    let mut options = AllocatorOptions::default();
    if let Some(count) = dice.sometimes(2, &[1, 0, 2]) {
        options = options.keep_empty_blocks(count);
    }
    options.policy = dice.pick(&[Policy::Memory, Policy::FewestCalls]);
    options.preferred_block_size = dice.sometimes(2, &[block, block, block * 4 + 1]);
    let limit = dice.sometimes(4, &[block * 2, block * 16, vk::WHOLE_SIZE]);
    options.heap_size_limits.extend(limit.map(|limit| (0, limit)));
    options.frames_in_use = dice.pick(&[1, 0]);
    options.debug_margin = dice.pick(&[0, 0, 1, 24]);
    options.detect_corruption = dice.sometimes(2, &[options.debug_margin > 0, false]);
    options.debug_fill = dice.pick(&[false, false, true]);
    options
}

fn pool(dice: &mut Dice, algorithm: Algorithm, block: u64) -> PoolOptions {
    let mut options = PoolOptions::new(MEMORY_TYPE).algorithm(algorithm);
    options.block_size = dice.pick(&[Some(block), Some(block), Some(block + 1), None]);
    options.max_blocks = dice.pick(&[Some(1), Some(1), Some(2), Some(6), None]);
    options.min_blocks = dice.pick(&[0, 0, 1, 2]).min(options.max_blocks.unwrap_or(2));
    options.min_alignment = dice.sometimes(3, &[0, 32]).unwrap_or(1);
    options.frames_in_use = dice.sometimes(3, &[0, 2]);
    options.ignore_granularity = dice.sometimes(6, &[true]).is_some();
    options.export =
        dice.sometimes(10, &[vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD]).unwrap_or_default();
    if dice.pick(&[false, true]) {
        options = options.name("pool".to_owned()).priority(1.0);
    }
    options
}
