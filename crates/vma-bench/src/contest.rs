//! One workload on several implementations: each is checked once, then all are timed in turn.

use std::time::Duration;

use anyhow::Result;
use vma_core::Device;

use crate::driver::{self, Driver};
use crate::replay::{Checked, Replay, handles};
use crate::report::{Key, OURS, median};
use crate::subjects::Subject;
use crate::workload::Workload;
use crate::{Bench, callgrind, host_memory};

/// A short workload is replayed, on a new allocator each time, until a sample has this many.
const OPERATIONS_PER_SAMPLE: usize = 200_000;
/// With fewer live allocations, host memory would show an allocator's fixed cost.
const LIVE_FOR_HOST_MEMORY: usize = 5_000;

/// Replays on a new allocator. This hides the allocator's type from all but the inner loop.
trait Runner {
    fn check(
        &self,
        device: &Device,
        work: &Workload,
        page: u64,
        limit: Duration,
    ) -> Result<Checked>;
    fn time(&self, device: &Device, workload: &Workload) -> Result<Duration>;
    fn time_each(&self, device: &Device, work: &Workload, times: &mut Vec<Duration>) -> Result<()>;
    fn host_bytes(&self, device: &Device, workload: &Workload) -> Result<usize>;
}

impl<S: Subject, F: Fn(&Device) -> Result<S>> Runner for F {
    fn check(
        &self,
        device: &Device,
        work: &Workload,
        page: u64,
        limit: Duration,
    ) -> Result<Checked> {
        Replay::new(self(device)?, work).check(work, page, limit)
    }

    fn time(&self, device: &Device, workload: &Workload) -> Result<Duration> {
        let mut replay = Replay::new(self(device)?, workload);
        replay.run(&workload.ops[..workload.untimed])?;
        replay.time(workload.timed())
    }

    fn time_each(&self, device: &Device, work: &Workload, times: &mut Vec<Duration>) -> Result<()> {
        let mut replay = Replay::new(self(device)?, work);
        replay.run(&work.ops[..work.untimed])?;
        replay.time_each(work.timed(), times)
    }

    fn host_bytes(&self, device: &Device, workload: &Workload) -> Result<usize> {
        let handles = handles::<S>(workload);
        let (result, bytes) = host_memory::peak_during(|| {
            Replay { subject: self(device)?, handles }.run(&workload.ops)
        });
        result.map(|()| bytes)
    }
}

/// An implementation's name, and how to make a new allocator of it.
pub struct Entrant<'a>(&'static str, Box<dyn Runner + 'a>);

pub fn entrant<'a, S: Subject>(
    name: &'static str,
    make: impl Fn(&Device) -> Result<S> + 'a,
) -> Entrant<'a> {
    Entrant(name, Box::new(make))
}

/// What to measure besides the time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    /// Reserved bytes and driver calls.
    DeviceMemory,
    Latency,
    /// For ours only: VMA's C++ allocations cannot be seen from here.
    HostMemory,
    /// For ours only, where valgrind is installed.
    Instructions,
}

pub struct Contest<'a> {
    pub suite: &'static str,
    pub name: &'a str,
    pub workload: &'a Workload,
    pub driver: &'a Driver,
    pub extras: &'a [Extra],
}

/// An implementation whose placements were right.
struct Finalist<'a> {
    key: Key,
    runner: Box<dyn Runner + 'a>,
    device: Device,
    repetitions: usize,
}

