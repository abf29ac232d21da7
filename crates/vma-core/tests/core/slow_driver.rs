//! What other threads can do while one is inside `vkAllocateMemory` or `vkFreeMemory`.

use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::mem::transmute;
use std::sync::{OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use vma_core::ash::{self, vk};
use vma_core::{
    AllocationFlags as Flags, AllocationOptions, Allocator, AllocatorOptions, Device,
    DeviceHandles, Error, PoolOptions, Requirements,
};
use vma_sim::Simulator;

use crate::rig::{assert_clean, buffer_info, simulator};
use crate::threads::with_watchdog;

const MIB: u64 = 1 << 20;
const REFUSED: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

/// Every checked simulator has the same entry points.
static REAL: OnceLock<(vk::PFN_vkGetInstanceProcAddr, ash::Instance, ash::Device)> =
    OnceLock::new();

thread_local! {
    /// Runs at the start of this thread's next allocation or free of a memory object.
    static STALL: RefCell<Option<Box<dyn FnOnce()>>> = RefCell::default();
}

fn stall() -> &'static ash::DeviceFnV1_0 {
    STALL.take().into_iter().for_each(|stall| stall());
    REAL.get().unwrap().2.fp_v1_0()
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    callbacks: *const vk::AllocationCallbacks,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: the caller's arguments, passed on.
    unsafe { (stall().allocate_memory)(device, info, callbacks, out) }
}

unsafe extern "system" fn free(
    device: vk::Device,
    memory: vk::DeviceMemory,
    callbacks: *const vk::AllocationCallbacks,
) {
    // SAFETY: the caller's arguments, passed on.
    unsafe { (stall().free_memory)(device, memory, callbacks) }
}

/// # Safety
/// `name` is a C string.
unsafe fn stand_in(name: *const c_char) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's promise; and whoever asks for a name restores its signature.
    unsafe {
        let function: *const () = match CStr::from_ptr(name).to_bytes() {
            b"vkGetDeviceProcAddr" => of_device as _,
            b"vkAllocateMemory" => allocate as _,
            b"vkFreeMemory" => free as _,
            _ => std::ptr::null(),
        };
        transmute::<*const (), vk::PFN_vkVoidFunction>(function)
    }
}

unsafe extern "system" fn of_device(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's arguments, passed on.
    unsafe { stand_in(name).or_else(|| REAL.get()?.1.get_device_proc_addr(device, name)) }
}

unsafe extern "system" fn of_instance(
    instance: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the caller's arguments, passed on.
    unsafe { stand_in(name).or_else(|| REAL.get()?.0(instance, name)) }
}

/// Runs a test with an allocator of 100 MiB of device memory, whose driver can be stalled.
fn with_slow_driver(test: impl FnOnce(&Simulator, &Allocator) + Send + 'static) {
    with_watchdog(|| {
        let simulator = simulator("discrete");
        let plain = simulator.open().unwrap();
        REAL.get_or_init(|| {
            (simulator.get_instance_proc_addr(), plain.instance().clone(), plain.raw().clone())
        });
        let handles = DeviceHandles::new(
            simulator.instance(),
            plain.physical_device(),
            simulator.device(),
            plain.api_version(),
        );
        // SAFETY: the handles are the simulator's, which outlives the allocator.
        let device = unsafe { Device::from_handles(handles.get_instance_proc_addr(of_instance)) };
        let options = AllocatorOptions::default().heap_size_limits(vec![(0, 100 * MIB)]);
        let allocator = Allocator::new(&device.unwrap(), options).unwrap();
        test(&simulator, &allocator);
        allocator.validate().unwrap();
        allocator.close().unwrap();
        assert_clean(&simulator);
    });
}

/// A thread that is inside the driver until `finish`.
struct Stalled<R>(mpsc::Sender<()>, JoinHandle<R>);

impl<R: Send + 'static> Stalled<R> {
    fn new(allocator: &Allocator, call: impl FnOnce(&Allocator) -> R + Send + 'static) -> Self {
        let ((entered, inside), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let allocator = allocator.clone();
        let thread = thread::spawn(move || {
            STALL.set(Some(Box::new(move || {
                entered.send(()).into_iter().for_each(|()| resumed.recv().unwrap())
            })));
            call(&allocator)
        });
        inside.recv().unwrap();
        Self(resume, thread)
    }

    fn finish(self) -> R {
        self.0.send(()).unwrap();
        self.1.join().unwrap()
    }

    /// Runs a call that has to wait for this thread, and sees that it does.
    fn finish_under<S: Send>(self, call: impl FnOnce() -> S + Send) -> (R, S) {
        thread::scope(|scope| {
            let waiter = scope.spawn(call);
            thread::sleep(Duration::from_millis(50));
            let has_waited = !waiter.is_finished();
            let outcomes = (self.finish(), waiter.join().unwrap());
            assert!(has_waited);
            outcomes
        })
    }
}

