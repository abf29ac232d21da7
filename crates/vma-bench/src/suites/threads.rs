//! Two threads on one allocator, against one thread. Each replays small-10k.

use std::sync::Barrier;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use vma_core::{Algorithm, Device};

use crate::Bench;
use crate::driver::Driver;
use crate::replay::Replay;
use crate::report::{Key, OURS, VMA, median};
use crate::subjects::vma::Vma;
use crate::subjects::{PoolShape, Subject, pyvma, vma};
use crate::workload::Workload;

pub const OWN_POOLS: &str = "two-threads";
pub const ONE_POOL: &str = "two-threads-one-pool";
pub const ONE_POOL_RESOURCES: &str = "two-threads-one-pool-resources";

const SHAPE: PoolShape = PoolShape { block_size: 256 << 20, single_block: false };

/// How the threads use the allocator.
#[derive(Clone, Copy)]
enum Sharing {
    OwnPools,
    DefaultPool,
    /// They create buffers.
    DefaultPoolResources,
}

const CASES: [(&str, Sharing); 3] = [
    (OWN_POOLS, Sharing::OwnPools),
    (ONE_POOL, Sharing::DefaultPool),
    (ONE_POOL_RESOURCES, Sharing::DefaultPoolResources),
];

type Throughput = fn(&Device, Sharing, usize, &Workload) -> Result<f64>;

fn ours(device: &Device, sharing: Sharing, threads: usize, work: &Workload) -> Result<f64> {
    let shared = pyvma::allocator(device)?;
    match sharing {
        Sharing::OwnPools => throughput(threads, work, || {
            pyvma::Pool::<false>::new(shared.clone(), SHAPE, Algorithm::Tlsf)
        }),
        Sharing::DefaultPool => {
            throughput(threads, work, || Ok(pyvma::Bare::<false>(shared.clone())))
        }
        Sharing::DefaultPoolResources => {
            throughput(threads, work, || Ok(pyvma::Resources(shared.clone())))
        }
    }
}

fn theirs(device: &Device, sharing: Sharing, threads: usize, work: &Workload) -> Result<f64> {
    let shared = Vma::new(device)?;
    match sharing {
        Sharing::OwnPools => {
            throughput(threads, work, || vma::Pool::<false>::new(shared.clone(), SHAPE))
        }
        Sharing::DefaultPool => {
            throughput(threads, work, || Ok(vma::Bare::<false>(shared.clone())))
        }
        Sharing::DefaultPoolResources => {
            throughput(threads, work, || Ok(vma::Resources(shared.clone())))
        }
    }
}

pub fn run(Bench { options, source, report }: &mut Bench) -> Result<()> {
    for (name, sharing) in CASES.into_iter().filter(|(name, _)| options.workloads.has(name)) {
        eprintln!("allocator {name}");
        let (workload, (device, _)) = (source.load("small-10k")?, Driver::PLAIN.open()?);
        let mut entrants: Vec<(_, Throughput, _)> =
            vec![(OURS, ours, Vec::new()), (VMA, theirs, Vec::new())];
        entrants.retain(|(who, ..)| options.implementations.has(who));
        for _ in 0..options.repetitions() {
            for (_, throughput, speedups) in &mut entrants {
                let with = |threads| throughput(&device, sharing, threads, &workload);
                speedups.push(with(2)? / with(1)?);
            }
        }
        for (who, _, speedups) in entrants {
            report.add(&Key::new("allocator", name, who), "thread_speedup", median(speedups));
        }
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
