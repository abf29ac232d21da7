//! The description of a simulated GPU, its JSON form and its validation.

mod drivers;
mod presets;
mod tiles;

use ash::vk;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Error;
pub use tiles::Tile;

const FORMAT_VERSION: u32 = 1;
const MOST_FAMILIES: usize = 16;
const API_VERSIONS: [&str; 5] = ["1.0", "1.1", "1.2", "1.3", "1.4"];
/// In the order of `VkPhysicalDeviceType`.
const DEVICE_TYPES: [&str; 5] = ["other", "integrated", "discrete", "virtual", "cpu"];

/// The heaps, memory types, limits and extensions of a simulated GPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default = "Profile::blank", deny_unknown_fields)]
#[non_exhaustive]
pub struct Profile {
    /// The version of the JSON format: 1.
    pub format_version: u32,
    /// The device's name.
    pub name: String,
    /// Where the numbers came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// `discrete`, `integrated`, `virtual`, `cpu` or `other`.
    pub device_type: String,
    /// The Vulkan version, `1.0` to `1.4`.
    pub api_version: String,
    /// Instance and device extensions. All count as enabled, with their features.
    pub extensions: Vec<String>,
    /// 1 to 16 heaps.
    pub heaps: Vec<Heap>,
    /// 1 to 32 memory types.
    pub types: Vec<MemoryType>,
    /// `bufferImageGranularity`.
    pub buffer_image_granularity: u64,
    /// `nonCoherentAtomSize`.
    pub non_coherent_atom_size: u64,
    /// `maxMemoryAllocationCount`; unlimited when 0.
    pub max_memory_allocation_count: u32,
    /// `maxMemoryAllocationSize`; unlimited when absent or 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_memory_allocation_size: Option<u64>,
    /// Every buffer's alignment; when absent, 256 for uniform, storage and texel buffers, else 16.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffer_alignment: Option<u64>,
    /// The alignment of every image that has no tile; 256 when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_alignment: Option<u64>,
    /// How optimal images are padded and aligned; they are packed tightly if none serves them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_tiles: Vec<Tile>,
    /// Tiles that depth and stencil images take before those.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub depth_tiles: Vec<Tile>,
    /// Narrows the memory types that buffers accept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub buffer_memory_type_bits: Option<u32>,
    /// Narrows the memory types that images accept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_memory_type_bits: Option<u32>,
    /// Resources of at least this many bytes prefer dedicated memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefers_dedicated_from: Option<u64>,
    /// Resources of at least this many bytes require dedicated memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requires_dedicated_from: Option<u64>,
    /// 1 to 16 queue families; when absent, one for everything and one for transfers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_families: Option<Vec<QueueFamily>>,
    /// The family of the device's queue.
    #[serde(skip_serializing_if = "is_zero")]
    pub queue_family: u32,
}

fn is_zero(value: &u32) -> bool {
    *value == 0
}

/// One queue family of a [`Profile`]. It has one queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with flags")]
#[non_exhaustive]
pub struct QueueFamily {
    /// `VkQueueFlags`.
    pub flags: u32,
    /// `minImageTransferGranularity`; all zeros allow only whole mip levels.
    #[serde(default = "any_texel")]
    pub min_image_transfer_granularity: [u32; 3],
}

fn any_texel() -> [u32; 3] {
    [1; 3]
}

impl QueueFamily {
    /// A family that can copy any region of an image.
    pub fn new(flags: vk::QueueFlags) -> Self {
        Self { flags: flags.as_raw(), min_image_transfer_granularity: any_texel() }
    }

    pub(crate) fn has_any(&self, flags: vk::QueueFlags) -> bool {
        self.flags & flags.as_raw() != 0
    }
}

/// One memory heap of a [`Profile`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with size and flags")]
#[non_exhaustive]
pub struct Heap {
    /// The size in bytes.
    pub size: u64,
    /// `VkMemoryHeapFlags`.
    #[serde(default)]
    pub flags: u32,
    /// The budget to report, however absurd; the heap's size when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget: Option<u64>,
    /// The usage to report; the bytes really allocated when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<u64>,
}

