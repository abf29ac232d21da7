//! What a workload costs in device memory and driver calls. The figures are exact.
//!
//! They come from the checking simulator, never from an allocator's own statistics.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use ash::vk::{self, Handle};
use vma_core::Device;
use vma_sim::Simulator;

use crate::driver;
use crate::placement::Place;
use crate::replay::Replay;
use crate::report::{Key, Report};
use crate::subjects::Subject;
use crate::workload::{Op, Workload};

/// A driver may round each memory object up to its large page.
const LARGE_PAGE: u64 = 2 << 20;

/// The rounded bytes and the objects are looked at after each operation, not inside one.
#[derive(Default)]
pub struct Footprint {
    /// The reserved bytes after each allocation and each free.
    pub reserved: Vec<u64>,
    peak_bytes: u64,
    peak_rounded_bytes: u64,
    most_objects: usize,
    driver_allocations: u64,
}

impl Footprint {
    /// Replays with every placement checked. `None` if the allocator passed the time limit.
    pub fn of<S: Subject>(
        make: impl Fn(&Device) -> Result<S>,
        workload: &Workload,
        limit: Duration,
    ) -> Result<Option<Self>> {
        let simulator = Simulator::new(driver::type_for_each_access()?)?;
        let watched = Watched {
            subject: make(&simulator.open()?)?,
            simulator: &simulator,
            sizes: HashMap::new(),
            missed_an_object: false,
            footprint: Self::default(),
        };
        let mut replay = Replay::new(watched, workload);
        let finished = replay.check(workload, 1, limit)?.finished;
        ensure!(!replay.subject.missed_an_object, "a memory object never held an allocation");
        let violations = simulator.violations();
        ensure!(violations.is_empty(), "{}", violations[0]);
        Ok(finished.then(|| Self {
            peak_bytes: simulator.peak_reserved_bytes(),
            driver_allocations: simulator.calls()["vkAllocateMemory"],
            ..std::mem::take(&mut replay.subject.footprint)
        }))
    }

    pub fn report(&self, workload: &Workload, key: &Key, report: &mut Report) {
        let over_peak = |bytes| bytes as f64 / workload.peak_bytes as f64;
        let sum = |series: &[u64]| series.iter().map(|&bytes| bytes as f64).sum::<f64>();
        let over_time = sum(&self.reserved) / sum(&workload.live_series());
        let rounded = self.peak_rounded_bytes.max(self.peak_bytes);
        report.add(key, "reserved_over_live", over_peak(self.peak_bytes));
        report.add(key, "reserved_over_live_over_time", over_time);
        report.add(key, "rounded_over_live", over_peak(rounded));
        report.add(key, "driver_allocations", self.driver_allocations as f64);
        report.add(key, "most_memory_objects", self.most_objects as f64);
    }
}

/// An allocator whose driver is looked at after every operation.
struct Watched<'a, S> {
    subject: S,
    simulator: &'a Simulator,
    /// The memory objects that allocations have named, until the driver says that they are gone.
    sizes: HashMap<u64, u64>,
    missed_an_object: bool,
    footprint: Footprint,
}

impl<S> Watched<'_, S> {
    /// The peaks can rise only when there is a new memory object.
    fn count_objects(&mut self, new: u64) {
        self.sizes.insert(new, 0);
        self.sizes.retain(|&memory, size| {
            let info = self.simulator.memory_info(vk::DeviceMemory::from_raw(memory));
            info.map(|info| *size = info.size).is_some()
        });
        self.missed_an_object |= self.sizes.len() != self.simulator.memory_objects();
        let rounded = self.sizes.values().map(|size| size.next_multiple_of(LARGE_PAGE)).sum();
        self.footprint.peak_rounded_bytes = self.footprint.peak_rounded_bytes.max(rounded);
        self.footprint.most_objects = self.footprint.most_objects.max(self.sizes.len());
    }
}

impl<S: Subject> Subject for Watched<'_, S> {
    type Handle = S::Handle;

    fn allocate(&mut self, op: &Op) -> Option<(S::Handle, Place)> {
        let (handle, place) = self.subject.allocate(op)?;
        if !self.sizes.contains_key(&place.memory) {
            self.count_objects(place.memory);
        }
        self.footprint.reserved.push(self.simulator.reserved_bytes());
        Some((handle, place))
    }

    fn free(&mut self, handle: S::Handle) -> bool {
        let freed = self.subject.free(handle);
        self.footprint.reserved.push(self.simulator.reserved_bytes());
        freed
    }

    fn start_frame(&mut self, index: u64) {
        self.subject.start_frame(index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::VMA;
    use crate::subjects::vma::{Bare, Vma};
    use crate::workload::Hint;

    const MIB: u64 = 1 << 20;

    /// VMA's first block in a type is 32 MiB, and it dedicates what is over 128 MiB.
    #[test]
    fn the_figures_match_a_run_worked_out_by_hand() {
        let mut workload = Workload::default();
        workload.allocate(Op::buffer(MIB, 1));
        let large = workload.allocate(Op::image(201 * MIB, 1));
        workload.start_frame();
        workload.free(large);
        workload.allocate(Op::buffer(MIB, 1).hint(Hint::Upload));
        let make = |device: &_| Vma::new(device).map(Bare::<true>);
        let footprint = Footprint::of(make, &workload, Duration::MAX).unwrap().unwrap();
        assert_eq!(footprint.reserved, [32, 233, 32, 64].map(|size| size * MIB));

        let mut report = Report::default();
        footprint.report(&workload, &Key::new("suite", "work", VMA), &mut report);
        for (metric, expected) in [
            ("reserved_over_live", 233.0 / 202.0),
            ("reserved_over_live_over_time", 361.0 / 206.0),
            ("rounded_over_live", 234.0 / 202.0),
            ("driver_allocations", 3.0),
            ("most_memory_objects", 2.0),
        ] {
            assert_eq!(report.value("suite", "work", VMA, metric), Some(expected), "{metric}");
        }
    }
}
