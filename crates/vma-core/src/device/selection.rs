//! Which features and extensions a device of our own gets: those asked for, what they need, and
//! what the allocator can use.

use ash::vk;

use super::feature_chain::{FeatureChain, FeatureLink};
use super::registry::{self, Bits, Structure, nearest, places_of};
use crate::error::{Error, Result, invalid, state};

pub(super) const PORTABILITY_SUBSET: &str = "VK_KHR_portability_subset";
const HOST_IMAGE_COPY: &str = "VK_EXT_host_image_copy";
/// An older validation layer may not know that extension, and then takes its use for an error.
const LAYER_FOR_HOST_IMAGE_COPY: u32 = vk::make_api_version(0, 1, 3, 268);

/// Extensions that the allocator uses where it can, and the minor version that each needs.
const USEFUL_EXTENSIONS: [(&str, u32); 8] = [
    (PORTABILITY_SUBSET, 0),
    ("VK_KHR_get_memory_requirements2", 0),
    ("VK_KHR_dedicated_allocation", 0),
    ("VK_KHR_bind_memory2", 0),
    ("VK_EXT_memory_budget", 1),
    ("VK_KHR_external_memory_fd", 1),
    ("VK_KHR_external_memory_win32", 1),
    ("VK_EXT_external_memory_host", 1),
];

/// The same, for those that stand for a feature. They are named even where they are core.
const USEFUL_FEATURES: [(&str, u32, &str); 7] = [
    ("VK_KHR_buffer_device_address", 1, "bufferDeviceAddress"),
    ("VK_KHR_timeline_semaphore", 1, "timelineSemaphore"),
    ("VK_EXT_memory_priority", 1, "memoryPriority"),
    ("VK_KHR_maintenance4", 1, "maintenance4"),
    ("VK_KHR_maintenance5", 3, "maintenance5"),
    ("VK_AMD_device_coherent_memory", 1, "deviceCoherentMemory"),
    (HOST_IMAGE_COPY, 1, "hostImageCopy"),
];

/// Features that valid usage wants on with an extension or another feature. The registry lacks these.
const IMPLIED: [(&str, &str); 17] = [
    ("VK_KHR_shader_draw_parameters", "shaderDrawParameters"),
    ("VK_KHR_draw_indirect_count", "drawIndirectCount"),
    ("VK_KHR_sampler_mirror_clamp_to_edge", "samplerMirrorClampToEdge"),
    ("VK_EXT_descriptor_indexing", "descriptorIndexing"),
    ("VK_EXT_sampler_filter_minmax", "samplerFilterMinmax"),
    ("VK_EXT_shader_viewport_index_layer", "shaderOutputViewportIndex"),
    ("VK_EXT_shader_viewport_index_layer", "shaderOutputLayer"),
    ("variablePointers", "variablePointersStorageBuffer"),
    ("multiviewGeometryShader", "multiview"),
    ("multiviewTessellationShader", "multiview"),
    ("multiviewMeshShader", "multiview"),
    ("primitiveFragmentShadingRateMeshShader", "primitiveFragmentShadingRate"),
    ("robustBufferAccess2", "robustBufferAccess"),
    ("sparseImageInt64Atomics", "shaderImageInt64Atomics"),
    ("sparseImageFloat32Atomics", "shaderImageFloat32Atomics"),
    ("sparseImageFloat32AtomicAdd", "shaderImageFloat32AtomicAdd"),
    ("sparseImageFloat32AtomicMinMax", "shaderImageFloat32AtomicMinMax"),
];

/// What is enabled on a device of our own. An emulation that shows fewer extensions keeps this.
#[derive(Clone, Default)]
pub(super) struct Enabled {
    pub features: Vec<&'static str>,
    pub extensions: Vec<String>,
    /// What all that allows, beyond what every such device does.
    pub bits: Bits,
}

fn is_core(extension: &str, minor: u32) -> bool {
    registry::extension(extension).and_then(|it| it.core_since).is_some_and(|since| since <= minor)
}

