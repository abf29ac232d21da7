//! The `drivers` suite: the recordings as buffers and images on Mesa's drivers for GPUs.
//!
//! A drm-shim plays the kernel's part, so the times hold the driver's work and none of the
//! kernel's. A shim must be loaded as a process starts, so each driver gets a child of its own.

use std::cell::RefCell;
use std::env;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use vma_core::{Device, OpenOptions};

use crate::contest::{Contest, entrant};
use crate::driver::Driver;
use crate::replay::Replay;
use crate::report::{Key, OURS, VMA};
use crate::subjects::floor::Floor;
use crate::subjects::lifelike::{self, Ours, Theirs};
use crate::subjects::vma::{Resources, Vma};
use crate::subjects::{Subject, pyvma};
use crate::workload::Workload;
use crate::{Bench, metered};

pub const SUITE: &str = "drivers";
/// Each allocator on a device with no `VK_EXT_memory_budget`. With it both ask the driver for the
/// budgets every frame, which outweighs the rest where a frame creates little.
pub const OURS_NO_BUDGET: &str = "pyvma-no-budget";
pub const VMA_NO_BUDGET: &str = "vma-no-budget";
/// Names the folder into which scripts/bench has unpacked Debian sid.
const SID: &str = "PYVMA_BENCH_SID";
/// Tells a child its driver's name.
const CHILD: &str = "PYVMA_BENCH_DRIVER";

/// Each driver's name, manifest and shim, then any variable that chooses its chip.
pub fn all() -> impl Iterator<Item = Vec<&'static str>> {
    let lines = include_str!("../../../../scripts/platforms/drivers.txt").lines();
    lines.filter(|line| !line.starts_with('#')).map(|line| line.split_whitespace().collect())
}

/// Whether this process is a child, which only hands its rows to its parent.
pub fn is_child() -> bool {
    env::var_os(CHILD).is_some()
}

pub fn run(bench: &mut Bench) -> Result<()> {
    for driver in all().filter(|driver| !chosen(bench, driver[0]).is_empty()).collect::<Vec<_>>() {
        match (env::var(CHILD), env::var_os(SID)) {
            (Ok(name), _) if name == driver[0] => measure(bench, &name)?,
            (Ok(_), _) => {}
            (_, Some(sid)) => run_child(bench, Path::new(&sid), &driver)?,
            (_, None) => {
                println!("Skipped {}: scripts/bench --suite drivers sets it up", driver[0])
            }
        }
    }
    Ok(())
}

fn chosen(Bench { options, source, .. }: &Bench, driver: &str) -> Vec<String> {
    let is_chosen = |name: &&String| options.workloads.has(&format!("{driver}/{name}"));
    source.renderers.iter().filter(is_chosen).cloned().collect()
}

/// A row as a child prints it.
#[derive(Deserialize)]
struct Row<'a> {
    workload: String,
    implementation: &'a str,
    metric: &'a str,
    value: f64,
}

fn run_child(bench: &mut Bench, sid: &Path, driver: &[&str]) -> Result<()> {
    let libraries = sid.join("usr/lib/x86_64-linux-gnu");
    let output = Command::new(libraries.join("ld-linux-x86-64.so.2"))
        .args(["--preload", driver[2], "--library-path"])
        .args([libraries, env::current_exe()?])
        .args(env::args_os().skip(1))
        .env(CHILD, driver[0])
        .env("VK_DRIVER_FILES", sid.join("usr/share/vulkan/icd.d").join(driver[1]))
        .env("MESA_SHADER_CACHE_DISABLE", "true")
        .envs(driver[3..].iter().filter_map(|chip| chip.split_once('=')))
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot start the linker in {}", sid.display()))?;
    ensure!(output.status.success(), "the run on {} ended with {}", driver[0], output.status);
    // A report's names are static, and it lives as long as this process anyway.
    let (rows, failures): (Vec<Row>, Vec<String>) = serde_json::from_slice(output.stdout.leak())?;
    for Row { workload, implementation, metric, value } in rows {
        bench.report.add(&Key::new(SUITE, &workload, implementation), metric, value);
    }
    bench.report.failures.extend(failures);
    Ok(())
}

/// The device of whoever ran last. Honeykrisp keeps freed memory for reuse until a device closes,
/// and what several allocators leave there overruns the shim's 4 GiB, which crashes it.
#[derive(Default)]
struct LatestDevice(RefCell<Option<(&'static str, Device)>>);

impl LatestDevice {
    fn of(&self, who: &'static str) -> Result<Device> {
        let kept = self.0.take().filter(|(owner, _)| *owner == who);
        let device =
            kept.map_or_else(|| Device::open(&OpenOptions::default()), |(_, it)| Ok(it))?;
        self.0.replace(Some((who, device.clone())));
        Ok(device)
    }
}

fn without_budgets(device: &Device) -> Result<Device> {
    let mut handles = device.handles();
    handles.extensions.retain(|name| name != "VK_EXT_memory_budget");
    // SAFETY: the handles are this device's, and keep their owner.
    Ok(unsafe { device.intercepted(handles) }?)
}

fn measure(bench: &mut Bench, driver: &str) -> Result<()> {
    ensure!(!bench.options.instructions, "the suite {SUITE} cannot count instructions");
    let idle = Device::open(&OpenOptions::default())?;
    for recording in chosen(bench, driver) {
        let (name, latest) = (&format!("{driver}/{recording}"), LatestDevice::default());
        let (workload, list) = &lifelike::describe(&idle, &bench.source.load(&recording)?)?;
        let ours = |on: &Device| Ok(Ours(pyvma::allocator(on)?, list.iter()));
        let theirs = |on: &Device| Ok(Theirs(Resources(Vma::with_budgets(on)?), list.iter()));
        let largest = workload.ops.iter().map(|op| op.size).max().unwrap_or(1);
        let floor = |on: &Device| Ok(lifelike::Floor(Floor::of_size(on, largest)?, list.iter()));
        memory(bench, &Key::new(SUITE, name, OURS), &latest.of(OURS)?, workload, ours);
        memory(bench, &Key::new(SUITE, name, VMA), &latest.of(VMA)?, workload, theirs);
        let entrants = [
            entrant(OURS, |_| ours(&latest.of(OURS)?)),
            entrant(VMA, |_| theirs(&latest.of(VMA)?)),
            entrant(OURS_NO_BUDGET, |_| ours(&without_budgets(&latest.of(OURS_NO_BUDGET)?)?)),
            entrant(VMA_NO_BUDGET, |_| theirs(&without_budgets(&latest.of(VMA_NO_BUDGET)?)?)),
            entrant("floor", |_| floor(&latest.of("floor")?)),
        ];
        let driver = &Driver::Real(idle.clone());
        Contest { suite: SUITE, name, workload, driver, extras: &[] }.run(bench, entrants)?;
    }
    Ok(())
}

fn memory<S: Subject>(
    Bench { options, report, .. }: &mut Bench,
    key: &Key,
    device: &Device,
    workload: &Workload,
    make: impl Fn(&Device) -> Result<S>,
) {
    if options.once || !options.implementations.has(key.implementation) {
        return;
    }
    match metered::measure(device, |on| Replay::new(make(on)?, workload).run(&workload.ops)) {
        Ok(usage) => {
            let peak = usage.peak_bytes as f64 / workload.peak_bytes as f64;
            report.add(key, "reserved_over_live", peak);
            report.add(key, "driver_allocations", usage.allocations as f64);
        }
        Err(error) => report.fail(key, &error),
    }
}