fn on_device() -> AllocationOptions<'static> {
    AllocationOptions::default().memory_type_bits(1)
}

fn take(allocator: &Allocator, size: u64) -> vma_core::Result<vma_core::Allocation> {
    allocator.allocate(&Requirements::new(size, 1), &on_device())
}

fn make_plain_calls(allocator: &Allocator) {
    let buffer = allocator.create_buffer(&buffer_info(1024), &on_device()).unwrap();
    assert_eq!(allocator.buffer(buffer.id).unwrap().handle, buffer.handle);
    assert!(allocator.budgets()[0].allocation_bytes >= 1024);
    allocator.statistics();
    allocator.set_frame_index(1);
    allocator.destroy(buffer.id).unwrap();
}

#[test]
fn plain_calls_do_not_wait_for_an_allocation_whether_it_succeeds_or_not() {
    for (flags, failures) in
        [(Flags::empty(), 0), (Flags::DEDICATED_MEMORY, 0), (Flags::empty(), 99)]
    {
        with_slow_driver(move |simulator, allocator| {
            let needs = Requirements::new(50 * MIB, 1);
            let other =
                Stalled::new(allocator, move |it| it.allocate(&needs, &on_device().flags(flags)));
            make_plain_calls(allocator);
            simulator.fail("vkAllocateMemory", 0, failures, REFUSED).unwrap();
            assert_eq!(other.finish().is_ok(), failures == 0);
            assert_eq!(allocator.budgets()[0].block_bytes, simulator.reserved_bytes());
        });
    }
}

#[test]
fn plain_calls_do_not_wait_for_a_free_or_for_a_new_pools_blocks() {
    with_slow_driver(|_, allocator| {
        let made = allocator
            .allocate(&Requirements::new(MIB, 1), &on_device().flags(Flags::DEDICATED_MEMORY))
            .unwrap();
        let other = Stalled::new(allocator, move |it| it.free(made.id));
        make_plain_calls(allocator);
        other.finish().unwrap();

        let options = PoolOptions::new(0).block_size(MIB).min_blocks(2);
        let other = Stalled::new(allocator, |it| it.create_pool(options));
        make_plain_calls(allocator);
        let pool = other.finish().unwrap();
        let other = Stalled::new(allocator, move |it| it.close_pool(pool));
        make_plain_calls(allocator);
        other.finish().unwrap();
    });
}

#[test]
fn two_threads_that_both_need_a_block_do_not_overshoot_a_heap_limit() {
    with_slow_driver(|simulator, allocator| {
        let other = Stalled::new(allocator, |it| take(it, 60 * MIB));
        assert!(matches!(take(allocator, 60 * MIB), Err(Error::OutOfDeviceMemory(_))));
        let _ = other.finish().unwrap();
        assert_eq!(simulator.peak_reserved_bytes(), 60 * MIB);
    });
}

#[test]
fn a_thread_waits_for_a_pools_only_block_and_gets_it_even_if_the_first_try_fails() {
    for failures in [0, 1] {
        with_slow_driver(move |simulator, allocator| {
            let pool =
                allocator.create_pool(PoolOptions::new(0).block_size(MIB).max_blocks(1)).unwrap();
            let call = move |it: &Allocator| {
                it.allocate(&Requirements::new(64, 1), &on_device().pool(pool))
            };
            let other = Stalled::new(allocator, call);
            simulator.fail("vkAllocateMemory", 0, failures, REFUSED).unwrap();
            let (first, second) = other.finish_under(|| call(allocator));
            assert!(second.is_ok() && (failures > 0 || first.is_ok()));
            assert_eq!(simulator.peak_reserved_bytes(), MIB);
        });
    }
}

#[test]
fn a_request_waits_for_the_room_that_a_free_is_making() {
    with_slow_driver(|_, allocator| {
        allocator.free(take(allocator, 60 * MIB).unwrap().id).unwrap();
        let other = Stalled::new(allocator, Allocator::trim);
        let _ = other.finish_under(|| take(allocator, 70 * MIB)).1.unwrap();
    });
}

#[test]
fn closing_waits_for_the_calls_that_are_in_the_driver() {
    for failures in [0, 99] {
        with_slow_driver(move |simulator, allocator| {
            let other = Stalled::new(allocator, |it| take(it, MIB));
            simulator.fail("vkAllocateMemory", 0, failures, REFUSED).unwrap();
            let close = || allocator.close().map(|_| simulator.memory_objects());
            assert_eq!(other.finish_under(close).1, Ok(0));
        });
    }
    with_slow_driver(|simulator, allocator| {
        allocator.free(take(allocator, MIB).unwrap().id).unwrap();
        let close = || allocator.close().map(|_| simulator.memory_objects());
        assert_eq!(Stalled::new(allocator, Allocator::trim).finish_under(close).1, Ok(0));
    });
}