impl Contest<'_> {
    pub fn run<'a>(
        &self,
        bench: &mut Bench,
        entrants: impl IntoIterator<Item = Entrant<'a>>,
    ) -> Result<()> {
        eprintln!("{} {}", self.suite, self.name);
        let mut finalists = Vec::new();
        for entrant in entrants {
            if bench.options.implementations.has(entrant.0) {
                finalists.extend(self.qualify(bench, entrant)?);
            }
        }
        let mut samples = vec![Vec::new(); finalists.len()];
        for repetition in 0..bench.options.repetitions() {
            for (finalist, samples) in finalists.iter().zip(&mut samples) {
                if repetition < finalist.repetitions {
                    samples.push(self.sample(finalist)?);
                }
            }
        }
        for (finalist, samples) in finalists.iter().zip(samples) {
            bench.report.add(&finalist.key, "ns_per_op", median(samples));
            self.measure_extras(bench, finalist)?;
        }
        Ok(())
    }

    fn rounds(&self) -> usize {
        // A layout that takes preparing is there to be slow, so it is not repeated.
        if self.workload.untimed > 0 {
            1
        } else {
            OPERATIONS_PER_SAMPLE.div_ceil(self.workload.ops.len())
        }
    }

    fn ns_per_op(&self, time: Duration) -> f64 {
        time.as_nanos() as f64 / self.workload.operations() as f64
    }

    /// The first run, which is the checked one.
    fn qualify<'a>(&self, bench: &mut Bench, entrant: Entrant<'a>) -> Result<Option<Finalist<'a>>> {
        let (Entrant(name, runner), Bench { options, report, .. }) = (entrant, bench);
        let key = Key::new(self.suite, self.name, name);
        let (mut device, mut simulator) = self.driver.open()?;
        if options.once {
            report.add(&key, "ns_per_op", self.ns_per_op(runner.time(&device, self.workload)?));
            report.add(&key, "operations", self.workload.operations() as f64);
            return Ok(None);
        }
        let (granularity, limit) = (driver::granularity(&device), options.time_limit());
        let mut checked = runner.check(&device, self.workload, granularity, limit);
        if let Err(error) = &checked {
            report.fail(&key, error);
            // VMA 3.3 sometimes lets an image share a page with a buffer. That stays a failure,
            // but with nothing else wrong a peer's time is still worth comparing.
            if granularity > 1 && name != OURS {
                (device, simulator) = self.driver.open()?;
                checked = runner.check(&device, self.workload, 1, limit);
            }
        }
        let Ok(run) = checked else { return Ok(None) };
        if !run.finished {
            report.stop(&key, options.time_limit());
            if !run.timed.is_zero() {
                report.add(&key, "ns_per_op_at_least", self.ns_per_op(run.timed));
            }
            return Ok(None);
        }
        if let Some(simulator) = simulator.filter(|_| self.extras.contains(&Extra::DeviceMemory)) {
            let ratio = simulator.peak_reserved_bytes() as f64 / self.workload.peak_bytes as f64;
            report.add(&key, "reserved_over_live", ratio);
            report.add(&key, "driver_allocations", simulator.calls()["vkAllocateMemory"] as f64);
        }
        if options.exact {
            return Ok(None);
        }
        let repetitions = options.repetitions_of(run.total * self.rounds() as u32);
        Ok(Some(Finalist { key, runner, device, repetitions }))
    }

    fn sample(&self, Finalist { runner, device, .. }: &Finalist) -> Result<f64> {
        let rounds = (0..self.rounds()).map(|_| runner.time(device, self.workload));
        Ok(self.ns_per_op(rounds.sum::<Result<Duration>>()?) / self.rounds() as f64)
    }

    fn measure_extras(&self, bench: &mut Bench, finalist: &Finalist) -> Result<()> {
        let (Finalist { key, runner, device, .. }, Bench { options, report, .. }) =
            (finalist, bench);
        if self.extras.contains(&Extra::Latency) {
            let mut times = Vec::with_capacity(self.rounds() * self.workload.ops.len());
            for _ in 0..self.rounds() {
                runner.time_each(device, self.workload, &mut times)?;
            }
            let rank = times.len() * 999 / 1000;
            report.add(key, "p999_ns", times.select_nth_unstable(rank).1.as_nanos() as f64);
        }
        let ours = |extra| key.implementation == OURS && self.extras.contains(&extra);
        let live = self.workload.slots();
        if ours(Extra::HostMemory) && live >= LIVE_FOR_HOST_MEMORY {
            let bytes = runner.host_bytes(device, self.workload)?;
            report.add(key, "host_bytes_per_allocation", bytes as f64 / live as f64);
        }
        let routine = || ours(Extra::Instructions) && !options.quick && callgrind::is_installed();
        if options.instructions || routine() {
            let count = callgrind::instructions(key, options.seed)?;
            report.add(key, "instructions_per_op", count / self.workload.operations() as f64);
        }
        Ok(())
    }
}
