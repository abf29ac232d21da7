//! The `virtual` suite: placement alone, in a block of 1.5 times the peak live bytes.

use anyhow::Result;
use vma_core::Algorithm;

use crate::Bench;
use crate::contest::{Contest, Extra, entrant};
use crate::driver::Driver;
use crate::report::{OURS, VMA};
use crate::subjects::{offset_allocator, pyvma, vma};
use crate::workload::generate::{self, Order};
use crate::workload::{BASELINE, Workload};

const LINEAR: [(&str, Order); 3] = [
    ("linear-stack", Order::Stack),
    ("linear-double-stack", Order::DoubleStack),
    ("linear-ring", Order::Ring),
];

fn contest<'a>(name: &'a str, workload: &'a Workload, extras: &'a [Extra]) -> Contest<'a> {
    Contest { suite: "virtual", name, workload, driver: &Driver::PLAIN, extras }
}

pub fn run(bench: &mut Bench) -> Result<()> {
    if bench.options.exact {
        return Ok(());
    }
    for name in BASELINE.into_iter().chain(["small-1m"]) {
        if !bench.options.workloads.has(name) {
            continue;
        }
        let workload = bench.source.load(name)?;
        let (size, live) = (workload.peak_bytes * 3 / 2, workload.slots());
        let mut entrants = vec![
            entrant(OURS, |_| pyvma::Virtual::<false>::new(size, Algorithm::Tlsf)),
            entrant(VMA, |_| vma::Virtual::<false>::new(size, false)),
        ];
        if BASELINE.contains(&name) {
            // Rounding to powers of two wastes up to half, and large requests need aligned room.
            let room = (4 * size).next_power_of_two();
            let make = move |_: &_| pyvma::Virtual::<false>::new(room, Algorithm::Buddy);
            entrants.push(entrant("pyvma-buddy", make));
        }
        if let Ok(size) = u32::try_from(size) {
            let make = move |_: &_| Ok(offset_allocator::Virtual::new(size, live));
            entrants.push(entrant("offset-allocator", make));
        }
        let extras: &[_] = match name {
            "small-10k" | "small-1m" => &[Extra::HostMemory, Extra::Instructions],
            _ => &[Extra::HostMemory],
        };
        contest(name, &workload, extras).run(bench, entrants)?;
    }
    for (name, order) in LINEAR {
        if bench.options.workloads.has(name) {
            let workload = generate::linear(order, 1_000, 400_000, bench.options.seed);
            let size = workload.peak_bytes * 3 / 2;
            let entrants = [
                entrant(OURS, |_| pyvma::Virtual::<true>::new(size, Algorithm::Linear)),
                entrant(VMA, |_| vma::Virtual::<true>::new(size, true)),
            ];
            contest(name, &workload, &[]).run(bench, entrants)?;
        }
    }
    Ok(())
}
