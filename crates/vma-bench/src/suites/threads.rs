//! Two threads on their own pools of one allocator, against one thread. Each replays small-10k.

use std::sync::Barrier;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use vma_core::Algorithm;

use crate::Bench;
use crate::driver::Driver;
use crate::replay::Replay;
use crate::report::{Key, OURS, VMA, median};
use crate::subjects::vma::Vma;
use crate::subjects::{PoolShape, Subject, pyvma, vma};
use crate::workload::Workload;

const NAME: &str = "two-threads";
const SHAPE: PoolShape = PoolShape { block_size: 256 << 20, single_block: false };

pub fn run(bench: &mut Bench) -> Result<()> {
    if !bench.options.workloads.has(NAME) {
        return Ok(());
    }
    eprintln!("allocator {NAME}");
    let (workload, (device, _)) = (bench.source.load("small-10k")?, Driver::PLAIN.open()?);
    let ours = |threads| {
        let shared = pyvma::allocator(&device)?;
        let pool = || pyvma::Pool::<false>::new(shared.clone(), SHAPE, Algorithm::Tlsf);
        throughput(threads, &workload, pool)
    };
    let theirs = |threads| {
        let shared = Vma::new(&device)?;
        throughput(threads, &workload, || vma::Pool::<false>::new(shared.clone(), SHAPE))
    };
    let mut entrants: Vec<(_, &dyn Fn(usize) -> Result<f64>, _)> =
        vec![(OURS, &ours, Vec::new()), (VMA, &theirs, Vec::new())];
    entrants.retain(|(name, ..)| bench.options.implementations.has(name));
    for _ in 0..bench.options.repetitions() {
        for (_, throughput, speedups) in &mut entrants {
            speedups.push(throughput(2)? / throughput(1)?);
        }
    }
    for (name, _, speedups) in entrants {
        bench.report.add(&Key::new("allocator", NAME, name), "thread_speedup", median(speedups));
    }
    Ok(())
}

/// Replays a second, from the first thread's start to the last one's end.
fn throughput<S: Subject>(
    threads: usize,
    workload: &Workload,
    pool: impl Fn() -> Result<S> + Sync,
) -> Result<f64> {
    let barrier = Barrier::new(threads);
    let work = || {
        let replay = pool().map(|pool| Replay::new(pool, workload));
        barrier.wait();
        let (mut replay, start) = (replay?, Instant::now());
        replay.time(&workload.ops).map(|time| (start, start + time))
    };
    let spans = std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let ended = running.into_iter().map(|thread| thread.join());
        ended
            .map(|span| span.map_err(|_| anyhow!("a thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let whole = spans.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let (start, end) = whole.context("no thread ran")?;
    Ok(threads as f64 / (end - start).as_secs_f64())
}
