//! Four built-in GPUs. Each is typical of its class and describes no real product.

use ash::vk::{self, MemoryPropertyFlags as Flags};

use crate::{Error, Heap, MemoryType, Profile};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const EVERYWHERE: &[&str] = &["VK_EXT_memory_budget", "VK_KHR_buffer_device_address"];
const DESKTOP: &[&str] = &["VK_EXT_memory_priority", "VK_KHR_maintenance4", "VK_KHR_maintenance5"];
const EXTERNAL: &[&str] = &["VK_KHR_external_memory_fd", "VK_EXT_external_memory_host"];

impl Profile {
    /// The names that [`Profile::preset`] accepts, beside [`Profile::DRIVER_PRESETS`].
    pub const PRESETS: [&'static str; 4] =
        ["discrete", "discrete-small-bar", "integrated", "mobile"];

    /// A built-in profile. Underscores may stand for hyphens.
    pub fn preset(name: &str) -> Result<Self, Error> {
        let local = Flags::DEVICE_LOCAL;
        let coherent = Flags::HOST_VISIBLE | Flags::HOST_COHERENT;
        let cached = Flags::HOST_VISIBLE | Flags::HOST_CACHED;
        let discrete = |name: &str, heaps, bar_heap| Self {
            name: name.into(),
            device_type: "discrete".into(),
            extensions: names(&[EVERYWHERE, DESKTOP, EXTERNAL]),
            heaps,
            types: types(&[
                (0, local),
                (1, coherent),
                (1, coherent | cached),
                (bar_heap, local | coherent),
            ]),
            buffer_image_granularity: 1024,
            max_memory_allocation_size: Some(4 * GIB),
            ..Self::blank()
        };
        Ok(match name.replace('_', "-").as_str() {
            "discrete" => {
                discrete("Simulated discrete GPU", vec![device_heap(8 * GIB), heap(16 * GIB)], 0)
            }
            "discrete-small-bar" => discrete(
                "Simulated discrete GPU with a small BAR",
                vec![device_heap(8 * GIB), heap(16 * GIB), device_heap(256 * MIB)],
                2,
            ),
            "integrated" => Self {
                name: "Simulated integrated GPU".into(),
                device_type: "integrated".into(),
                extensions: names(&[EVERYWHERE, DESKTOP]),
                heaps: vec![device_heap(8 * GIB)],
                types: types(&[(0, local), (0, local | coherent), (0, local | coherent | cached)]),
                max_memory_allocation_size: Some(4 * GIB),
                ..Self::blank()
            },
            "mobile" => Self {
                name: "Simulated mobile GPU".into(),
                device_type: "integrated".into(),
                api_version: "1.1".into(),
                extensions: names(&[EVERYWHERE]),
                heaps: vec![device_heap(4 * GIB)],
                types: types(&[
                    (0, local),
                    (0, local | coherent),
                    (0, local | cached),
                    (0, local | Flags::LAZILY_ALLOCATED),
                ]),
                max_memory_allocation_size: Some(GIB),
                ..Self::blank()
            },
            other => super::drivers::preset(other).ok_or_else(|| {
                let known = [&Self::PRESETS, Self::DRIVER_PRESETS].concat().join(", ");
                Error::Profile(format!("no preset is named {name:?}; choose from {known}"))
            })?,
        })
    }
}

fn names(groups: &[&[&str]]) -> Vec<String> {
    groups.concat().into_iter().map(String::from).collect()
}

fn heap(size: u64) -> Heap {
    Heap { size, flags: 0, budget: None, usage: None }
}

fn device_heap(size: u64) -> Heap {
    Heap { flags: vk::MemoryHeapFlags::DEVICE_LOCAL.as_raw(), ..heap(size) }
}

fn types(table: &[(u32, Flags)]) -> Vec<MemoryType> {
    table.iter().map(|&(heap, flags)| MemoryType { heap, flags: flags.as_raw() }).collect()
}
