//! The `renderers` suite: recordings of real programs, and variants that change their requests.
//!
//! Memory and driver calls are those of bare allocations at granularity 1, with a memory type for
//! each access. The time is that of buffers and images in one memory type at granularity 1024.

use std::convert::Infallible;

use anyhow::Result;

use super::allocator::resource_entrants;
use crate::Bench;
use crate::contest::{Contest, Entrant, entrant};
use crate::driver::Driver;
use crate::footprint::Footprint;
use crate::report::{FEWEST_CALLS, Key, OURS, VMA};
use crate::subjects::c_program::Program;
use crate::subjects::floor::Floor;
use crate::subjects::resources::as_required;
use crate::subjects::vma::Vma;
use crate::subjects::{gpu_allocator, pyvma, vma};
use crate::workload::{Op, Workload};

pub const SUITE: &str = "renderers";
/// The same measures of one C program, linked with us and with VMA.
pub const FROM_C: &str = "renderers-c";

type Change = fn(Op) -> Op;

/// Each is a suite of its own, so that its rows keep the recordings' names.
pub const VARIANTS: [(&str, Change); 4] = [
    ("renderers-x0.3", |op| Op { size: (op.size * 3).div_ceil(10), ..op }),
    ("renderers-x3", |op| Op { size: op.size * 3, ..op }),
    ("renderers-align-64k", align_image),
    ("renderers-pages-64k", pad_image),
];

/// The gaps between images count as waste.
fn align_image(op: Op) -> Op {
    if op.image { Op { alignment_log2: 16, ..op } } else { op }
}

/// The gaps count as live, as where a driver rounds an image's size up to its alignment.
fn pad_image(op: Op) -> Op {
    if op.image { Op { size: op.size.next_multiple_of(1 << 16), ..align_image(op) } } else { op }
}

pub fn run(bench: &mut Bench) -> Result<()> {
    for name in chosen(bench) {
        let workload = bench.source.load(&name)?;
        if !bench.options.once {
            memory(bench, SUITE, &name, &workload);
        }
        if !bench.options.exact {
            let others = [
                entrant(FEWEST_CALLS, |device| {
                    pyvma::with_fewest_calls(device).map(pyvma::Resources)
                }),
                entrant("floor", Floor::new),
            ];
            time(bench, SUITE, &name, &workload, resource_entrants().into_iter().chain(others))?;
        }
    }
    Ok(())
}

pub fn run_from_c(bench: &mut Bench) -> Result<()> {
    let names = chosen(bench);
    if names.is_empty() {
        return Ok(());
    }
    let (limit, [ours, theirs]) = (bench.options.time_limit(), &Program::build_both()?);
    for name in names {
        let work = &bench.source.load(&name)?;
        if !bench.options.once {
            let of =
                |program: &Program| Footprint::of(|on| program.start(on, work, true), work, limit);
            record_memory(
                bench,
                FROM_C,
                &name,
                work,
                &[(OURS, &|| of(ours)), (VMA, &|| of(theirs))],
            );
        }
        if !bench.options.exact {
            let entrants = [(OURS, ours), (VMA, theirs)].map(|(who, program)| {
                entrant(who, move |device| program.start(device, work, false))
            });
            time(bench, FROM_C, &name, work, entrants)?;
        }
    }
    Ok(())
}

pub fn run_variant<const INDEX: usize>(bench: &mut Bench) -> Result<()> {
    let (suite, change) = VARIANTS[INDEX];
    for name in chosen(bench) {
        let workload = bench.source.load(&name)?.try_map(|op| Ok::<_, Infallible>(change(op)))?;
        memory(bench, suite, &name, &workload);
    }
    Ok(())
}

fn chosen(Bench { options, source, .. }: &Bench) -> Vec<String> {
    source.renderers.iter().filter(|name| options.workloads.has(name)).cloned().collect()
}

fn memory(bench: &mut Bench, suite: &'static str, name: &str, work: &Workload) {
    let limit = bench.options.time_limit();
    let entrants: [Measure; 4] = [
        (OURS, &|| Footprint::of(|on| pyvma::allocator(on).map(pyvma::Bare::<true>), work, limit)),
        (VMA, &|| Footprint::of(|on| Vma::new(on).map(vma::Bare::<true>), work, limit)),
        (FEWEST_CALLS, &|| {
            Footprint::of(|on| pyvma::with_fewest_calls(on).map(pyvma::Bare::<true>), work, limit)
        }),
        ("gpu-allocator", &|| Footprint::of(gpu_allocator::Bare::<true>::new, work, limit)),
    ];
    record_memory(bench, suite, name, work, &entrants);
}

type Measure<'a> = (&'static str, &'a dyn Fn() -> Result<Option<Footprint>>);

fn record_memory(
    Bench { options, report, .. }: &mut Bench,
    suite: &'static str,
    name: &str,
    work: &Workload,
    entrants: &[Measure],
) {
    let keeps_series = suite == SUITE && options.series.is_some();
    if keeps_series {
        report.add_series(name, "live", work.live_series());
    }
    for &(who, measure) in entrants.iter().filter(|(who, _)| options.implementations.has(who)) {
        let key = Key::new(suite, name, who);
        match measure() {
            Err(error) => report.fail(&key, &error),
            Ok(None) => report.stop(&key, options.time_limit()),
            Ok(Some(footprint)) => {
                footprint.report(work, &key, report);
                if keeps_series {
                    report.add_series(name, who, footprint.reserved);
                }
            }
        }
    }
}

fn time<'a>(
    bench: &mut Bench,
    suite: &'static str,
    name: &str,
    recording: &Workload,
    entrants: impl IntoIterator<Item = Entrant<'a>>,
) -> Result<()> {
    let driver = &Driver::Simulated { granularity: 1024 };
    let (device, _) = driver.open()?;
    let workload = &recording.try_map(|op| as_required(&device, op))?;
    Contest { suite, name, workload, driver, extras: &[] }.run(bench, entrants)
}
