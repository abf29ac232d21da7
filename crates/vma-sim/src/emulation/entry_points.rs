//! The wrapped entry points. Any other name leads straight to the real driver.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::mem::transmute;

use ash::vk;
use vma_core::Device;

use super::{Emulation, memory, properties, resources, slots};
use crate::driver::arguments::array;
use crate::driver::{physical_device, tags};
use crate::memory::mapping;
use crate::resources::Wishes;

type Function = unsafe extern "system" fn();
type Callbacks = *const vk::AllocationCallbacks<'static>;

/// What a call returns once its emulation has ended.
trait Gone {
    const GONE: Self;
}

impl Gone for () {
    const GONE: Self = ();
}

impl Gone for vk::Result {
    const GONE: Self = Self::ERROR_DEVICE_LOST;
}

impl Gone for vk::PFN_vkVoidFunction {
    const GONE: Self = None;
}

/// One call of a wrapped entry point.
pub struct Wrapped<'a, R> {
    pub gpu: &'a Emulation,
    pub name: &'static str,
    slot: usize,
    /// Makes the same call on the real driver.
    pub forward: &'a dyn Fn() -> R,
}

impl Wrapped<'_, ()> {
    pub fn counted(&self) {
        self.gpu.count(self.name);
        (self.forward)();
    }
}

impl Wrapped<'_, vk::Result> {
    /// A call that has no effect if it is failed.
    pub fn fallible(&self) -> vk::Result {
        self.gpu.admit(self.name).err().unwrap_or_else(self.forward)
    }

    /// A wait that is failed still waits: the caller may go on to destroy what the work uses.
    fn wait(&self) -> vk::Result {
        let result = (self.forward)();
        self.gpu.admit(self.name).err().unwrap_or(result)
    }

    /// A query whose answer has the real driver's memory types at `bits`.
    ///
    /// # Safety
    /// `bits` is valid once the call has succeeded.
    unsafe fn types(&self, result: vk::Result, bits: *mut u32) -> vk::Result {
        if result == vk::Result::SUCCESS {
            // SAFETY: the caller's promise.
            unsafe { *bits = self.gpu.types_in(*bits) };
        }
        result
    }
}

impl Wrapped<'_, vk::PFN_vkVoidFunction> {
    fn look_up(
        &self,
        name: &CStr,
        by_name: impl Fn(&CStr) -> vk::PFN_vkVoidFunction,
    ) -> vk::PFN_vkVoidFunction {
        let text = name.to_str().ok()?;
        let Some(index) = NAMES.iter().position(|wrapped| *wrapped == text) else {
            return (self.forward)().or_else(|| by_name(&core_name(text)?));
        };
        let is_ours =
            text == "vkDeclareHostAccessPYVMA" || text.starts_with("vkGetPhysicalDeviceMemory");
        // SAFETY: the tables hold only functions, and Vulkan has the caller restore the signature.
        (is_ours || self.gpu.functions.contains_key(text))
            .then(|| unsafe { transmute::<*const (), Function>(TABLES[self.slot][index]) })
    }
}

/// A profile of an older version asks by an extension's name for what the real driver has in core.
fn core_name(name: &str) -> Option<CString> {
    CString::new(name.strip_suffix("KHR")?).ok()
}

fn of_instance(real: &Device, name: &CStr) -> vk::PFN_vkVoidFunction {
    // SAFETY: the instance is alive.
    unsafe { real.handles().get_instance_proc_addr?(real.instance().handle(), name.as_ptr()) }
}

fn of_device(real: &Device, name: &CStr) -> vk::PFN_vkVoidFunction {
    // SAFETY: the device is alive.
    unsafe { real.instance().get_device_proc_addr(real.raw().handle(), name.as_ptr()) }
}

/// The real driver's function for each wrapped name that it has.
pub fn resolve(real: &Device) -> HashMap<&'static str, Function> {
    let find = |name: &'static str| {
        let is_instance = name.starts_with("vkGetPhysicalDevice") || name == NAMES[0];
        let by_name = if is_instance { of_instance } else { of_device };
        // The core name comes first, since a loader may give a stub for an extension that is off.
        let names = [core_name(name), CString::new(name).ok()];
        let is_core = vk::api_version_minor(real.api_version()) >= 1 || !is_instance;
        let mut names = names.into_iter().skip(usize::from(!is_core)).flatten();
        Some((name, names.find_map(|name| by_name(real, &name))?))
    };
    NAMES.iter().copied().filter_map(find).collect()
}