/// Every extension that these features and extensions may come to need. Some are the instance's,
/// which is made before the device is known.
pub(super) fn possible_needs<'a>(
    features: &[&str],
    extensions: &[&'a str],
    minor: u32,
) -> Vec<&'a str> {
    let places = features.iter().flat_map(|feature| places_of(feature));
    let mut open = Vec::from_iter(places.flat_map(|(structure, _)| structure.extensions).copied());
    let mut found: Vec<&str> = Vec::new();
    open.extend(extensions);
    while let Some(name) = open.pop() {
        if !found.contains(&name) && (extensions.contains(&name) || !is_core(name, minor)) {
            found.push(name);
            let ways = registry::extension(name).into_iter().flat_map(|it| it.needs);
            open.extend(ways.flat_map(|way| way.1));
        }
    }
    found
}

/// A physical device, and what it offers.
pub(super) struct Offer<'a> {
    pub instance: &'a ash::Instance,
    pub instance_extensions: &'a [String],
    pub device: vk::PhysicalDevice,
    pub name: &'a str,
    pub minor: u32,
    pub extensions: &'a [String],
    /// That of the validation layer, if it is on.
    pub layer_version: Option<u32>,
}

/// A feature that a device supports, and the extensions that it takes.
struct Supported {
    structure: &'static Structure,
    index: usize,
    extensions: Vec<&'static str>,
}

impl Offer<'_> {
    pub fn lists(&self, extension: &str) -> bool {
        self.extensions.iter().any(|name| name == extension)
    }

    /// Whether an extension's functions are there with nothing more enabled.
    fn includes(&self, extension: &str) -> bool {
        is_core(extension, self.minor) || self.instance_extensions.iter().any(|it| it == extension)
    }

    /// An extension with all that it needs, if the device has them.
    fn with_needs<'a>(&self, extension: &'a str) -> Option<Vec<&'a str>> {
        if !self.lists(extension) {
            return self.includes(extension).then(Vec::new);
        }
        let meet = |&(minor, others): &(u32, &[&'static str])| {
            let others = others.iter().filter(|other| !self.includes(other));
            let each = others.map(|other| self.with_needs(other));
            (minor <= self.minor).then(|| each.collect::<Option<Vec<_>>>())?
        };
        let needs = match registry::extension(extension) {
            Some(known) => known.needs.iter().find_map(meet)?,
            None => Vec::new(),
        };
        Some(needs.into_iter().flatten().chain([extension]).collect())
    }

    fn supports(&self, (structure, index): (&'static Structure, usize)) -> Option<Supported> {
        let extensions = match structure.core_since {
            Some(since) if since <= self.minor => Vec::new(),
            _ if self.minor == 0 => return None,
            _ => {
                let mut listed = structure.extensions.iter().filter(|name| self.lists(name));
                listed.find_map(|name| self.with_needs(name))?
            }
        };
        // SAFETY: the device is the instance's, and has the structure. Only the base is in Vulkan 1.0.
        let link = unsafe { FeatureLink::query(self.instance, self.device, structure) };
        (link.values[index] != vk::FALSE).then_some(Supported { structure, index, extensions })
    }

    /// Where vendors have features of one name, that of an extension in `named` comes first.
    fn find(&self, feature: &str, named: &[&str]) -> Option<Supported> {
        let mut places = Vec::from_iter(places_of(feature));
        let is_core = |it: &Structure| it.core_since.is_some_and(|since| since <= self.minor);
        let is_named = |it: &Structure| it.extensions.iter().any(|name| named.contains(name));
        places.sort_by_key(|(structure, _)| !is_core(structure) && !is_named(structure));
        places.into_iter().find_map(|place| self.supports(place))
    }

    fn refuse<'a>(
        &self,
        what: &str,
        name: &str,
        mut known: impl Iterator<Item = &'a str> + Clone,
        offered: impl Iterator<Item = &'a str>,
    ) -> Error {
        let (device, likeliest) = (self.name, nearest(name, known.clone()).unwrap_or_default());
        if !known.any(|known| known == name) {
            return invalid!("Vulkan has no {what} {name:?}; the nearest is {likeliest:?}");
        }
        let hint = nearest(name, offered).map(|it| format!("; the nearest that it has is {it:?}"));
        state!("{device} does not support the {what} {name:?}{}", hint.unwrap_or_default())
    }

    /// Fails for the first of these that the device lacks.
    pub fn select(&self, features: &[&str], extensions: &[&str]) -> Result<Selection> {
        let mut selection = Selection::default();
        for &name in extensions {
            let needs = self.with_needs(name).ok_or_else(|| {
                let offered = self.extensions.iter().map(String::as_str).filter(|&it| it != name);
                let known = Vec::from_iter(registry::extension_names());
                self.refuse("extension", name, known.into_iter(), offered)
            })?;
            needs.into_iter().for_each(|name| selection.add_extension(name));
        }
        for &name in features {
            selection.add_feature(self.find(name, extensions).ok_or_else(|| {
                let known = Vec::from_iter(registry::feature_names());
                let offered = known.iter().copied().filter(|it| self.find(it, &[]).is_some());
                self.refuse("feature", name, known.iter().copied(), offered)
            })?);
        }
        for (cause, feature) in IMPLIED {
            let Enabled { features, extensions, .. } = &selection.enabled;
            if features.contains(&cause) || extensions.iter().any(|name| name == cause) {
                self.find(feature, &[]).into_iter().for_each(|it| selection.add_feature(it));
            }
        }
        selection.unlock();
        self.add_useful(&mut selection);
        Ok(selection)
    }

    fn add_useful(&self, selection: &mut Selection) {
        for (name, since) in USEFUL_EXTENSIONS {
            if self.minor >= since && self.lists(name) {
                selection.add_extension(name);
            }
        }
        // Valid usage forbids both forms of this at once.
        let has_older_address = selection.has_extension("VK_EXT_buffer_device_address");
        let avoids_host_copy = self.layer_version.is_some_and(|it| it < LAYER_FOR_HOST_IMAGE_COPY)
            && !selection.has_extension(HOST_IMAGE_COPY);
        for (name, since, feature) in USEFUL_FEATURES {
            if self.minor >= since
                && (self.lists(name) || is_core(name, self.minor))
                && !(has_older_address && feature == "bufferDeviceAddress")
                && !(avoids_host_copy && name == HOST_IMAGE_COPY)
                && let Some(supported) = self.find(feature, &[name])
            {
                selection.add_feature(supported);
                selection.add_extension(name);
            }
        }
        // With a portability subset, parts of Vulkan 1.0 are off until asked for. Ask for all.
        let subset = registry::structure_of(PORTABILITY_SUBSET).into_iter();
        let subset = subset.flat_map(|it| (0..it.features.len()).map(move |index| (it, index)));
        for place in subset.chain(places_of("sparseBinding")) {
            self.supports(place).into_iter().for_each(|it| selection.add_feature(it));
        }
    }
}

