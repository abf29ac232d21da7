//! Built-in GPUs whose memory and requirements follow Mesa 26.2's drivers, as run over drm-shim.
//!
//! tests/limits/test_driver_presets.py compares them with figures from those drivers. Heaps in
//! the host's memory are rounded, since they depend on the machine.

use serde_json::{Value, json};

use crate::Profile;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const EVERYWHERE: [&str; 4] = [
    "VK_KHR_buffer_device_address",
    "VK_KHR_external_memory_fd",
    "VK_KHR_maintenance4",
    "VK_KHR_maintenance5",
];
const BUDGET: &str = "VK_EXT_memory_budget";

impl Profile {
    /// Further names that [`Profile::preset`] accepts: GPUs as Mesa's drivers present them.
    pub const DRIVER_PRESETS: &'static [&'static str] =
        &["radv-navi21", "radv-renoir", "nvk", "turnip", "honeykrisp"];
}

pub(super) fn preset(name: &str) -> Option<Profile> {
    let keys = match name {
        "radv-navi21" => {
            let mut keys = radv(0, 1, 2);
            keys["device_type"] = json!("discrete");
            keys["heaps"] = heaps(&[(16 * GIB - 256 * MIB, 1), (16 * GIB, 0), (256 * MIB, 1)]);
            keys["depth_tiles"] = tiles(&[[0, 65536, 65536, 0], [16, 65536, 65536, 65544]]);
            keys
        }
        "radv-renoir" => {
            let mut keys = radv(1, 0, 1);
            keys["device_type"] = json!("integrated");
            keys["heaps"] = heaps(&[(1387 * MIB, 0), (2773 * MIB, 1)]);
            keys["depth_tiles"] = tiles(&[
                [16, 32768, 32768, 32776],
                [65, 262144, 262144, 262152],
                [257, 65536, 262144, 262152],
            ]);
            keys
        }
        "nvk" => json!({
            "device_type": "discrete",
            "extensions": [BUDGET],
            "heaps": heaps(&[(3 * GIB, 1), (16 * GIB, 0)]),
            "types": types(&[(0, 1), (0, 7), (1, 14)]),
            "buffer_image_granularity": 1024,
            "max_memory_allocation_size": 2 * GIB,
            "buffer_alignment": 64,
            "image_tiles": tiles(&[[0, 4096, 4096, 0], [65, 2048, 8192, 0]]),
            "depth_tiles": tiles(&[[0, 4096, 4096, 9760], [65, 2048, 8192, 9760]]),
        }),
        "turnip" => json!({
            "device_type": "integrated",
            "extensions": [BUDGET],
            "heaps": heaps(&[(16 * GIB, 1)]),
            "types": types(&[(0, 7), (0, 15), (0, 11), (0, 17)]),
            "buffer_image_granularity": 64,
            "max_memory_allocation_count": u32::MAX,
            "max_memory_allocation_size": u32::MAX,
            "buffer_alignment": 64,
            "image_tiles": tiles(&[[0, 4096, 64, 0], [16, 4096, 4096, 4096], [64, 4096, 4096, 8192]]),
            "depth_tiles": tiles(&[[0, 4096, 4096, 12288], [16, 4096, 4096, 16384]]),
        }),
        "honeykrisp" => json!({
            "device_type": "integrated",
            "heaps": heaps(&[(12 * GIB, 1)]),
            "types": types(&[(0, 15), (0, 7)]),
            "buffer_image_granularity": 1024,
            "max_memory_allocation_size": 128 * GIB,
            "buffer_alignment": 64,
            "image_tiles": tiles(&[[0, 16384, 128, 0], [16, 256, 128, 128], [65, 16384, 128, 512]]),
        }),
        _ => return None,
    };
    let mut profile: Profile = serde_json::from_value(keys).expect("these keys are a profile's");
    profile.name = format!("Simulated {name}");
    profile.extensions.extend(EVERYWHERE.map(String::from));
    Some(profile)
}

/// Takes the heaps of video memory, of the host's, and of the video memory that the host can map.
fn radv(video: u32, host: u32, bar: u32) -> Value {
    let plain = [(video, 1), (video, 1), (host, 6), (bar, 7), (bar, 7), (host, 14), (host, 14)];
    let device_coherent = [(video, 193), (host, 198), (bar, 199), (host, 206)];
    // The second of each pair of equal types is for descriptor buffers.
    let accepted = 0b111_1010_1101;
    json!({
        "extensions": [
            BUDGET,
            "VK_AMD_device_coherent_memory",
            "VK_EXT_external_memory_host",
            "VK_EXT_memory_priority",
        ],
        "types": types(&[&plain[..], &device_coherent].concat()),
        "max_memory_allocation_count": u32::MAX,
        "max_memory_allocation_size": u32::MAX - 3,
        "buffer_alignment": 16,
        "buffer_memory_type_bits": accepted,
        "image_memory_type_bits": accepted,
        "image_tiles": tiles(&[[0, 4096, 4096, 0], [65, 65536, 65536, 0]]),
    })
}

fn heaps(table: &[(u64, u32)]) -> Value {
    table.iter().map(|(size, flags)| json!({ "size": size, "flags": flags })).collect()
}

fn types(table: &[(u32, u32)]) -> Value {
    table.iter().map(|(heap, flags)| json!({ "heap": heap, "flags": flags })).collect()
}

fn tiles(table: &[[u32; 4]]) -> Value {
    let tile = |[from, size, alignment, extra]: &[u32; 4]| json!({ "from_extent": from, "size": size, "alignment": alignment, "extra": extra });
    table.iter().map(tile).collect()
}
