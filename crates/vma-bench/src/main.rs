//! Benchmarks of vma-core beside VMA, gpu-allocator and offset-allocator.
//!
//! Every implementation gets the same requests on the same driver, in turn, in one process. Its
//! placements are checked once before it is timed. `--help` lists the options.

mod callgrind;
mod contest;
mod driver;
mod footprint;
mod host_memory;
mod metered;
mod options;
mod placement;
mod replay;
mod report;
mod subjects;
mod suites;
mod targets;
mod workload;

use std::path::Path;

use anyhow::{Context, Result, ensure};

use options::Options;
use report::Report;
use workload::Source;

#[global_allocator]
static HOST: host_memory::Counting = host_memory::Counting;

/// What the suites share.
struct Bench {
    options: Options,
    source: Source,
    report: Report,
}

fn write(path: &Path, text: String) -> Result<()> {
    std::fs::write(path, text + "\n").with_context(|| format!("cannot write {}", path.display()))
}

fn main() -> Result<()> {
    let Some(options) = Options::parse(std::env::args_os().skip(1))? else {
        println!("{}", options::HELP);
        return Ok(());
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its times mean nothing. Build with --release.");
    }
    let source = Source::find(options.seed);
    let mut bench = Bench { options, source, report: Report::default() };
    if suites::drivers::is_child() {
        suites::drivers::run(&mut bench)?;
        println!("{}", serde_json::to_string(&(bench.report.rows, bench.report.failures))?);
        return Ok(());
    }
    println!("Workloads: {}", bench.source);
    for (suite, run) in suites::ALL {
        if bench.options.suites.has(suite) {
            run(&mut bench)?;
            print!("{}", bench.report.tables(suite));
        }
    }
    let Bench { options, source, report } = bench;
    ensure!(!report.rows.is_empty(), "nothing to run: check the names after --workload and --only");
    if !options.once {
        print!("{}", targets::table(&report, &source));
    }
    if let Some(path) = &options.json {
        write(path, serde_json::to_string_pretty(&report.rows)?)?;
    }
    if let Some(path) = &options.series {
        write(path, serde_json::to_string(&report.series)?)?;
    }
    report.failures.iter().for_each(|failure| println!("FAILED {failure}"));
    ensure!(!report.we_failed(), "pyvma failed a workload");
    Ok(())
}
