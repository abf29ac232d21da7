//! The `defrag` suite: every move is accepted, and no data is copied.
//!
//! The synthetic workloads run in a pool with fixed blocks. The recording is replayed whole in the
//! default pools, with a memory type for each access.
//!
//! Each implementation defragments the layout that it made itself. The time runs from beginning
//! the defragmentation to ending it. Placements are checked before and after, in the first run.

use std::time::{Duration, Instant};

use anyhow::Result;
use vma_core::{Algorithm, DefragmentationAlgorithm as Ours};
use vma_sim::Simulator;

use crate::driver;
use crate::options::Options;
use crate::replay::{Replay, measured};
use crate::report::{Key, OURS, VMA, median};
use crate::subjects::vma::{Defragmentation as Theirs, Vma};
use crate::subjects::{Movable, Passes, PoolShape, pyvma, vma};
use crate::workload::Workload;
use crate::{Bench, callgrind};

/// Names and block sizes.
pub const WORKLOADS: [(&str, u64); 3] = [
    ("fragmented-scene-5k", 256 << 20),
    ("fragmented-small-10k", 16 << 20),
    ("fragmented-small-100k", 16 << 20),
];

pub const RECORDING: &str = "0ad-zink";

#[derive(Clone, Copy)]
enum Planner {
    Ours(Ours),
    Theirs(Theirs),
}

const PLANNERS: [(&str, Planner); 6] = [
    (OURS, Planner::Ours(Ours::Balanced)),
    (VMA, Planner::Theirs(Theirs::Balanced)),
    ("pyvma-fast", Planner::Ours(Ours::Fast)),
    ("vma-fast", Planner::Theirs(Theirs::Fast)),
    ("pyvma-full", Planner::Ours(Ours::Full)),
    ("pyvma-extensive", Planner::Ours(Ours::Extensive)),
];

struct Outcome {
    blocks_before: usize,
    blocks_after: usize,
    reserved_before: u64,
    reserved_after: u64,
    passes: Passes,
    time: Duration,
}

struct Trial<'a> {
    workload: &'a Workload,
    /// `None` for the default pools.
    shape: Option<PoolShape>,
    limit: Duration,
    checked: bool,
}

impl Trial<'_> {
    /// `None` if it passed the time limit.
    fn run(&self, planner: Planner) -> Result<Option<Outcome>> {
        let simulator = &Simulator::unchecked(match self.shape {
            Some(_) => driver::one_type(1)?,
            None => driver::type_for_each_access()?,
        })?;
        let device = &simulator.open()?;
        match (planner, self.shape) {
            (Planner::Ours(algorithm), Some(shape)) => {
                let pool = pyvma::Pool::new(pyvma::allocator(device)?, shape, Algorithm::Tlsf)?;
                self.run_on(pool, algorithm, simulator)
            }
            (Planner::Ours(algorithm), None) => {
                self.run_on(pyvma::Bare(pyvma::allocator(device)?), algorithm, simulator)
            }
            (Planner::Theirs(algorithm), Some(shape)) => {
                self.run_on(vma::Pool::new(Vma::new(device)?, shape)?, algorithm, simulator)
            }
            (Planner::Theirs(algorithm), None) => {
                self.run_on(vma::Bare(Vma::new(device)?), algorithm, simulator)
            }
        }
    }

    fn run_on<S: Movable>(
        &self,
        pool: S,
        algorithm: S::Algorithm,
        simulator: &Simulator,
    ) -> Result<Option<Outcome>> {
        let mut replay = Replay::new(pool, self.workload);
        if !self.checked {
            replay.run(&self.workload.ops)?;
        } else if !replay.check(self.workload, 1, self.limit)?.finished {
            return Ok(None);
        }
        let pool = &replay.subject;
        let held = || (simulator.memory_objects(), simulator.reserved_bytes());
        let ((blocks_before, reserved_before), start) = (held(), Instant::now());
        let late = || self.checked && start.elapsed() > self.limit;
        let (passes, time) = measured(|| pool.defragment(algorithm, late));
        let (passes, stopped) = (passes?, late());
        if self.checked {
            replay.check_live(self.workload, |handle| pool.place(handle))?;
        }
        let (blocks_after, reserved_after) = held();
        let outcome =
            Outcome { blocks_before, blocks_after, reserved_before, reserved_after, passes, time };
        Ok((!stopped).then_some(outcome))
    }
}

/// VMA takes about half a minute on the largest workload, and the targets need its result.
fn time_limit(options: &Options) -> Duration {
    Duration::from_secs(if options.quick { 10 } else { 60 })
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let fixed = WORKLOADS
        .map(|(name, block_size)| (name, Some(PoolShape { block_size, single_block: false })));
    let is_recorded = bench.source.renderers.iter().any(|name| name == RECORDING);
    for (name, shape) in fixed.into_iter().chain(is_recorded.then_some((RECORDING, None))) {
        if bench.options.workloads.has(name) {
            eprintln!("defrag {name}");
            let workload = &bench.source.load(name)?;
            let (limit, checked) = (time_limit(&bench.options), !bench.options.once);
            compare(bench, name, Trial { workload, shape, limit, checked })?;
        }
    }
    Ok(())
}

fn compare(Bench { options, report, .. }: &mut Bench, name: &str, trial: Trial) -> Result<()> {
    let live = trial.workload.live_bytes;
    let mut finalists = Vec::new();
    for (implementation, planner) in PLANNERS {
        if !options.implementations.has(implementation) {
            continue;
        }
        let (key, start) = (Key::new("defrag", name, implementation), Instant::now());
        match trial.run(planner) {
            Err(error) => report.fail(&key, &error),
            Ok(None) => report.stop(&key, trial.limit),
            Ok(Some(outcome)) => {
                if let Some(shape) = trial.shape {
                    report.add(&key, "bound", live.div_ceil(shape.block_size) as f64);
                } else {
                    let over_live = |bytes| bytes as f64 / live as f64;
                    report.add(
                        &key,
                        "reserved_over_live_before",
                        over_live(outcome.reserved_before),
                    );
                    report.add(&key, "reserved_over_live", over_live(outcome.reserved_after));
                }
                report.add(&key, "blocks_before", outcome.blocks_before as f64);
                report.add(&key, "blocks_after", outcome.blocks_after as f64);
                report.add(&key, "bytes_moved", outcome.passes.bytes_moved as f64);
                report.add(&key, "passes", outcome.passes.count as f64);
                let runs = if options.once { 1 } else { options.repetitions_of(start.elapsed()) };
                finalists.push((key, planner, runs, vec![outcome.time]));
            }
        }
    }
    if options.exact {
        return Ok(());
    }
    let trial = Trial { checked: false, ..trial };
    for repetition in 1..options.repetitions() {
        for (_, planner, _, times) in finalists.iter_mut().filter(|entry| repetition < entry.2) {
            times.extend(trial.run(*planner)?.map(|outcome| outcome.time));
        }
    }
    for (key, _, _, times) in finalists {
        let times = times.iter().map(|time| time.as_secs_f64() * 1e3).collect();
        report.add(&key, "plan_ms", median(times));
        if options.instructions {
            report.add(&key, "instructions", callgrind::instructions(&key, options.seed)?);
        }
    }
    Ok(())
}
