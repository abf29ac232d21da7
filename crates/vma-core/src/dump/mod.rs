//! The state as JSON, in the format of VMA 3's `vmaBuildStatsString`.

mod layout;

use ash::vk::{self, MemoryHeapFlags, MemoryPropertyFlags};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::allocator::Allocator;
use crate::budget::Budget;
use crate::metadata::{Algorithm, Metadata, ResourceKind, Slot};
use crate::pool::{MapReason, Pool, Use};
use crate::stats::{AllocatorStatistics, ArenaStatistics, Statistics};

/// Raised only for a change that older readers would misread.
const VERSION: u32 = 1;

/// A JSON object whose keys keep their order.
struct Object<T>(Vec<(String, T)>);

impl<T: Serialize> Serialize for Object<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Dump {
    general: Value,
    total: Value,
    memory_info: Object<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    default_pools: Option<Object<PoolDump>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    custom_pools: Option<Object<Vec<PoolDump>>>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct PoolDump {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    flags: &'static [&'static str],
    preferred_block_size: u64,
    blocks: Object<BlockDump>,
    dedicated_allocations: Vec<Entry>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct BlockDump {
    #[serde(skip_serializing_if = "Option::is_none")]
    map_ref_count: Option<u64>,
    total_bytes: u64,
    unused_bytes: u64,
    allocations: u64,
    unused_ranges: u64,
    suballocations: Vec<Entry>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    #[serde(rename = "Type", skip_serializing_if = "str::is_empty")]
    kind: &'static str,
    size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    custom_data: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
}

impl Entry {
    /// `as_pointer` writes the user data as VMA does on this system, which is as `printf` writes a pointer.
    fn new(
        kind: Option<ResourceKind>,
        usage: u64,
        (name, user_data): (Option<&str>, u64),
        as_pointer: bool,
    ) -> Self {
        Self {
            kind: match kind {
                Some(ResourceKind::Buffer) => "BUFFER",
                Some(ResourceKind::ImageLinear) => "IMAGE_LINEAR",
                Some(ResourceKind::ImageOptimal) => "IMAGE_OPTIMAL",
                _ => "UNKNOWN",
            },
            usage: Some(usage),
            custom_data: (user_data != 0).then(|| match as_pointer && !cfg!(windows) {
                true => format!("{user_data:#x}"),
                false => format!("{user_data:016X}"),
            }),
            name: name.map(str::to_owned),
            ..Self::default()
        }
    }
}

fn statistics(statistics: &Statistics) -> Value {
    let mut value = json!({
        "BlockCount": statistics.block_count,
        "BlockBytes": statistics.block_bytes,
        "AllocationCount": statistics.allocation_count,
        "AllocationBytes": statistics.allocation_bytes,
        "UnusedRangeCount": statistics.unused_range_count,
    });
    for (key, size) in [
        ("AllocationSizeMin", statistics.allocation_size_min),
        ("AllocationSizeMax", statistics.allocation_size_max),
        ("UnusedRangeSizeMin", statistics.unused_range_size_min),
        ("UnusedRangeSizeMax", statistics.unused_range_size_max),
    ] {
        if size > 0 {
            value[key] = size.into();
        }
    }
    value
}

/// What the bytes of each heap are for. VMA's schema allows keys of ours only under "General".
fn breakdown(heaps: &[Statistics]) -> Object<Value> {
    let of_heap = |(index, heap): (usize, &Statistics)| {
        let bytes = json!({
            "LiveBytes": heap.live_bytes,
            "RetiredBytes": heap.retired_bytes,
            "StagingBytes": heap.staging_bytes,
            "EmptyBytes": heap.empty_bytes,
        });
        (format!("Heap {index}"), bytes)
    };
    Object(heaps.iter().enumerate().map(of_heap).collect())
}

fn arena(arena: &ArenaStatistics) -> Value {
    json!({
        "Name": arena.name,
        "PerFrame": arena.per_frame,
        "BufferCount": arena.buffer_count,
        "BufferBytes": arena.buffer_bytes,
        "SliceCount": arena.slice_count,
        "SliceBytes": arena.slice_bytes,
    })
}

/// The name of each set bit, or its value where it has none.
fn flag_names(bits: u32, name: impl Fn(u32) -> String) -> Vec<String> {
    (0..32).map(|bit| 1 << bit).filter(|flag| bits & flag != 0).map(name).collect()
}

fn heap(
    size: u64,
    flags: MemoryHeapFlags,
    budget: &Budget,
    total: &Statistics,
    types: Object<Value>,
) -> Value {
    json!({
        "Flags": flag_names(flags.as_raw(), |flag| format!("{:?}", MemoryHeapFlags::from_raw(flag))),
        "Size": size,
        "Budget": {"BudgetBytes": budget.budget, "UsageBytes": budget.usage},
        "Stats": statistics(total),
        "MemoryPools": types,
    })
}

fn memory_type(index: usize, flags: MemoryPropertyFlags, total: &Statistics) -> (String, Value) {
    let flags =
        flag_names(flags.as_raw(), |flag| format!("{:?}", MemoryPropertyFlags::from_raw(flag)));
    (format!("Type {index}"), json!({"Flags": flags, "Stats": statistics(total)}))
}

fn block(
    metadata: &Metadata,
    key: u32,
    map_ref_count: Option<u64>,
    describe: impl Fn(Slot) -> Entry,
) -> BlockDump {
    let statistics = Statistics::of_block(metadata, key);
    let entry = |(offset, size, slot): (u64, u64, Option<Slot>)| Entry {
        offset: Some(offset),
        size,
        ..slot.map_or(Entry { kind: "FREE", ..Entry::default() }, &describe)
    };
    BlockDump {
        map_ref_count,
        total_bytes: statistics.block_bytes,
        unused_bytes: statistics.unused_bytes(),
        allocations: statistics.allocation_count,
        unused_ranges: statistics.unused_range_count,
        suballocations: metadata.segments(key).map(entry).collect(),
    }
}

impl PoolDump {
    fn empty(metadata: &Metadata, preferred_block_size: u64) -> Self {
        let flags: &[_] = match metadata.algorithm() {
            Algorithm::Tlsf => &[],
            Algorithm::Linear => &["LINEAR_ALGORITHM"],
            Algorithm::Buddy => &["BUDDY_ALGORITHM"],
        };
        Self {
            name: None,
            flags,
            preferred_block_size,
            blocks: Object(Vec::new()),
            dedicated_allocations: Vec::new(),
        }
    }

