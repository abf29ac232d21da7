//! `Device::open` on a mock of the loader and MoltenVK, with the simulator as the device.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{CStr, c_char};

use ash::vk::{self, TaggedStructure};
use vma_sim::{Profile, Simulator};

use crate::{Allocator, Device, ImageInfo, OpenOptions, Result};

type Subset = vk::PhysicalDevicePortabilitySubsetFeaturesKHR<'static>;

thread_local! {
    static SIMULATOR: OnceCell<Simulator> = const { OnceCell::new() };
    static OFFERED: Cell<Subset> = Cell::default();
    static ENABLED: Cell<Option<Subset>> = const { Cell::new(None) };
    static EXTENSIONS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

fn simulator() -> Simulator {
    SIMULATOR.with(|cell| cell.get().unwrap().clone())
}

/// Lists one extension, in the manner of Vulkan's enumerations.
unsafe fn list(name: &CStr, count: &mut u32, out: *mut vk::ExtensionProperties) -> vk::Result {
    *count = 1;
    // SAFETY: Vulkan requires null or room.
    if let Some(out) = unsafe { out.as_mut() } {
        *out = vk::ExtensionProperties::default().extension_name(name).unwrap();
    }
    vk::Result::SUCCESS
}

unsafe fn note_extensions(names: *const *const c_char, count: u32) {
    for index in 0..count as usize {
        // SAFETY: Vulkan requires that many C strings.
        let name = unsafe { CStr::from_ptr(*names.add(index)) };
        EXTENSIONS.with_borrow_mut(|all| all.push(name.to_string_lossy().into()));
    }
}

unsafe fn subset_in(chain: *const std::ffi::c_void) -> Option<*mut Subset> {
    let mut link = chain.cast::<vk::BaseOutStructure>().cast_mut();
    // SAFETY: Vulkan requires a valid chain.
    while let Some(header) = unsafe { link.as_ref() } {
        if header.s_type == Subset::STRUCTURE_TYPE {
            return Some(link.cast());
        }
        link = header.p_next;
    }
    None
}

type Unused = *const ();

unsafe extern "system" fn instance_extensions(
    _: Unused,
    count: &mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    // SAFETY: the caller's promise.
    unsafe { list(vk::KHR_PORTABILITY_ENUMERATION_NAME, count, out) }
}

unsafe extern "system" fn device_extensions(
    _: Unused,
    _: Unused,
    count: &mut u32,
    out: *mut vk::ExtensionProperties,
) -> vk::Result {
    // SAFETY: the caller's promise.
    unsafe { list(vk::KHR_PORTABILITY_SUBSET_NAME, count, out) }
}

/// Like the loader, hides the driver from a program that has not asked for such drivers.
unsafe extern "system" fn create_instance(
    info: &vk::InstanceCreateInfo,
    _: Unused,
    out: &mut vk::Instance,
) -> vk::Result {
    if !info.flags.contains(vk::InstanceCreateFlags::ENUMERATE_PORTABILITY_KHR) {
        return vk::Result::ERROR_INCOMPATIBLE_DRIVER;
    }
    // SAFETY: the create-info is valid.
    unsafe { note_extensions(info.pp_enabled_extension_names, info.enabled_extension_count) };
    *out = simulator().instance();
    vk::Result::SUCCESS
}

unsafe extern "system" fn features(_: Unused, out: &mut vk::PhysicalDeviceFeatures2) {
    // SAFETY: the chain is valid, and there to be written.
    unsafe {
        if let Some(subset) = subset_in(out.p_next) {
            *subset = Subset { p_next: (*subset).p_next, ..OFFERED.get() };
        }
    }
}

unsafe extern "system" fn create_device(
    _: Unused,
    info: &vk::DeviceCreateInfo,
    _: Unused,
    out: &mut vk::Device,
) -> vk::Result {
    // SAFETY: the create-info is valid.
    unsafe {
        note_extensions(info.pp_enabled_extension_names, info.enabled_extension_count);
        ENABLED.set(subset_in(info.p_next).map(|subset| *subset));
    }
    *out = simulator().device();
    vk::Result::SUCCESS
}

extern "system" fn destroy(_: Unused, _: Unused) {}

unsafe extern "system" fn look_up(_: vk::Instance, name: *const c_char) -> vk::PFN_vkVoidFunction {
    // SAFETY: the name is a C string, and the caller restores each function's signature.
    unsafe {
        let function: *const () = match CStr::from_ptr(name).to_bytes() {
            b"vkEnumerateInstanceExtensionProperties" => instance_extensions as _,
            b"vkEnumerateDeviceExtensionProperties" => device_extensions as _,
            b"vkCreateInstance" => create_instance as _,
            b"vkGetPhysicalDeviceFeatures2" => features as _,
            b"vkCreateDevice" => create_device as _,
            b"vkDestroyInstance" | b"vkDestroyDevice" => destroy as _,
            b"vkGetDeviceProcAddr" => look_up as _,
            _ => return simulator().get_instance_proc_addr()(simulator().instance(), name),
        };
        std::mem::transmute::<*const (), vk::PFN_vkVoidFunction>(function)
    }
}

fn open(version: &str, offered: Subset) -> Device {
    let mut profile = Profile::preset("integrated").unwrap();
    profile.api_version = version.into();
    SIMULATOR.with(|cell| drop(cell.set(Simulator::new(profile).unwrap())));
    OFFERED.set(offered);
    // SAFETY: the mock keeps to Vulkan's rules for all that is called.
    let entry =
        unsafe { ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr: look_up }) };
    let device = Device::open_through(entry, &OpenOptions::default()).unwrap();
    let both = ["VK_KHR_portability_enumeration", "VK_KHR_portability_subset"];
    assert_eq!(EXTENSIONS.take(), both);
    device
}

