//! The `compaction` suite: waste frame by frame on the recordings, and what a call of `compact` costs.
//!
//! Memory is measured as in the `renderers` suite, at the end of each frame. Only requests for device
//! memory may move, and two frames are in flight.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use vma_core::Device;
use vma_sim::Simulator;

use crate::Bench;
use crate::driver;
use crate::report::{Key, OURS, VMA};
use crate::subjects::Subject;
use crate::subjects::compacting::{Buffers, Compacting, FRAMES_IN_USE};
use crate::subjects::vma::{Bare, Vma};
use crate::workload::{Action, Op, Workload};

/// Each suite, and the tenths by which it scales the sizes.
pub const SUITES: [(&str, u64); 3] =
    [("compaction", 10), ("compaction-x0.3", 3), ("compaction-x3", 30)];
pub const UNCOMPACTED: &str = "pyvma-uncompacted";
pub const VMA_PASSES: &str = "vma-one-pass";
pub const AT_REST: &str = "at-rest";
/// The workloads that time moves, by the number of live buffers.
pub const AT_WORK: [(&str, usize); 2] = [("at-work-10k", 10_000), ("at-work-1m", 1_000_000)];

#[derive(Default)]
struct Waste {
    /// The bytes reserved and live at the end of each frame.
    reserved: Vec<u64>,
    live: Vec<u64>,
    peak: u64,
    calls: u64,
    moved: u64,
    allocated: u64,
}

fn replay<S: Compacting>(
    make: fn(&Device) -> Result<S>,
    work: &Workload,
    compacts: bool,
) -> Result<Waste> {
    let simulator = Simulator::unchecked(driver::for_exact_buffers()?)?;
    let mut subject = make(&simulator.open()?)?;
    let (mut waste, mut handles, mut live) = (Waste::default(), Vec::new(), 0);
    for op in &work.ops {
        let slot = op.slot as usize;
        handles.resize_with(handles.len().max(slot + 1), || None);
        match op.action {
            Action::Allocate => {
                handles[slot] = Some(subject.allocate(op).context("a request was refused")?.0);
                (live, waste.allocated) = (live + op.size, waste.allocated + op.size);
            }
            Action::Free => {
                ensure!(
                    handles[slot].take().is_some_and(|handle| subject.free(handle)),
                    "a free failed"
                );
                live -= op.size;
            }
            Action::Frame => {
                waste.reserved.push(simulator.reserved_bytes());
                waste.live.push(live);
                subject.start_frame(op.size);
                waste.moved += if compacts { subject.compact()? } else { 0 };
            }
            Action::Refuse => {}
        }
    }
    (waste.peak, waste.calls) =
        (simulator.peak_reserved_bytes(), simulator.calls()["vkAllocateMemory"]);
    handles.into_iter().flatten().for_each(|handle| _ = subject.free(handle));
    Ok(waste)
}

pub fn run<const INDEX: usize>(bench: &mut Bench) -> Result<()> {
    let (suite, tenths) = SUITES[INDEX];
    for name in
        bench.source.renderers.clone().iter().filter(|name| bench.options.workloads.has(name))
    {
        let scale = |op: Op| anyhow::Ok(Op { size: (op.size * tenths).div_ceil(10), ..op });
        let work = &bench.source.load(name)?.try_map(scale)?;
        if !work.ops.iter().any(|op| op.action == Action::Frame) {
            continue;
        }
        let vma = |device: &Device| Vma::new(device).map(Bare::<true>);
        for who in [OURS, UNCOMPACTED, VMA, VMA_PASSES]
            .into_iter()
            .filter(|who| bench.options.implementations.has(who))
        {
            let waste = match who {
                OURS | UNCOMPACTED => replay(Buffers::new, work, who == OURS),
                _ => replay(vma, work, who == VMA_PASSES),
            }?;
            let (key, report) = (&Key::new(suite, name, who), &mut bench.report);
            let sum = |series: &[u64]| series.iter().map(|&bytes| bytes as f64).sum::<f64>();
            report.add(key, "by_frame", sum(&waste.reserved) / sum(&waste.live));
            report.add(key, "reserved_over_live", waste.peak as f64 / work.peak_bytes as f64);
            report.add(key, "driver_allocations", waste.calls as f64);
            report.add(key, "moved_over_allocated", waste.moved as f64 / waste.allocated as f64);
            if INDEX == 0 && bench.options.series.is_some() {
                let frames = format!("{name} by frame");
                report.add_series(&frames, who, waste.reserved);
                report.add_series(&frames, "live", waste.live);
            }
        }
    }
    if INDEX == 0 && !bench.options.exact && bench.options.implementations.has(OURS) {
        time(bench)?;
    }
    Ok(())
}

/// An allocator with `live` small buffers, which are every third of those that it has had.
fn fragmented(live: usize) -> Result<Buffers> {
    let mut subject = Buffers::new(&Simulator::unchecked(driver::for_exact_buffers()?)?.open()?)?;
    let mut made = Vec::new();
    for _ in 0..3 * live {
        made.push(subject.allocate(&Op::buffer(4096, 256)).context("a request was refused")?.0);
    }
    for (_, id) in made.into_iter().enumerate().filter(|(index, _)| index % 3 != 0) {
        ensure!(subject.free(id), "a free failed");
    }
    Ok(subject)
}

/// Compacts until it comes to rest, and returns the time in `compact` for each buffer moved.
fn settle(subject: &mut Buffers) -> Result<f64> {
    let (mut nanoseconds, mut bytes, mut quiet_frames) = (0, 0, 0);
    for frame in 1.. {
        subject.start_frame(frame);
        let start = Instant::now();
        let moved = subject.compact()?;
        nanoseconds += start.elapsed().as_nanos();
        (bytes, quiet_frames) = (bytes + moved, if moved == 0 { quiet_frames + 1 } else { 0 });
        if quiet_frames > 4 * FRAMES_IN_USE {
            break;
        }
    }
    ensure!(bytes > 0, "nothing was moved");
    Ok(nanoseconds as f64 / (bytes / 4096) as f64)
}

fn time(Bench { options, report, .. }: &mut Bench) -> Result<()> {
    let (suite, _) = SUITES[0];
    for (name, live) in AT_WORK.into_iter().filter(|(name, _)| options.workloads.has(name)) {
        report.add(&Key::new(suite, name, OURS), "ns_per_move", settle(&mut fragmented(live)?)?);
    }
    if options.workloads.has(AT_REST) {
        const CALLS: u32 = 200_000;
        let mut subject = fragmented(AT_WORK[0].1)?;
        settle(&mut subject)?;
        let start = Instant::now();
        (0..CALLS).try_for_each(|_| subject.compact().map(drop))?;
        let nanoseconds = start.elapsed().as_nanos() as f64 / f64::from(CALLS);
        report.add(&Key::new(suite, AT_REST, OURS), "ns_per_call", nanoseconds);
    }
    Ok(())
}
