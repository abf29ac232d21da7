//! Creates an instance, a device and a queue of our own, for programs that have none.

use std::ffi::{CStr, CString};
use std::path::Path;
use std::sync::Arc;

use ash::ext;
use ash::vk::{self, DebugUtilsMessageTypeFlagsEXT as Kind};

use super::loader::{load_loader, load_loader_at, no_driver};
use super::portability::Gaps;
use super::properties::name_of;
use super::selection::{Enabled, Offer, PORTABILITY_SUBSET, Selection, possible_needs};
use super::validation::{ValidationLog, record_message};
use super::{Device, DeviceHandles};
use crate::error::{Called, Error, Result, invalid};
use crate::setters::setters;

const VALIDATION_LAYER: &CStr = c"VK_LAYER_KHRONOS_validation";

/// Which device [`Device::open`] takes, and how.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions<'a> {
    /// Part of the device's name, in any case. By default a discrete GPU comes first, then an
    /// integrated one, then any other.
    pub name: Option<&'a str>,
    /// Enables the Khronos validation layer, with its synchronisation checks.
    pub validation: bool,
    /// Device features to enable, by Vulkan's names, such as `shaderFloat16`. Each brings the
    /// extensions that it needs.
    pub features: &'a [&'a str],
    /// Device and instance extensions to enable. Each brings those that it needs.
    pub extensions: &'a [&'a str],
    loader: Option<&'a Path>,
}

impl<'a> OpenOptions<'a> {
    setters! {
        name: &'a str => Some,
        validation: bool,
        features: &'a [&'a str],
        extensions: &'a [&'a str],
    }

    /// Opens this library as the Vulkan loader, in place of the system's. A driver that exports
    /// `vkGetInstanceProcAddr`, as MoltenVK and SwiftShader do, serves too, but has no layers.
    ///
    /// # Safety
    ///
    /// Loading a library runs its code. That must be sound, and if the library has
    /// `vkGetInstanceProcAddr`, it must implement Vulkan.
    #[must_use]
    pub unsafe fn loader(mut self, path: &'a (impl AsRef<Path> + ?Sized)) -> Self {
        self.loader = Some(path.as_ref());
        self
    }
}

fn names_of(available: &[vk::ExtensionProperties]) -> Vec<String> {
    let names = available.iter().filter_map(|one| one.extension_name_as_c_str().ok());
    names.map(|name| name.to_string_lossy().into()).collect()
}

/// Each is a driver's name or ours, and so has no NUL.
fn c_names<'a>(names: impl Iterator<Item = &'a String>) -> Vec<CString> {
    names.filter_map(|name| CString::new(name.as_str()).ok()).collect()
}

/// What has been created so far; dropping it destroys that in reverse.
struct Owned {
    device: Option<ash::Device>,
    messenger: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    instance: ash::Instance,
    api_version: u32,
    extensions: Vec<String>,
    log: ValidationLog,
    entry: ash::Entry,
}

impl Drop for Owned {
    fn drop(&mut self) {
        // SAFETY: the last `Device` is gone, so nothing else uses these objects.
        unsafe {
            if let Some(device) = &self.device {
                let _ = device.device_wait_idle();
                device.destroy_device(None);
            }
            if let Some((functions, messenger)) = &self.messenger {
                functions.destroy_debug_utils_messenger(*messenger, None);
            }
            self.instance.destroy_instance(None);
        }
    }
}