/// Creates a volume to be viewed as layers, and a multisampled array.
fn create_images(device: &Device) -> [Result<()>; 2] {
    let allocator = Allocator::new(device, Default::default()).unwrap();
    let extent = vk::Extent3D { width: 4, height: 4, depth: 1 };
    let plain = || ImageInfo::new(extent, vk::Format::R8G8B8A8_UNORM, vk::ImageUsageFlags::SAMPLED);
    let volume = plain()
        .image_type(vk::ImageType::TYPE_3D)
        .flags(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE);
    let multisampled = plain().samples(vk::SampleCountFlags::TYPE_4);
    let create = |info: &ImageInfo| allocator.create_image(info, &Default::default()).map(drop);
    create(&multisampled).unwrap();
    create(&plain().array_layers(2)).unwrap();
    [create(&volume), create(&multisampled.array_layers(2))]
}

#[test]
fn the_features_that_a_subset_has_are_enabled_and_no_others() {
    let device = open("1.2", Subset::default().events(true).image_view2_d_on3_d_image(true));
    let enabled = ENABLED.get().unwrap();
    assert_eq!((enabled.events, enabled.triangle_fans), (vk::TRUE, vk::FALSE));
    let [volume, array] = create_images(&device);
    assert_eq!(volume, Ok(()));
    assert!(array.unwrap_err().to_string().contains("multisampleArrayImage"));
}

#[test]
fn an_image_is_refused_only_for_the_feature_that_it_needs() {
    let device = open("1.2", Subset::default().multisample_array_image(true));
    let [volume, array] = create_images(&device);
    assert!(volume.unwrap_err().to_string().contains("imageView2DOn3DImage"));
    assert_eq!(array, Ok(()));
}

#[test]
fn on_vulkan_1_0_the_subset_is_enabled_without_its_features() {
    let device = open("1.0", Subset::default().multisample_array_image(true));
    assert_eq!(ENABLED.get().map_or(vk::FALSE, |subset| subset.multisample_array_image), vk::FALSE);
    assert!(create_images(&device).iter().all(Result::is_err));
}
