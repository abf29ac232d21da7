//! `replay.c`, built as a library with VMA or with vma-c behind it. Its loop is what is timed.

use std::ffi::c_void;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ash::vk;
use libloading::Library;
use vma_core::Device;

use super::Subject;
use crate::placement::Place;
use crate::workload::{Action, Op, Workload};

const CRATE: &str = env!("CARGO_MANIFEST_DIR");

type Allocator = *mut c_void;
type Slot = [u64; 3];
type Load = vk::PFN_vkGetInstanceProcAddr;

pub struct Program {
    open:
        unsafe extern "C" fn(Load, vk::Instance, vk::PhysicalDevice, vk::Device, u32) -> Allocator,
    run: unsafe extern "C" fn(Allocator, *mut Slot, *const Op, usize, bool) -> usize,
    place: unsafe extern "C" fn(Allocator, *const Slot, *mut u64, *mut u64),
    close: unsafe extern "C" fn(Allocator, *mut Slot, usize),
    _library: Library,
}

fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}:\n{}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// The build folder, and the folder of headers that vk-mem brings.
fn folders() -> Result<(PathBuf, PathBuf)> {
    let arguments = ["metadata", "--locked", "--format-version=1"];
    let metadata = run(Command::new(env!("CARGO")).args(arguments).current_dir(CRATE))?;
    let metadata: serde_json::Value = serde_json::from_slice(&metadata)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let peer = packages.find(|package| package["name"] == "vk-mem").context("no vk-mem")?;
    let path = |value: &serde_json::Value| value.as_str().map(PathBuf::from).context("no path");
    let vendor = path(&peer["manifest_path"])?.with_file_name("vendor");
    Ok((path(&metadata["target_directory"])?.join("release"), vendor))
}

impl Program {
    /// Builds it with us and with VMA, which has the settings that vk-mem gives it in a release.
    pub fn build_both() -> Result<[Self; 2]> {
        let (built, vendor) = folders()?;
        let arguments = ["build", "--quiet", "--release", "--locked", "-p", "vma-c"];
        run(Command::new(env!("CARGO")).args(arguments).current_dir(CRATE))?;
        let headers = ["VulkanMemoryAllocator", "Vulkan-Headers"];
        let headers = headers.map(|name| vendor.join(name).join("include"));
        let compiler = |name: &Path| {
            let mut command = Command::new("cc");
            command.args("-O3 -DNDEBUG -DVMA_STATIC_VULKAN_FUNCTIONS=0".split(' '));
            command.args("-shared -fPIC -fvisibility=hidden -Wl,--exclude-libs,ALL".split(' '));
            command.args(headers.iter().flat_map(|folder| ["-I".as_ref(), folder.as_os_str()]));
            command.arg("-o").arg(name).arg(Path::new(CRATE).join("replay.c"));
            command
        };
        let (ours, theirs) = (built.join("replay-pyvma.so"), built.join("replay-vma.so"));
        let shim = Path::new(CRATE).join("../vma-c/vma_rs.c");
        run(compiler(&ours).arg(shim).arg(built.join("libvma_rs.a")))?;
        let source = built.join("replay-vma.cpp");
        std::fs::write(&source, "#define VMA_IMPLEMENTATION\n#include \"vk_mem_alloc.h\"\n")?;
        run(compiler(&theirs).arg(source).arg("-lstdc++"))?;
        Ok([Self::load(&ours)?, Self::load(&theirs)?])
    }

    fn load(path: &Path) -> Result<Self> {
        // SAFETY: it was just built from `replay.c`, whose functions have these types.
        unsafe {
            let library = Library::new(path)?;
            Ok(Self {
                open: *library.get(b"replay_open")?,
                run: *library.get(b"replay_run")?,
                place: *library.get(b"replay_place")?,
                close: *library.get(b"replay_close")?,
                _library: library,
            })
        }
    }

    /// A new allocator, for bare allocations in their hints' memory types or else for resources.
    pub fn start(&self, device: &Device, work: &Workload, is_bare: bool) -> Result<Running<'_>> {
        let load = device.handles().get_instance_proc_addr.context("no entry points")?;
        let (instance, gpu) = (device.instance().handle(), device.physical_device());
        let version = device.api_version().min(vk::API_VERSION_1_3);
        // SAFETY: the handles belong together, and the device is dropped after the allocator.
        let allocator = unsafe { (self.open)(load, instance, gpu, device.raw().handle(), version) };
        ensure!(!allocator.is_null(), "vmaCreateAllocator failed");
        // Each is written now, so that the timing takes no page faults for them.
        let slots = (0..work.slots()).map(|_| std::hint::black_box([0; 3])).collect();
        Ok(Running { program: self, allocator, slots, is_bare, _device: device.clone() })
    }
}

pub struct Running<'a> {
    program: &'a Program,
    allocator: Allocator,
    slots: Vec<Slot>,
    is_bare: bool,
    _device: Device,
}

impl Subject for Running<'_> {
    type Handle = Op;

    fn allocate(&mut self, op: &Op) -> Option<(Op, Place)> {
        let mut place = Place::default();
        self.apply(&[*op]).filter(|&failed| failed == 0)?;
        let slot = &self.slots[op.slot as usize];
        // SAFETY: the slot has just been filled.
        unsafe { (self.program.place)(self.allocator, slot, &mut place.memory, &mut place.offset) };
        Some((*op, place))
    }

    fn free(&mut self, op: Op) -> bool {
        self.apply(&[Op { action: Action::Free, ..op }]) == Some(0)
    }

    fn start_frame(&mut self, index: u64) {
        self.apply(&[Op { action: Action::Frame, ..Op::buffer(index, 1) }]);
    }

    fn apply(&mut self, ops: &[Op]) -> Option<usize> {
        let (run, slots) = (self.program.run, self.slots.as_mut_ptr());
        // SAFETY: the operations are those of the workload that the slots were counted from.
        Some(unsafe { run(self.allocator, slots, ops.as_ptr(), ops.len(), self.is_bare) })
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        // SAFETY: each slot is live or empty, and the allocator is not used again.
        unsafe { (self.program.close)(self.allocator, self.slots.as_mut_ptr(), self.slots.len()) };
    }
}