/// The `vkGetInstanceProcAddr` of the emulation in a slot.
pub fn of_slot(slot: usize) -> vk::PFN_vkGetInstanceProcAddr {
    // SAFETY: that is the first entry, and has this signature.
    unsafe { transmute::<*const (), vk::PFN_vkGetInstanceProcAddr>(TABLES[slot][0]) }
}

/// Defines an entry point for every slot. Its body may trust the arguments as a driver does.
macro_rules! entry_point {
    ($name:ident ($($argument:ident: $kind:ty),*) $result:ty, $call:ident, $body:expr) => {
        #[allow(non_snake_case, unused_unsafe, clippy::too_many_arguments)]
        mod $name {
            use super::*;

            pub unsafe extern "system" fn of<const SLOT: usize>($($argument: $kind),*) -> $result {
                run(SLOT, $($argument),*)
            }

            #[inline(never)]
            fn run(slot: usize, $($argument: $kind),*) -> $result {
                type Real = unsafe extern "system" fn($($kind),*) -> $result;
                let Some(gpu) = &slots::get(slot) else { return Gone::GONE };
                let name = stringify!($name);
                let forward = &move || match gpu.functions.get(name) {
                    // SAFETY: it is the function of this name, and gets the caller's arguments.
                    Some(real) => unsafe { transmute::<Function, Real>(*real)($($argument),*) },
                    None => Gone::GONE,
                };
                let $call = Wrapped { gpu, name, slot, forward };
                // SAFETY: Vulkan requires the arguments to be valid.
                unsafe { $body }
            }
        }
    };
}

macro_rules! entry_points {
    ($call:ident; $($($name:ident)|+: fn $arguments:tt -> $result:ty = $body:expr;)+) => {
        $($(entry_point!($name $arguments $result, $call, $body);)+)+
        const NAMES: &[&str] = &[$($(stringify!($name)),+),+];
        const fn table<const SLOT: usize>() -> [*const (); NAMES.len()] {
            [$($($name::of::<SLOT> as *const ()),+),+]
        }
    };
}

macro_rules! tables {
    ($($slot:literal)+) => { &[$(table::<$slot>()),+] };
}

const TABLES: &[[*const (); NAMES.len()]; slots::COUNT] = tables!(
    0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34
    35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63
);

/// A pointer that only the real driver looks at.
type Any = *const c_void;