/// One memory type of a [`Profile`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with heap and flags")]
#[non_exhaustive]
pub struct MemoryType {
    /// The index of its heap.
    pub heap: u32,
    /// `VkMemoryPropertyFlags`.
    pub flags: u32,
}

impl MemoryType {
    pub(crate) fn has(&self, flags: vk::MemoryPropertyFlags) -> bool {
        vk::MemoryPropertyFlags::from_raw(self.flags).contains(flags)
    }
}

impl Profile {
    /// Every default, and no memory.
    pub(crate) fn blank() -> Self {
        Self {
            format_version: FORMAT_VERSION,
            name: "Simulated GPU".into(),
            source: None,
            device_type: "other".into(),
            api_version: "1.3".into(),
            extensions: Vec::new(),
            heaps: Vec::new(),
            types: Vec::new(),
            buffer_image_granularity: 1,
            non_coherent_atom_size: 64,
            max_memory_allocation_count: 4096,
            max_memory_allocation_size: None,
            buffer_alignment: None,
            image_alignment: None,
            image_tiles: Vec::new(),
            depth_tiles: Vec::new(),
            buffer_memory_type_bits: None,
            image_memory_type_bits: None,
            prefers_dedicated_from: None,
            requires_dedicated_from: None,
            queue_families: None,
            queue_family: 0,
        }
    }

