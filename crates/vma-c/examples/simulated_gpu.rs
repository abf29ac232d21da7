//! A library that gives a C program one simulated GPU. The tests of the C interface load it.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;

use ash::vk;
use vma_sim::{Profile, Simulator};

static GPU: OnceLock<Simulator> = OnceLock::new();

/// `Handles` in the tests' `gpu.h`.
#[repr(C)]
struct Handles {
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    instance: vk::Instance,
    physical_device: vk::PhysicalDevice,
    device: vk::Device,
    api_version: u32,
}

/// Takes a profile's JSON, or a preset's name.
#[unsafe(no_mangle)]
unsafe extern "C" fn gpu_open(profile: *const c_char) -> Handles {
    // SAFETY: the caller passes a C string.
    let text = unsafe { CStr::from_ptr(profile) }.to_str().unwrap();
    let profile =
        if text.starts_with('{') { Profile::from_json(text) } else { Profile::preset(text) };
    let gpu = GPU.get_or_init(|| Simulator::new(profile.unwrap()).unwrap());
    Handles {
        get_instance_proc_addr: gpu.get_instance_proc_addr(),
        instance: gpu.instance(),
        physical_device: gpu.physical_device(),
        device: gpu.device(),
        api_version: gpu.api_version(),
    }
}

/// Lets `after` calls of a function succeed, then fails it until this is called with no name.
#[unsafe(no_mangle)]
unsafe extern "C" fn gpu_fail(name: *const c_char, after: u32, result: vk::Result) {
    let gpu = GPU.get().unwrap();
    if name.is_null() {
        return gpu.clear_failures();
    }
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_str().unwrap();
    gpu.fail(name, after.into(), u64::MAX, result).unwrap();
}

/// Writes to stderr each rule of Vulkan's that was broken, and what was left alive.
#[unsafe(no_mangle)]
extern "C" fn gpu_report() {
    let gpu = GPU.get().unwrap();
    gpu.violations().iter().for_each(|violation| eprintln!("violation: {violation}"));
    let left = (gpu.memory_objects(), gpu.buffers(), gpu.images());
    if left != (0, 0, 0) {
        eprintln!("left alive: {left:?} memory objects, buffers and images");
    }
}