impl Owned {
    fn new(entry: ash::Entry, options: &OpenOptions) -> Result<Self> {
        // SAFETY: these queries take no handles.
        let (version, available) = unsafe {
            (
                entry.try_enumerate_instance_version(),
                entry.enumerate_instance_extension_properties(None),
            )
        };
        let available = names_of(&available.called("vkEnumerateInstanceExtensionProperties")?);
        let api_version = version.ok().flatten().unwrap_or(vk::API_VERSION_1_0);
        let api_version = vk::make_api_version(0, 1, vk::api_version_minor(api_version).min(3), 0);
        const PORTABILITY: &str = "VK_KHR_portability_enumeration";
        let (minor, validation) = (vk::api_version_minor(api_version), options.validation);
        let mut wanted = vec![PORTABILITY];
        if minor == 0 {
            // The portability subset depends on it.
            wanted.push("VK_KHR_get_physical_device_properties2");
        }
        wanted.extend(possible_needs(options.features, options.extensions, minor));
        wanted.retain(|name| available.iter().any(|listed| listed == name));
        let mut info = vk::InstanceCreateInfo::default();
        if wanted.contains(&PORTABILITY) {
            info.flags = vk::InstanceCreateFlags::ENUMERATE_PORTABILITY_KHR;
        }
        let layers = [VALIDATION_LAYER.as_ptr()];
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features =
            vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        if validation {
            wanted.extend(["VK_EXT_debug_utils", "VK_EXT_validation_features"]);
            info = info.enabled_layer_names(&layers).push_next(&mut features);
        }
        let application =
            vk::ApplicationInfo::default().engine_name(c"pyvma").api_version(api_version);
        let is_first = |&(index, name): &(usize, &&str)| !wanted[..index].contains(name);
        let extensions =
            Vec::from_iter(wanted.iter().enumerate().filter(is_first).map(|it| it.1.to_string()));
        let names = c_names(extensions.iter());
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
        let info = info.application_info(&application).enabled_extension_names(&names);
        // SAFETY: everything that `info` points to is alive.
        let instance =
            unsafe { entry.create_instance(&info, None) }.map_err(|result| match result {
                vk::Result::ERROR_INCOMPATIBLE_DRIVER => {
                    no_driver("the Vulkan loader found no driver")
                }
                // The layer brings an extension, which a bare driver may miss first.
                vk::Result::ERROR_LAYER_NOT_PRESENT | vk::Result::ERROR_EXTENSION_NOT_PRESENT
                    if validation =>
                {
                    let message = "the Khronos validation layer is not installed, or this loader \
                         cannot find it (it is in the Vulkan SDK, and on Debian in \
                         vulkan-validationlayers)";
                    Error::Vulkan { result, message: message.into() }
                }
                _ => Error::driver("vkCreateInstance", result),
            })?;
        let log = ValidationLog::default();
        let mut owned =
            Self { device: None, messenger: None, instance, api_version, extensions, log, entry };
        if validation {
            owned.listen()?;
        }
        Ok(owned)
    }

    fn listen(&mut self) -> Result<()> {
        use vk::DebugUtilsMessageSeverityFlagsEXT as Severity;
        let functions = ext::debug_utils::Instance::new(&self.entry, &self.instance);
        let info = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Kind::VALIDATION | Kind::PERFORMANCE | Kind::GENERAL)
            .pfn_user_callback(Some(record_message))
            .user_data(Arc::as_ptr(&self.log.0).cast_mut().cast());
        // SAFETY: the extension is enabled, and the log outlives the messenger.
        let messenger = unsafe { functions.create_debug_utils_messenger(&info, None) };
        self.messenger = Some((functions, messenger.called("vkCreateDebugUtilsMessengerEXT")?));
        Ok(())
    }

    /// The version of Vulkan that the validation layer knows.
    fn layer_version(&self) -> Option<u32> {
        // SAFETY: this query takes no handles.
        let layers = unsafe { self.entry.enumerate_instance_layer_properties() }.ok()?;
        let layer = layers.iter().find(|it| it.layer_name_as_c_str() == Ok(VALIDATION_LAYER));
        layer.map(|layer| layer.spec_version)
    }

    /// The physical devices, best first.
    fn physical_devices(&self) -> Result<Vec<(vk::PhysicalDevice, vk::PhysicalDeviceProperties)>> {
        // SAFETY: the instance is alive.
        let found = unsafe { self.instance.enumerate_physical_devices() }.unwrap_or_default();
        let mut found: Vec<_> = found
            .into_iter()
            // SAFETY: the instance has just returned this handle.
            .map(|device| (device, unsafe { self.instance.get_physical_device_properties(device) }))
            .collect();
        found.sort_by_key(|(_, properties)| match properties.device_type {
            vk::PhysicalDeviceType::DISCRETE_GPU => 0,
            vk::PhysicalDeviceType::INTEGRATED_GPU => 1,
            vk::PhysicalDeviceType::CPU => 3,
            _ => 2,
        });
        if found.is_empty() {
            return Err(no_driver("the Vulkan loader found no device"));
        }
        Ok(found)
    }

    /// Creates the device with what `options` ask for, and all that the allocator can use.
    fn create_device(
        &mut self,
        (physical, name): (vk::PhysicalDevice, &str),
        minor: u32,
        options: &OpenOptions,
    ) -> Result<((vk::Queue, u32), Enabled)> {
        let instance = &self.instance;
        // SAFETY: the physical device belongs to the instance.
        let (available, families) = unsafe {
            (
                instance.enumerate_device_extension_properties(physical),
                instance.get_physical_device_queue_family_properties(physical),
            )
        };
        let available = names_of(&available.called("vkEnumerateDeviceExtensionProperties")?);
        let general = vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE;
        let family = (0..families.len() as u32)
            .min_by_key(|&family| (general & !families[family as usize].queue_flags).as_raw())
            .ok_or_else(|| no_driver("the device has no queue"))?;

        let offer = Offer {
            instance,
            instance_extensions: &self.extensions,
            device: physical,
            name,
            minor,
            extensions: &available,
            layer_version: options.validation.then(|| self.layer_version()).flatten(),
        };
        let Selection { enabled, mut chain } =
            offer.select(options.features, options.extensions)?;
        let queues = [vk::DeviceQueueCreateInfo::default()
            .queue_family_index(family)
            .queue_priorities(&[1.0])];
        // From the version that made it core, a driver need not list an extension.
        let names = c_names(enabled.extensions.iter().filter(|name| offer.lists(name)));
        let names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
        let info = chain.create_info().queue_create_infos(&queues).enabled_extension_names(&names);
        // SAFETY: `info` asks only for what the device offers, and all it points to is alive.
        let device =
            unsafe { instance.create_device(physical, &info, None) }.called("vkCreateDevice")?;
        // SAFETY: this queue was just asked for.
        let queue = unsafe { device.get_device_queue(family, 0) };
        self.device = Some(device);
        Ok(((queue, family), enabled))
    }
}

