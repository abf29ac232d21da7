//! The `cliffs` suite: hostile layouts at two sizes. Where the cost is flat, `growth` is near 1.

use anyhow::Result;
use vma_core::Algorithm;

use crate::Bench;
use crate::contest::{Contest, Entrant, entrant};
use crate::driver::Driver;
use crate::report::{Key, OURS, VMA};
use crate::subjects::vma::Vma;
use crate::subjects::{PoolShape, pyvma, vma};
use crate::workload::{Workload, cliffs};

const SIZES: [usize; 2] = [2_000, 20_000];

/// Where a workload runs.
#[derive(Clone, Copy)]
enum Arena {
    /// A pool that grows by blocks of this size.
    Blocks(u64),
    /// One block of exactly the peak live bytes.
    Full,
    /// One block that is too small. VMA 3 cannot evict, so it is left out.
    Cache(Algorithm),
    /// Buffers and images in the default pools, at granularity 65536.
    Resources,
}

/// Makes a workload from the number of live allocations and a seed.
type Build = fn(usize, u64) -> Workload;

const CLIFFS: [(&str, Build, Arena); 8] = [
    ("alignment", cliffs::alignment, Arena::Blocks(256 << 20)),
    ("granularity", cliffs::granularity, Arena::Resources),
    ("many-blocks", cliffs::many_blocks, Arena::Blocks(128 << 10)),
    ("min-offset", cliffs::min_offset, Arena::Blocks(256 << 20)),
    ("full-by-size", cliffs::full_by_size, Arena::Full),
    ("full-by-alignment", cliffs::full_by_alignment, Arena::Full),
    ("eviction-tlsf", cliffs::eviction, Arena::Cache(Algorithm::Tlsf)),
    ("eviction-buddy", cliffs::eviction, Arena::Cache(Algorithm::Buddy)),
];

fn entrants(arena: Arena, live: usize, workload: &Workload) -> Vec<Entrant<'static>> {
    let ours = |shape, algorithm| {
        entrant(OURS, move |device| {
            pyvma::Pool::<true>::new(pyvma::allocator(device)?, shape, algorithm)
        })
    };
    let both = |shape| {
        let theirs = entrant(VMA, move |device| vma::Pool::<true>::new(Vma::new(device)?, shape));
        vec![ours(shape, Algorithm::Tlsf), theirs]
    };
    let one_block = |block_size| PoolShape { block_size, single_block: true };
    match arena {
        Arena::Blocks(block_size) => both(PoolShape { block_size, single_block: false }),
        Arena::Full => both(one_block(workload.peak_bytes)),
        Arena::Cache(algorithm) => vec![ours(one_block(live as u64 * 4096), algorithm)],
        Arena::Resources => vec![
            entrant(OURS, |device| pyvma::allocator(device).map(pyvma::Resources)),
            entrant(VMA, |device| Vma::new(device).map(vma::Resources)),
        ],
    }
}

pub fn run(bench: &mut Bench) -> Result<()> {
    if bench.options.exact {
        return Ok(());
    }
    for (cliff, build, arena) in CLIFFS {
        let names = SIZES.map(|live| format!("{cliff}-{}k", live / 1000));
        let granularity = if matches!(arena, Arena::Resources) { 65536 } else { 1 };
        let driver = &Driver::Simulated { granularity };
        for (name, live) in names.iter().zip(SIZES) {
            if bench.options.workloads.has(name) {
                let workload = &build(live, bench.options.seed);
                Contest { suite: "cliffs", name, workload, driver, extras: &[] }
                    .run(bench, entrants(arena, live, workload))?;
            }
        }
        for implementation in [OURS, VMA] {
            let time = |name| bench.report.value("cliffs", name, implementation, "ns_per_op");
            if let (Some(few), Some(many)) = (time(&names[0]), time(&names[1])) {
                bench.report.add(&Key::new("cliffs", cliff, implementation), "growth", many / few);
            }
        }
    }
    Ok(())
}
