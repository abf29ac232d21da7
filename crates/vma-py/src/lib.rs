//! `pyvma._native`: conversion and lifetimes around vma-core, and no policy.
//!
//! The locks in this crate guard Python references. They are held only for a lookup or a swap:
//! never while Python code runs, an object is dropped, or the GIL is taken or given up.
//! The core is called in three ways, which `allocator/calls.rs` compares.
//! Python code is run through `interpreter`, which says why; `python` lists the modules called.

mod access;
mod allocation;
mod allocator;
mod arena;
mod batch;
mod convert;
mod defragmentation;
mod device;
mod enums;
mod errors;
mod interpreter;
mod interrupts;
mod lifetime;
mod mapping;
mod options;
mod pool;
mod python;
mod registry;
mod resources;
mod simulator;
mod values;
mod virtual_block;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use super::{
        allocation::Allocation,
        allocator::Allocator,
        arena::{Arena, Slice},
        batch::{Readback, Ticket, TransferBatch},
        defragmentation::{Passes, RecordedDefragmentation, VirtualPasses},
        device::Device,
        mapping::Mapping,
        pool::Pool,
        resources::{Buffer, Image},
        simulator::Simulator,
        virtual_block::{VirtualAllocation, VirtualBlock},
    };

    #[pymodule_init]
    fn init(module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        super::python::preload(module.py())?;
        super::enums::preload(module.py())
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