impl Device {
    /// The names of this machine's devices, in the order in which [`Device::open`] prefers them.
    pub fn available() -> Result<Vec<String>> {
        let found = Owned::new(load_loader()?, &OpenOptions::default())?.physical_devices()?;
        Ok(found.iter().map(|(_, properties)| name_of(properties)).collect())
    }

    /// Creates an instance, a device and a queue, which end with the last clone of the result.
    ///
    /// On macOS the loader is also sought where the Vulkan SDK and Homebrew put it. On a driver with
    /// only a portability subset of Vulkan, all of the subset is enabled.
    ///
    /// A feature or an extension that Vulkan lacks is an [`Error::InvalidArgument`], and one that
    /// the device lacks an [`Error::State`].
    pub fn open(options: &OpenOptions) -> Result<Self> {
        // SAFETY: whoever set the path vouched for it.
        let entry = options.loader.map_or_else(load_loader, |path| unsafe { load_loader_at(path) });
        Self::open_through(entry?, options)
    }

    pub(super) fn open_through(entry: ash::Entry, options: &OpenOptions) -> Result<Self> {
        let mut owned = Owned::new(entry, options)?;
        let found = owned.physical_devices()?;
        let names: Vec<_> = found.iter().map(|(_, properties)| name_of(properties)).collect();
        let wanted = options.name.unwrap_or_default();
        let chosen = names.iter().position(|name| name == wanted).or_else(|| {
            names.iter().position(|name| name.to_lowercase().contains(&wanted.to_lowercase()))
        });
        let chosen =
            chosen.ok_or_else(|| invalid!("no device is named {wanted:?}; found {names:?}"))?;
        let (physical, properties) = found[chosen];
        let minor = vk::api_version_minor(owned.api_version.min(properties.api_version));
        let (queue, enabled) = owned.create_device((physical, &names[chosen]), minor, options)?;

        let device = owned.device.as_ref().map(ash::Device::handle).unwrap_or_default();
        let extensions = [&owned.extensions[..], &enabled.extensions].concat();
        let is_subset = extensions.iter().any(|name| name == PORTABILITY_SUBSET);
        let gaps = if is_subset { Gaps::left_by(&enabled.features) } else { Gaps::default() };
        let (enabled, log) = (Arc::new(enabled), owned.log.clone());
        let handles =
            DeviceHandles::new(owned.instance.handle(), physical, device, owned.api_version)
                .extensions(extensions)
                .queue(queue)
                .get_instance_proc_addr(owned.entry.static_fn().get_instance_proc_addr)
                .owner(Arc::new(owned));
        // SAFETY: the handles were made above as stated, and their owner travels with them.
        unsafe {
            Self::adopt(DeviceHandles { gaps, enabled, ..handles }, Some(log), Arc::default())
        }
    }
}