#[derive(Default)]
pub(super) struct Selection {
    pub enabled: Enabled,
    pub chain: FeatureChain,
}

impl Selection {
    pub fn has_extension(&self, name: &str) -> bool {
        self.enabled.extensions.iter().any(|other| other == name)
    }

    fn add_extension(&mut self, name: &str) {
        if !self.has_extension(name) {
            self.enabled.extensions.push(name.into());
        }
    }

    fn add_feature(&mut self, Supported { structure, index, extensions }: Supported) {
        extensions.into_iter().for_each(|name| self.add_extension(name));
        self.chain.enable(structure.kind, index);
        if !self.enabled.features.contains(&structure.features[index]) {
            self.enabled.features.push(structure.features[index]);
        }
    }

    /// Allows the usages and flags of what has been selected so far.
    fn unlock(&mut self) {
        use vk::{BufferCreateFlags as Buffer, ImageCreateFlags as Image, ImageUsageFlags};
        let Enabled { features, extensions, bits } = &mut self.enabled;
        extensions.iter().filter_map(|it| registry::extension(it)).for_each(|it| *bits |= it.bits);
        // What is core has no extension to say so.
        for &feature in &*features {
            match feature {
                "protectedMemory" => {
                    bits.buffer_flags |= u64::from(Buffer::PROTECTED.as_raw());
                    bits.image_flags |= u64::from(Image::PROTECTED.as_raw());
                }
                "bufferDeviceAddressCaptureReplay" => {
                    bits.buffer_flags |= u64::from(Buffer::DEVICE_ADDRESS_CAPTURE_REPLAY.as_raw())
                }
                "hostImageCopy" => {
                    bits.image_usage |= u64::from(ImageUsageFlags::HOST_TRANSFER_EXT.as_raw())
                }
                _ => {}
            }
        }
    }
}
