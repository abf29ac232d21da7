//! `VmaAllocator`: making it, ending it, and what it tells of its device.

use std::collections::HashMap;
use std::ffi::{CString, c_void};
use std::ptr::NonNull;
use std::sync::Arc;

use ash::vk::{self, Result as Code};
use parking_lot::Mutex;
use vma_core::vma_compat::VmaAllocator;
use vma_core::{Event, PoolId};

use crate::host::Host;
use crate::outcome::{Failure, Log, MISUSE, Out, Result, Topic, preset};
use crate::setup::{MEMORY_PRIORITY, MemoryCallbacks, Setup};
use crate::win32::Exports;

pub struct Allocator {
    pub vma: VmaAllocator,
    pub log: Log,
    pub host: Host,
    pub has_priorities: bool,
    pub always_dedicates: bool,
    pub has_min_alignment: bool,
    pub has_break_callback: bool,
    pub pool_names: Mutex<HashMap<PoolId, CString>>,
    pub exports: Arc<Exports>,
    properties: vk::PhysicalDeviceProperties,
    /// With the heaps cut to their limits.
    memory: vk::PhysicalDeviceMemoryProperties,
}

/// Runs the body of a call on an allocator. `refused` is its code for misuse.
#[inline(always)]
pub fn call(
    allocator: Option<&Allocator>,
    name: &str,
    refused: Code,
    body: impl FnOnce(&Allocator) -> Result,
) -> Code {
    match allocator {
        Some(allocator) => allocator.log.guard(name, refused, || body(allocator)),
        None => {
            Log::default().guard(name, refused, || Err(Failure::misuse("the allocator is null")))
        }
    }
}

/// Tells the program of memory objects.
struct Reporter {
    allocator: *mut c_void,
    callbacks: Option<MemoryCallbacks>,
    exports: Arc<Exports>,
}

// SAFETY: its pointers are only handed back to the program, whose callbacks any thread may call.
unsafe impl Send for Reporter {}
// SAFETY: as above.
unsafe impl Sync for Reporter {}

impl Reporter {
    fn report(&self, event: Event) {
        let (memory, memory_type, size, is_new) = match event {
            Event::Allocated { memory, memory_type, size } => (memory, memory_type, size, true),
            Event::Freed { memory, memory_type, size } => (memory, memory_type, size, false),
            _ => return,
        };
        if let Some(all) = self.callbacks
            && let Some(callback) = if is_new { all.allocate } else { all.free }
        {
            callback(self.allocator, memory_type, memory, size, all.user_data);
        }
        if !is_new {
            self.exports.close(memory);
        }
    }
}

impl Allocator {
    fn new(setup: &Setup, host: Host, address: NonNull<Self>) -> Result<Self> {
        let (device, exports) = (setup.device()?, Arc::new(Exports::new(setup.handles)));
        let reporter = Reporter {
            allocator: address.as_ptr().cast(),
            callbacks: setup.memory_callbacks.copied(),
            exports: exports.clone(),
        };
        let options =
            setup.options(&device)?.observer(Arc::new(move |event| reporter.report(event)));
        let (instance, gpu) = (device.instance(), device.physical_device());
        // SAFETY: the physical device belongs to the instance, and a device has these functions.
        let (properties, mut memory) = unsafe {
            (
                instance.get_physical_device_properties(gpu),
                instance.get_physical_device_memory_properties(gpu),
            )
        };
        for (heap, &limit) in memory.memory_heaps.iter_mut().zip(setup.heap_size_limits(&device)) {
            heap.size = heap.size.min(limit);
        }
        Ok(Self {
            vma: VmaAllocator(vma_core::Allocator::new(&device, options)?),
            log: setup.log,
            host,
            has_priorities: setup.flags & MEMORY_PRIORITY != 0,
            always_dedicates: setup.always_dedicates,
            has_min_alignment: setup.has_min_alignment,
            has_break_callback: setup.has_break_callback,
            pool_names: Mutex::default(),
            exports,
            properties,
            memory,
        })
    }