entry_points! { call;
    vkGetInstanceProcAddr: fn(instance: vk::Instance, name: *const c_char) -> vk::PFN_vkVoidFunction =
        call.look_up(CStr::from_ptr(name), |name| of_instance(&call.gpu.real, name));
    vkGetDeviceProcAddr: fn(device: vk::Device, name: *const c_char) -> vk::PFN_vkVoidFunction =
        call.look_up(CStr::from_ptr(name), |name| of_device(&call.gpu.real, name));

    vkGetPhysicalDeviceProperties: fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties) -> () =
        { call.counted(); properties::overlay(call.gpu, &mut *out) };
    vkGetPhysicalDeviceProperties2 | vkGetPhysicalDeviceProperties2KHR:
    fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceProperties2<'static>) -> () =
        { call.counted(); properties::overlay2(call.gpu, &mut *out) };
    vkGetPhysicalDeviceMemoryProperties: fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties) -> () =
        physical_device::memory_properties(call.gpu.model(), &mut *out.cast());
    vkGetPhysicalDeviceMemoryProperties2: fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties2<'static>) -> () =
        physical_device::memory_properties2::<false>(call.gpu.model(), &mut *out);
    vkGetPhysicalDeviceMemoryProperties2KHR: fn(gpu: vk::PhysicalDevice, out: *mut vk::PhysicalDeviceMemoryProperties2<'static>) -> () =
        physical_device::memory_properties2::<true>(call.gpu.model(), &mut *out);
    vkGetPhysicalDeviceImageFormatProperties:
    fn(gpu: vk::PhysicalDevice, format: i32, kind: i32, tiling: i32, usage: u32, flags: u32, out: Any) -> vk::Result =
        call.fallible();

    vkAllocateMemory: fn(device: vk::Device, info: *const vk::MemoryAllocateInfo<'static>, callbacks: Callbacks, out: *mut vk::DeviceMemory) -> vk::Result =
        memory::allocate(call.gpu, &*info, callbacks.as_ref(), &mut *out.cast());
    vkFreeMemory: fn(device: vk::Device, memory: vk::DeviceMemory, callbacks: Callbacks) -> () =
        { crate::memory::free(call.gpu.model(), memory, None); (call.forward)() };
    vkMapMemory: fn(device: vk::Device, memory: vk::DeviceMemory, offset: u64, size: u64, flags: vk::MemoryMapFlags, out: *mut *mut c_void) -> vk::Result =
        mapping::map(call.gpu.model(), memory, offset, size, flags, &mut *out.cast());
    vkUnmapMemory: fn(device: vk::Device, memory: vk::DeviceMemory) -> () = mapping::unmap(call.gpu.model(), memory);
    vkFlushMappedMemoryRanges: fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange<'static>) -> vk::Result =
        mapping::flush(call.gpu.model(), count, ranges);
    vkInvalidateMappedMemoryRanges: fn(device: vk::Device, count: u32, ranges: *const vk::MappedMemoryRange<'static>) -> vk::Result =
        mapping::invalidate(call.gpu.model(), count, ranges);
    vkDeclareHostAccessPYVMA: fn(device: vk::Device, kind: u32, memory: vk::DeviceMemory, offset: u64, size: u64, text: *const u8, length: u32) -> () =
        tags::declare_host_access(&call.gpu.driver.device, kind, memory, offset, size, text, length);
    vkGetMemoryFdKHR | vkGetMemoryWin32HandleKHR: fn(device: vk::Device, info: Any, out: Any) -> vk::Result = call.fallible();
    vkGetMemoryFdPropertiesKHR: fn(device: vk::Device, kind: u32, fd: i32, out: *mut vk::MemoryFdPropertiesKHR<'static>) -> vk::Result =
        call.types((call.forward)(), &raw mut (*out).memory_type_bits);
    vkGetMemoryHostPointerPropertiesEXT: fn(device: vk::Device, kind: u32, pointer: Any, out: *mut vk::MemoryHostPointerPropertiesEXT<'static>) -> vk::Result =
        call.types(call.fallible(), &raw mut (*out).memory_type_bits);

    vkCreateBuffer: fn(device: vk::Device, info: *const vk::BufferCreateInfo<'static>, callbacks: Callbacks, out: *mut vk::Buffer) -> vk::Result =
        resources::create_buffer(&call, &*info, || *out);
    vkCreateImage: fn(device: vk::Device, info: *const vk::ImageCreateInfo<'static>, callbacks: Callbacks, out: *mut vk::Image) -> vk::Result =
        resources::create_image(&call, &*info, || *out);
    vkDestroyBuffer: fn(device: vk::Device, buffer: vk::Buffer, callbacks: Callbacks) -> () = resources::destroy(&call, buffer.into());
    vkDestroyImage: fn(device: vk::Device, image: vk::Image, callbacks: Callbacks) -> () = resources::destroy(&call, image.into());
    vkGetBufferMemoryRequirements: fn(device: vk::Device, buffer: vk::Buffer, out: *mut vk::MemoryRequirements) -> () =
        { call.counted(); *out = call.gpu.needs(call.gpu.wishes(buffer.into()), *out).memory };
    vkGetImageMemoryRequirements: fn(device: vk::Device, image: vk::Image, out: *mut vk::MemoryRequirements) -> () =
        { call.counted(); *out = call.gpu.needs(call.gpu.wishes(image.into()), *out).memory };
    vkGetBufferMemoryRequirements2 | vkGetBufferMemoryRequirements2KHR:
    fn(device: vk::Device, info: *const vk::BufferMemoryRequirementsInfo2<'static>, out: *mut vk::MemoryRequirements2<'static>) -> () =
        { call.counted(); call.gpu.tighten(call.gpu.wishes((*info).buffer.into()), &mut *out) };
    vkGetImageMemoryRequirements2 | vkGetImageMemoryRequirements2KHR:
    fn(device: vk::Device, info: *const vk::ImageMemoryRequirementsInfo2<'static>, out: *mut vk::MemoryRequirements2<'static>) -> () =
        { call.counted(); call.gpu.tighten(call.gpu.wishes((*info).image.into()), &mut *out) };
    vkGetDeviceBufferMemoryRequirements | vkGetDeviceBufferMemoryRequirementsKHR:
    fn(device: vk::Device, info: *const vk::DeviceBufferMemoryRequirements<'static>, out: *mut vk::MemoryRequirements2<'static>) -> () =
        { call.counted(); call.gpu.tighten(Wishes::of_buffer(&call.gpu.driver.profile, &*(*info).p_create_info), &mut *out) };
    vkGetDeviceImageMemoryRequirements | vkGetDeviceImageMemoryRequirementsKHR:
    fn(device: vk::Device, info: *const vk::DeviceImageMemoryRequirements<'static>, out: *mut vk::MemoryRequirements2<'static>) -> () =
        { call.counted(); call.gpu.tighten(Wishes::of_image(&call.gpu.driver.profile, &*(*info).p_create_info), &mut *out) };
    vkBindBufferMemory: fn(device: vk::Device, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64) -> vk::Result =
        resources::bind(&call, [(buffer.into(), memory, offset)]);
    vkBindImageMemory: fn(device: vk::Device, image: vk::Image, memory: vk::DeviceMemory, offset: u64) -> vk::Result =
        resources::bind(&call, [(image.into(), memory, offset)]);
    vkBindBufferMemory2 | vkBindBufferMemory2KHR: fn(device: vk::Device, count: u32, binds: *const vk::BindBufferMemoryInfo<'static>) -> vk::Result =
        resources::bind(&call, array(binds, count).iter().map(|b| (b.buffer.into(), b.memory, b.memory_offset)));
    vkBindImageMemory2 | vkBindImageMemory2KHR: fn(device: vk::Device, count: u32, binds: *const vk::BindImageMemoryInfo<'static>) -> vk::Result =
        resources::bind(&call, array(binds, count).iter().map(|b| (b.image.into(), b.memory, b.memory_offset)));

    vkCreateCommandPool | vkCreateFence: fn(device: vk::Device, info: Any, callbacks: Callbacks, out: Any) -> vk::Result = call.fallible();
    vkDestroyCommandPool | vkDestroyFence: fn(device: vk::Device, object: u64, callbacks: Callbacks) -> () = call.counted();
    vkResetCommandPool: fn(device: vk::Device, pool: u64, flags: u32) -> vk::Result = call.fallible();
    vkAllocateCommandBuffers: fn(device: vk::Device, info: Any, out: Any) -> vk::Result = call.fallible();
    vkBeginCommandBuffer: fn(commands: vk::CommandBuffer, info: Any) -> vk::Result = call.fallible();
    vkEndCommandBuffer: fn(commands: vk::CommandBuffer) -> vk::Result = call.fallible();
    vkResetCommandBuffer: fn(commands: vk::CommandBuffer, flags: u32) -> vk::Result = call.fallible();
    vkCmdCopyBuffer: fn(commands: vk::CommandBuffer, from: u64, to: u64, count: u32, regions: Any) -> () = call.counted();
    vkCmdCopyImage: fn(commands: vk::CommandBuffer, from: u64, from_layout: i32, to: u64, to_layout: i32, count: u32, regions: Any) -> () =
        call.counted();
    vkCmdCopyBufferToImage: fn(commands: vk::CommandBuffer, from: u64, to: u64, layout: i32, count: u32, regions: Any) -> () = call.counted();
    vkCmdCopyImageToBuffer: fn(commands: vk::CommandBuffer, from: u64, layout: i32, to: u64, count: u32, regions: Any) -> () = call.counted();
    vkCmdFillBuffer: fn(commands: vk::CommandBuffer, buffer: u64, offset: u64, size: u64, word: u32) -> () = call.counted();
    vkCmdBlitImage: fn(commands: vk::CommandBuffer, from: u64, from_layout: i32, to: u64, to_layout: i32, count: u32, regions: Any, filter: i32) -> () =
        call.counted();
    vkCmdPipelineBarrier: fn(
        commands: vk::CommandBuffer, before: u32, after: u32, flags: u32,
        global_count: u32, globals: Any, buffer_count: u32, buffers: Any, image_count: u32, images: Any
    ) -> () = call.counted();
    vkQueueSubmit: fn(queue: vk::Queue, count: u32, submits: Any, fence: u64) -> vk::Result = call.fallible();
    vkResetFences: fn(device: vk::Device, count: u32, fences: Any) -> vk::Result = call.fallible();
    vkGetFenceStatus: fn(device: vk::Device, fence: u64) -> vk::Result = call.fallible();
    vkWaitForFences: fn(device: vk::Device, count: u32, fences: Any, all: u32, timeout: u64) -> vk::Result = call.wait();
    vkGetSemaphoreCounterValue | vkGetSemaphoreCounterValueKHR: fn(device: vk::Device, semaphore: u64, out: Any) -> vk::Result = call.fallible();
    vkQueueWaitIdle: fn(queue: vk::Queue) -> vk::Result = call.wait();
    vkDeviceWaitIdle: fn(device: vk::Device) -> vk::Result = call.wait();
}
