//! A simulated Vulkan driver for testing device-memory allocators without a GPU.
//!
//! A [`Simulator`] is a table of Vulkan entry points behind its own `vkGetInstanceProcAddr`. It
//! takes its heaps, types and limits from a [`Profile`], executes transfers, records violations of
//! Vulkan's rules, and fails chosen calls on request. [`emulate`] shows the same profiles' memory
//! over a real driver, where a program's own shaders can run.
//!
//! ```
//! use ash::vk;
//! use vma_sim::{Profile, Simulator};
//!
//! let simulator = Simulator::new(Profile::preset("mobile")?)?;
//! let loader = ash::StaticFn { get_instance_proc_addr: simulator.get_instance_proc_addr() };
//! // SAFETY: the handles are the simulator's, and it outlives these calls.
//! unsafe {
//!     let instance = ash::Instance::load(&loader, simulator.instance());
//!     let device = ash::Device::load(instance.fp_v1_0(), simulator.device());
//!     let info = vk::MemoryAllocateInfo::default().allocation_size(4096);
//!     let memory = device.allocate_memory(&info, None)?;
//!     device.free_memory(memory, None);
//!     device.free_memory(memory, None);
//! }
//! assert_eq!(simulator.violations().len(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

/// Records a violation unless the condition holds, and yields the condition.
macro_rules! check {
    ($call:expr, $condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            $call.violate(format_args!($($message)+));
        }
        holds
    }};
}

/// Records a violation and refuses the call unless the condition holds.
macro_rules! require {
    ($call:expr, $condition:expr, $($message:tt)+) => {
        if !check!($call, $condition, $($message)+) {
            return Err($crate::driver::REFUSED);
        }
    };
}

mod commands;
mod driver;
mod emulation;
mod memory;
mod model;
mod profile;
mod resources;
mod simulator;

pub use emulation::emulate;
pub use memory::MemoryInfo;
pub use profile::{Heap, MemoryType, Profile, QueueFamily, Tile};
pub use resources::BufferInfo;
pub use simulator::Simulator;

/// Why a request to the simulator itself was refused. Every message is one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A profile is malformed, or there is no such preset.
    #[error("invalid device profile: {0}")]
    Profile(String),
    /// An argument names something that the simulator does not have.
    #[error("{0}")]
    Argument(String),
    /// The host could not supply this many bytes to back simulated memory.
    #[error("the host cannot back {0} bytes of simulated memory")]
    OutOfHostMemory(u64),
    /// The request cannot be met over a real driver.
    #[error("{0}")]
    Unavailable(String),
}