    /// Reads and validates a profile. Only `heaps` and `types` are required; `null` means absent.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        let value = serde_json::from_str(text).map_err(|error| invalid("not JSON", error))?;
        let Value::Object(mut keys) = value else {
            return Err(invalid("top level", "must be one JSON object"));
        };
        keys.retain(|_, value| !value.is_null());
        // A newer format may have keys that are unknown here, so its version is judged first.
        if let Some(version) = keys.get("format_version").and_then(Value::as_u64) {
            check_format_version(version)?;
        }
        let profile: Self = serde_path_to_error::deserialize(Value::Object(keys))
            .map_err(|error| invalid(error.path(), error.inner()))?;
        profile.validate()?;
        Ok(profile)
    }

    /// The JSON text that [`Profile::from_json`] reads.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a profile holds only strings and integers")
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        check_format_version(self.format_version.into())?;
        self.vulkan_version()?;
        self.vulkan_device_type()?;
        if self.name.contains('\0') {
            return Err(invalid("name", "must not contain a NUL character"));
        }
        for (index, name) in self.extensions.iter().enumerate() {
            let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
            if !plain || !name.starts_with("VK_") || name.len() >= vk::MAX_EXTENSION_NAME_SIZE {
                let problem = format!("{name:?} is not a name like VK_EXT_memory_budget");
                return Err(invalid(format!("extensions[{index}]"), problem));
            }
        }
        self.validate_memory()?;
        self.validate_queues()?;
        self.validate_tiles()?;
        self.validate_limits()
    }

    fn validate_memory(&self) -> Result<(), Error> {
        let heaps = self.heaps.len();
        for (key, count, most) in [
            ("heaps", heaps, vk::MAX_MEMORY_HEAPS),
            ("types", self.types.len(), vk::MAX_MEMORY_TYPES),
        ] {
            if !(1..=most).contains(&count) {
                return Err(invalid(key, format!("needs 1 to {most} entries, not {count}")));
            }
        }
        if let Some(index) = self.types.iter().position(|t| t.heap as usize >= heaps) {
            let problem =
                format!("is {}, but the last heap is {}", self.types[index].heap, heaps - 1);
            return Err(invalid(format!("types[{index}].heap"), problem));
        }
        for (key, bits) in [
            ("buffer_memory_type_bits", self.buffer_memory_type_bits),
            ("image_memory_type_bits", self.image_memory_type_bits),
        ] {
            if bits.is_some_and(|bits| bits & self.type_bits(|_| true) == 0) {
                return Err(invalid(key, "selects none of the memory types"));
            }
        }
        Ok(())
    }

    fn validate_queues(&self) -> Result<(), Error> {
        let (count, chosen) = (self.families().len(), self.queue_family);
        if !(1..=MOST_FAMILIES).contains(&count) {
            return Err(invalid(
                "queue_families",
                format!("needs 1 to {MOST_FAMILIES} entries, not {count}"),
            ));
        }
        if chosen as usize >= count {
            return Err(invalid(
                "queue_family",
                format!("is {chosen}, but the last family is {}", count - 1),
            ));
        }
        Ok(())
    }

    fn validate_limits(&self) -> Result<(), Error> {
        for (key, value) in [
            ("buffer_image_granularity", Some(self.buffer_image_granularity.max(1))),
            ("non_coherent_atom_size", Some(self.non_coherent_atom_size.max(1))),
            ("buffer_alignment", self.buffer_alignment),
            ("image_alignment", self.image_alignment),
        ] {
            if let Some(value) = value.filter(|value| !value.is_power_of_two()) {
                return Err(invalid(key, format!("must be a power of two, not {value}")));
            }
        }
        // Vulkan allows 256; a flush of far larger atoms would copy without end.
        if self.non_coherent_atom_size > 1 << 20 {
            return Err(invalid("non_coherent_atom_size", "must be at most 1048576"));
        }
        Ok(())
    }

    pub(crate) fn vulkan_version(&self) -> Result<u32, Error> {
        let minor = choice("api_version", &self.api_version, &API_VERSIONS)?;
        Ok(vk::make_api_version(0, 1, minor as u32, 0))
    }

    pub(crate) fn vulkan_device_type(&self) -> Result<vk::PhysicalDeviceType, Error> {
        let index = choice("device_type", &self.device_type, &DEVICE_TYPES)?;
        Ok(vk::PhysicalDeviceType::from_raw(index as i32))
    }

    /// The mask of the memory types that pass a test.
    pub(crate) fn type_bits(&self, test: impl Fn(&MemoryType) -> bool) -> u32 {
        let passing = self.types.iter().enumerate().filter(|(_, t)| test(t));
        passing.map(|(index, _)| 1 << index).sum()
    }

    pub(crate) fn has_protected_memory(&self) -> bool {
        self.type_bits(|t| t.has(vk::MemoryPropertyFlags::PROTECTED)) != 0
    }

    pub(crate) fn families(&self) -> Vec<QueueFamily> {
        use vk::QueueFlags as Can;
        self.queue_families.clone().unwrap_or_else(|| {
            let protected = if self.has_protected_memory() { Can::PROTECTED } else { Can::empty() };
            let general = Can::GRAPHICS | Can::COMPUTE | Can::TRANSFER | protected;
            [general, Can::TRANSFER].map(QueueFamily::new).into()
        })
    }

    pub(crate) fn max_allocation_size(&self) -> u64 {
        self.max_memory_allocation_size.filter(|&size| size != 0).unwrap_or(u64::MAX)
    }

    /// Vulkan guarantees at least 1 GiB.
    pub(crate) fn max_buffer_size(&self) -> u64 {
        self.max_allocation_size().max(1 << 30)
    }
}

fn check_format_version(version: u64) -> Result<(), Error> {
    let problem = match version.cmp(&FORMAT_VERSION.into()) {
        std::cmp::Ordering::Equal => return Ok(()),
        std::cmp::Ordering::Less => format!("must be {FORMAT_VERSION}, not {version}"),
        std::cmp::Ordering::Greater => {
            format!(
                "{version} is newer than {FORMAT_VERSION}, which this release reads; upgrade it"
            )
        }
    };
    Err(invalid("format_version", problem))
}

fn choice(key: &str, value: &str, choices: &[&str]) -> Result<usize, Error> {
    let index = choices.iter().position(|choice| *choice == value);
    index.ok_or_else(|| invalid(key, format!("{value:?} is not one of {}", choices.join(", "))))
}

/// Keys come from the user, so control characters are escaped to keep the message on one line.
fn invalid(key: impl std::fmt::Display, problem: impl std::fmt::Display) -> Error {
    let mut line = String::new();
    for character in format!("{key}: {problem}").chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    Error::Profile(line)
}
