//! Counts the memory that an allocator takes from a real driver, by standing between the two.
//!
//! Vulkan's entry points carry no context, so the state is global: one device is metered at a time.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char};
use std::mem::transmute;

use anyhow::{Context, Result};
use ash::vk::{self, Handle};
use parking_lot::Mutex;
use vma_core::Device;

/// What the driver was asked for.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub peak_bytes: u64,
    pub allocations: u64,
}

struct Meter {
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    real: Device,
    sizes: BTreeMap<u64, u64>,
    usage: Usage,
}

static METER: Mutex<Option<Meter>> = Mutex::new(None);

fn with_meter<R>(work: impl FnOnce(&mut Meter) -> R) -> R {
    work(METER.lock().as_mut().expect("a metered device is used only inside `measure`"))
}

/// Runs `work` on the same device, metered. What it makes from the device must not outlive it.
pub fn measure(real: &Device, work: impl FnOnce(&Device) -> Result<()>) -> Result<Usage> {
    let mut handles = real.handles();
    let get_instance_proc_addr =
        handles.get_instance_proc_addr.replace(instance_function).context("there is no loader")?;
    let (sizes, usage) = Default::default();
    *METER.lock() = Some(Meter { get_instance_proc_addr, real: real.clone(), sizes, usage });
    // SAFETY: the handles are this device's, and every entry point leads to its own.
    let result = work(&unsafe { real.intercepted(handles) }?);
    let usage = with_meter(|meter| meter.usage);
    *METER.lock() = None;
    result.map(|()| usage)
}

unsafe fn replacement(name: *const c_char) -> vk::PFN_vkVoidFunction {
    // SAFETY: Vulkan requires a terminated name.
    let function = match unsafe { CStr::from_ptr(name) }.to_bytes() {
        b"vkGetDeviceProcAddr" => device_function as *const (),
        b"vkAllocateMemory" => allocate as *const (),
        b"vkFreeMemory" => free as *const (),
        _ => return None,
    };
    // SAFETY: the caller casts it back to the type that goes with the name.
    unsafe { transmute::<*const (), vk::PFN_vkVoidFunction>(function) }
}

unsafe extern "system" fn instance_function(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let real = with_meter(|meter| meter.get_instance_proc_addr);
    // SAFETY: the caller's arguments are passed on.
    unsafe { replacement(name).or_else(|| real(instance, name)) }
}

unsafe extern "system" fn device_function(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    let real = with_meter(|meter| meter.real.instance().fp_v1_0().get_device_proc_addr);
    // SAFETY: the caller's arguments are passed on.
    unsafe { replacement(name).or_else(|| real(device, name)) }
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: &vk::MemoryAllocateInfo,
    callbacks: *const vk::AllocationCallbacks,
    memory: *mut vk::DeviceMemory,
) -> vk::Result {
    with_meter(|Meter { real, sizes, usage, .. }| {
        // SAFETY: the caller's arguments are passed on.
        let result =
            unsafe { (real.raw().fp_v1_0().allocate_memory)(device, info, callbacks, memory) };
        usage.allocations += 1;
        if result == vk::Result::SUCCESS {
            // SAFETY: the driver has written it.
            sizes.insert(unsafe { *memory }.as_raw(), info.allocation_size);
            usage.peak_bytes = usage.peak_bytes.max(sizes.values().sum());
        }
        result
    })
}

unsafe extern "system" fn free(
    device: vk::Device,
    memory: vk::DeviceMemory,
    callbacks: *const vk::AllocationCallbacks,
) {
    with_meter(|Meter { real, sizes, .. }| {
        sizes.remove(&memory.as_raw());
        // SAFETY: the caller's arguments are passed on.
        unsafe { (real.raw().fp_v1_0().free_memory)(device, memory, callbacks) }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::Driver;
    use crate::replay::Replay;
    use crate::subjects::vma::{Bare, Vma};
    use crate::workload::{Op, Workload};

    #[test]
    fn it_counts_what_the_simulator_counts() {
        let mut workload = Workload::default();
        let large = workload.allocate(Op::buffer(200 << 20, 1));
        workload.allocate(Op::buffer(1, 1));
        workload.free(large);
        workload.allocate(Op::buffer(150 << 20, 1));
        let (device, simulator) = Driver::PLAIN.open().unwrap();
        let run = |on: &_| Replay::new(Bare::<false>(Vma::new(on)?), &workload).run(&workload.ops);
        let usage = measure(&device, run).unwrap();
        assert_eq!((usage.peak_bytes, usage.allocations), (232 << 20, 3));
        assert_eq!(usage.peak_bytes, simulator.unwrap().peak_reserved_bytes());
    }
}
