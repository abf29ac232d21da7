//! The `defrag` suite: a pool with fixed blocks, every move accepted, and no data copied.
//!
//! Each implementation defragments the layout that it made itself. The time runs from beginning
//! the defragmentation to ending it. Placements are checked before and after, in the first run.

use std::time::{Duration, Instant};

use anyhow::Result;
use vma_core::{Algorithm, DefragmentationAlgorithm as Ours};

use crate::driver::Driver;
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
    blocks_before: u64,
    blocks_after: u64,
    passes: Passes,
    time: Duration,
}

struct Trial<'a> {
    workload: &'a Workload,
    shape: PoolShape,
    limit: Duration,
    checked: bool,
}

impl Trial<'_> {
    /// `None` if it passed the time limit.
    fn run(&self, planner: Planner) -> Result<Option<Outcome>> {
        let (device, _) = Driver::PLAIN.open()?;
        match planner {
            Planner::Ours(algorithm) => {
                let allocator = pyvma::allocator(&device)?;
                self.run_on(pyvma::Pool::new(allocator, self.shape, Algorithm::Tlsf)?, algorithm)
            }
            Planner::Theirs(algorithm) => {
                self.run_on(vma::Pool::new(Vma::new(&device)?, self.shape)?, algorithm)
            }
        }
    }

    fn run_on<S: Movable>(&self, pool: S, algorithm: S::Algorithm) -> Result<Option<Outcome>> {
        let mut replay = Replay::new(pool, self.workload);
        if !self.checked {
            replay.run(&self.workload.ops)?;
        } else if !replay.check(self.workload, 1, self.limit)?.finished {
            return Ok(None);
        }
        let pool = &replay.subject;
        let (blocks_before, start) = (pool.blocks()?, Instant::now());
        let late = || self.checked && start.elapsed() > self.limit;
        let (passes, time) = measured(|| pool.defragment(algorithm, late));
        let (passes, stopped) = (passes?, late());
        if self.checked {
            replay.check_live(self.workload, |handle| pool.place(handle))?;
        }
        let outcome = Outcome { blocks_before, blocks_after: pool.blocks()?, passes, time };
        Ok((!stopped).then_some(outcome))
    }
}

/// VMA takes about half a minute on the largest workload, and the targets need its result.
fn time_limit(options: &Options) -> Duration {
    Duration::from_secs(if options.quick { 10 } else { 60 })
}

pub fn run(bench: &mut Bench) -> Result<()> {
    for (name, block_size) in WORKLOADS {
        if bench.options.workloads.has(name) {
            eprintln!("defrag {name}");
            let workload = &bench.source.load(name)?;
            let shape = PoolShape { block_size, single_block: false };
            let (limit, checked) = (time_limit(&bench.options), !bench.options.once);
            compare(bench, name, Trial { workload, shape, limit, checked })?;
        }
    }
    Ok(())
}

fn compare(Bench { options, report, .. }: &mut Bench, name: &str, trial: Trial) -> Result<()> {
    let bound = trial.workload.live_bytes.div_ceil(trial.shape.block_size);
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
                report.add(&key, "bound", bound as f64);
                report.add(&key, "blocks_before", outcome.blocks_before as f64);
                report.add(&key, "blocks_after", outcome.blocks_after as f64);
                report.add(&key, "bytes_moved", outcome.passes.bytes_moved as f64);
                report.add(&key, "passes", outcome.passes.count as f64);
                let runs = if options.once { 1 } else { options.repetitions_of(start.elapsed()) };
                finalists.push((key, planner, runs, vec![outcome.time]));
            }
        }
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