    #[inline(always)]
    pub fn core(&self) -> &vma_core::Allocator {
        &self.vma.0
    }
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCreateAllocator(
    setup: &Setup,
    setup_size: usize,
    out: Out<Option<NonNull<Allocator>>>,
) -> Code {
    if setup_size != size_of::<Setup>() {
        Log::default().write(Topic::Misuse, "vma_rs.c and the library are of different versions");
        return Code::ERROR_INITIALIZATION_FAILED;
    }
    setup.log.guard("vmaCreateAllocator", Code::ERROR_INITIALIZATION_FAILED, || {
        let (out, host) = (preset(out, None)?, Host::new(setup.allocation_callbacks));
        *out = Some(host.create(|address| Allocator::new(setup, host, address))?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaDestroyAllocator(allocator: Option<NonNull<Allocator>>) -> Code {
    let Some(address) = allocator else { return Code::SUCCESS };
    // SAFETY: the caller's promise.
    let allocator = unsafe { address.as_ref() };
    let (log, host, core) = (allocator.log, allocator.host, allocator.core().clone());
    log.guard("vmaDestroyAllocator", MISUSE, || {
        // The memory callbacks run now, and may ask things of the allocator.
        for leak in core.close()? {
            let vma_core::Allocation { size, offset, memory_type, .. } = leak.allocation;
            let name = leak.name.map_or("with no name".into(), |name| format!("{name:?}"));
            let message = format!(
                "vmaDestroyAllocator: allocation {name} was never freed: {size} bytes at offset \
                 {offset} in memory type {memory_type}, with user data {:#x}",
                leak.user_data
            );
            log.write(Topic::Leak, &message);
        }
        // SAFETY: the caller's promise.
        unsafe { host.destroy(address) };
        Ok(())
    })
}

/// `VmaAllocatorInfo`.
#[repr(C)]
struct Info(vk::Instance, vk::PhysicalDevice, vk::Device);

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetAllocatorInfo(allocator: Option<&Allocator>, out: Out<Info>) -> Code {
    call(allocator, "vmaGetAllocatorInfo", MISUSE, |allocator| {
        let device = allocator.core().device();
        let (instance, gpu) = (device.instance().handle(), device.physical_device());
        preset(out, Info(instance, gpu, device.raw().handle())).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetPhysicalDeviceProperties(
    allocator: Option<&Allocator>,
    out: Out<*const vk::PhysicalDeviceProperties>,
) -> Code {
    call(allocator, "vmaGetPhysicalDeviceProperties", MISUSE, |allocator| {
        preset(out, &raw const allocator.properties).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetMemoryProperties(
    allocator: Option<&Allocator>,
    out: Out<*const vk::PhysicalDeviceMemoryProperties>,
) -> Code {
    call(allocator, "vmaGetMemoryProperties", MISUSE, |allocator| {
        preset(out, &raw const allocator.memory).map(drop)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetMemoryTypeProperties(
    allocator: Option<&Allocator>,
    index: u32,
    out: Out<vk::MemoryPropertyFlags>,
) -> Code {
    call(allocator, "vmaGetMemoryTypeProperties", MISUSE, |allocator| {
        let out = preset(out, Default::default())?;
        let found = allocator.memory.memory_types_as_slice().get(index as usize);
        *out = found.ok_or_else(|| Failure::misuse("there is no such memory type"))?.property_flags;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaSetCurrentFrameIndex(allocator: Option<&Allocator>, frame: u32) -> Code {
    call(allocator, "vmaSetCurrentFrameIndex", MISUSE, |allocator| {
        allocator.core().set_frame_index(frame.into());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCheckCorruption(allocator: Option<&Allocator>, memory_type_bits: u32) -> Code {
    call(allocator, "vmaCheckCorruption", MISUSE, |allocator| {
        allocator.vma.check_corruption(memory_type_bits).map_err(Failure::unless_unsupported)
    })
}
