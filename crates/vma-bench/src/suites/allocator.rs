//! The `allocator` suite: bare allocations, then buffers and images, in the default pools.

use anyhow::Result;
use vma_core::{Device, OpenOptions};

use super::threads;
use crate::Bench;
use crate::contest::{Contest, Entrant, Extra, entrant};
use crate::driver::Driver;
use crate::report::{OURS, VMA};
use crate::subjects::resources::as_required;
use crate::subjects::vma::Vma;
use crate::subjects::{gpu_allocator, pyvma, vma};
use crate::workload::BASELINE;

const SUITE: &str = "allocator";
const LAVAPIPE: &str = "lavapipe-create-buffer";

pub fn run(bench: &mut Bench) -> Result<()> {
    for name in BASELINE {
        if bench.options.workloads.has(name) {
            let workload = &bench.source.load(name)?;
            let extras = &[Extra::DeviceMemory, Extra::Latency, Extra::HostMemory];
            let entrants = [
                entrant(OURS, |device| pyvma::allocator(device).map(pyvma::Bare::<false>)),
                entrant(VMA, |device| Vma::new(device).map(vma::Bare::<false>)),
                entrant("gpu-allocator", gpu_allocator::Bare::<false>::new),
            ];
            Contest { suite: SUITE, name, workload, driver: &Driver::PLAIN, extras }
                .run(bench, entrants)?;
        }
    }
    if bench.options.exact {
        return Ok(());
    }
    for granularity in [1024, 65536] {
        let name = format!("mix-granularity-{granularity}");
        if bench.options.workloads.has(&name) {
            resources(bench, &name, "scene-5k", &Driver::Simulated { granularity })?;
        }
    }
    if bench.options.workloads.has(LAVAPIPE) {
        match Device::open(&OpenOptions::default().name("llvmpipe")) {
            Ok(device) => resources(bench, LAVAPIPE, "small-10k", &Driver::Real(device))?,
            Err(error) => println!("Skipped {LAVAPIPE}: {error}"),
        }
    }
    threads::run(bench)
}

/// Creates a buffer or an image for each request of the workload `base`.
fn resources(bench: &mut Bench, name: &str, base: &str, driver: &Driver) -> Result<()> {
    let (device, _) = driver.open()?;
    let workload = &bench.source.load(base)?.try_map(|op| as_required(&device, op))?;
    let extras = &[Extra::DeviceMemory, Extra::Latency];
    Contest { suite: SUITE, name, workload, driver, extras }.run(bench, resource_entrants())
}

pub fn resource_entrants() -> [Entrant<'static>; 3] {
    [
        entrant(OURS, |device| pyvma::allocator(device).map(pyvma::Resources)),
        entrant(VMA, |device| Vma::new(device).map(vma::Resources)),
        entrant("gpu-allocator", |device| {
            gpu_allocator::Bare::new(device).map(gpu_allocator::Resources)
        }),
    ]
}