    fn of(pool: &Pool, as_pointer: bool) -> Self {
        let describe = |slot| {
            let label = pool.detail(slot).map_or((None, 0), |detail| {
                (detail.labels.name.as_deref(), detail.labels.user_data)
            });
            let kind = pool.owner(slot).map(|bound| bound.shape.kind()).or(pool.node(slot).kind);
            let mut entry = Entry::new(kind, pool.usage(slot), label, as_pointer);
            // VMA's schema allows an allocation no key of ours.
            if pool.is_retired(slot) {
                let mark = |name| format!("{name} (retired)");
                entry.name = Some(entry.name.map_or("(retired)".into(), mark));
            }
            entry
        };
        let mut dump = Self::empty(&pool.metadata, pool.growth.ceiling);
        for (key, memory) in pool.blocks.iter() {
            let holds = [MapReason::Persistent, MapReason::Temporary]
                .map(|reason| u64::from(memory.mapping.holds(reason)))
                .iter()
                .sum();
            match memory.used_by {
                Use::Dedicated(slot) => {
                    dump.dedicated_allocations.push(Entry { size: memory.size, ..describe(slot) })
                }
                Use::Shared(_) => dump
                    .blocks
                    .0
                    .push((key.to_string(), block(&pool.metadata, key, Some(holds), describe))),
            }
        }
        dump
    }
}

impl Dump {
    fn into_text(self) -> String {
        let mut out = serde_json::Serializer::with_formatter(Vec::new(), layout::Layout::default());
        self.serialize(&mut out).expect("every key is a string");
        String::from_utf8(out.into_inner()).expect("JSON is UTF-8")
    }
}

pub(crate) fn of_virtual_block<'a>(
    metadata: &Metadata,
    key: u32,
    detailed: bool,
    label: impl Fn(Slot) -> (Option<&'a str>, u64),
) -> String {
    let total = Statistics::of_block(metadata, key);
    let size = total.block_bytes;
    let budget = Budget { usage: size, budget: size, ..Budget::default() };
    let types = Object(vec![memory_type(0, MemoryPropertyFlags::empty(), &total)]);
    let pools = detailed.then(|| {
        let blocks = Object(vec![(
            "0".into(),
            block(metadata, key, Some(0), |slot| Entry::new(None, 0, label(slot), false)),
        )]);
        Object(vec![("Type 0".into(), PoolDump { blocks, ..PoolDump::empty(metadata, size) })])
    });
    Dump {
        general: json!({"API": "Vulkan", "GPU": "virtual block", "virtual": true, "pyvmaDumpVersion": VERSION}),
        total: statistics(&total),
        memory_info: Object(vec![("Heap 0".into(), heap(size, MemoryHeapFlags::empty(), &budget, &total, types))]),
        default_pools: pools,
        custom_pools: detailed.then(|| Object(Vec::new())),
    }
    .into_text()
}

/// A virtual block in the form of `vmaBuildVirtualBlockStatsString`, whose entries have no kind.
pub(crate) fn of_lone_block<'a>(
    metadata: &Metadata,
    key: u32,
    detailed: bool,
    label: impl Fn(Slot) -> (Option<&'a str>, u64),
) -> String {
    let mut dump = json!({"Stats": statistics(&Statistics::of_block(metadata, key))});
    if detailed {
        let entry =
            |slot| Entry { kind: "", usage: None, ..Entry::new(None, 0, label(slot), true) };
        dump["Details"] = json!(block(metadata, key, None, entry));
    }
    format!("{dump:#}")
}

impl Allocator {
    /// The state in the JSON format of VMA 3. `detailed` adds every block and allocation.
    pub fn dump(&self, detailed: bool) -> String {
        let (device, version) = (self.device().properties(), self.device().api_version());
        let (mut sums, mut defaults, mut customs) =
            (Vec::new(), Vec::new(), Vec::<(String, Vec<_>)>::new());
        let (mut staging_pools, as_pointer) =
            (0, self.0.options.conventions.dumps_user_data_as_pointer);
        // Each pool's figures and map are taken under one lock, so the totals match the map.
        for pool in self.0.pools.each() {
            sums.push((pool.memory_type(), pool.statistics()));
            let key = format!("Type {}", pool.memory_type());
            if detailed && pool.is_custom() {
                let number = pool.id.index as usize - device.memory_types.len() - staging_pools;
                let name = pool
                    .options
                    .name
                    .as_ref()
                    .map_or(number.to_string(), |name| format!("{number} - {name}"));
                let dump = PoolDump { name: Some(name), ..PoolDump::of(&pool, as_pointer) };
                match customs.iter_mut().find(|(listed, _)| *listed == key) {
                    Some((_, pools)) => pools.push(dump),
                    None => customs.push((key, vec![dump])),
                }
            } else if detailed && pool.is_default() {
                defaults.push((key, PoolDump::of(&pool, as_pointer)));
            } else if detailed {
                // Staging memory is listed as empty blocks of its type's default pool.
                staging_pools += 1;
                if let Some((_, own)) = defaults.iter_mut().find(|(listed, _)| *listed == key) {
                    let keys = own.blocks.0.iter().filter_map(|(key, _)| key.parse::<u64>().ok());
                    let keys = (keys.max().map_or(0, |last| last + 1)..).map(|key| key.to_string());
                    let blocks = PoolDump::of(&pool, as_pointer)
                        .blocks
                        .0
                        .into_iter()
                        .map(|(_, block)| block);
                    own.blocks.0.extend(keys.zip(blocks));
                }
            }
        }
        let sums = AllocatorStatistics::collect(device, sums.into_iter());
        let heaps = self.0.heaps.budgets().into_iter().enumerate().map(|(index, budget)| {
            let types = device
                .memory_types
                .iter()
                .enumerate()
                .filter(|(_, entry)| entry.heap_index as usize == index);
            let types = types.map(|(index, entry)| {
                memory_type(index, entry.property_flags, &sums.memory_types[index])
            });
            let (size, flags) = (self.0.heaps.size(index), device.heaps[index].flags);
            (
                format!("Heap {index}"),
                heap(size, flags, &budget, &sums.heaps[index], Object(types.collect())),
            )
        });
        let (minor, patch) = (vk::api_version_minor(version), vk::api_version_patch(version));
        Dump {
            general: json!({
                "API": "Vulkan",
                "apiVersion": format!("1.{minor}.{patch}"),
                "GPU": device.name,
                "deviceType": device.device_type.as_raw(),
                "maxMemoryAllocationCount": device.limits.max_memory_allocation_count,
                "bufferImageGranularity": device.limits.buffer_image_granularity,
                "nonCoherentAtomSize": device.limits.non_coherent_atom_size,
                "memoryHeapCount": device.heaps.len(),
                "memoryTypeCount": device.memory_types.len(),
                "pyvmaDumpVersion": VERSION,
                "pyvmaBreakdown": breakdown(&sums.heaps),
                "pyvmaArenas": Vec::from_iter(self.0.arenas.statistics().iter().map(arena)),
            }),
            total: statistics(&sums.total),
            memory_info: Object(heaps.collect()),
            default_pools: detailed.then_some(Object(defaults)),
            custom_pools: detailed.then_some(Object(customs)),
        }
        .into_text()
    }
}
