//! The project's targets, judged from the rows of a run. Only the thresholds are written here.

use crate::report::{OURS, Report, VMA, align, geometric_mean, number};
use crate::suites::{defrag, virtual_block};
use crate::workload::BASELINE;

/// One figure a workload; `None` where it was not measured.
type Figures = Vec<Option<f64>>;

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Above(f64),
    Below(f64),
}

use Bound::{Above, AtLeast, AtMost, Below};

impl Bound {
    fn judge(self, figure: f64) -> (String, bool) {
        match self {
            AtLeast(bound) => (format!(">= {bound}"), figure >= bound),
            AtMost(bound) => (format!("<= {bound}"), figure <= bound),
            Above(bound) => (format!("> {bound}"), figure > bound),
            Below(bound) => (format!("< {bound}"), figure < bound),
        }
    }
}

fn least(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::INFINITY, f64::min)
}

fn most(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

fn sum(values: &[f64]) -> f64 {
    values.iter().sum()
}

fn pairwise(a: Figures, b: Figures, combine: fn(f64, f64) -> f64) -> Figures {
    a.into_iter().zip(b).map(|(a, b)| Some(combine(a?, b?))).collect()
}

fn over(a: Figures, b: Figures) -> Figures {
    pairwise(a, b, |a, b| a / b)
}

fn minus(a: Figures, b: Figures) -> Figures {
    pairwise(a, b, |a, b| a - b)
}

struct Table<'a> {
    report: &'a Report,
    lines: Vec<Vec<String>>,
}

impl Table<'_> {
    /// A target is met only when every workload that it covers was measured.
    fn add(&mut self, what: &str, figures: Figures, summary: fn(&[f64]) -> f64, bound: Bound) {
        let known: Vec<_> = figures.iter().copied().flatten().collect();
        let figure = summary(&known);
        let (target, holds) = bound.judge(figure);
        let verdict = match (known.len(), holds) {
            (0, _) => "not measured".into(),
            (count, true) if count == figures.len() => "met".into(),
            (count, false) if count == figures.len() => "MISSED".into(),
            (count, true) => format!("holds on {count} of {}", figures.len()),
            (count, false) => format!("MISSED on {count} of {}", figures.len()),
        };
        let figure = if known.is_empty() { "-".into() } else { number(figure) };
        self.lines.push(vec![what.into(), target, figure, verdict]);
    }

    fn get(&self, suite: &str, workloads: &[&str], who: &str, metric: &str) -> Figures {
        workloads.iter().map(|workload| self.report.value(suite, workload, who, metric)).collect()
    }

    fn speedups(&self, suite: &str, workloads: &[&str], peer: &str) -> Figures {
        let theirs = workloads.iter().map(|workload| self.report.least_time(suite, workload, peer));
        over(theirs.collect(), self.get(suite, workloads, OURS, "ns_per_op"))
    }

    fn time(&mut self) {
        let vma = self.speedups("allocator", &BASELINE, VMA);
        self.add(
            "allocator: times faster than VMA, mean",
            vma.clone(),
            geometric_mean,
            AtLeast(4.0),
        );
        self.add("allocator: times faster than VMA, least", vma, least, AtLeast(1.5));
        let peer = self.speedups("allocator", &BASELINE, "gpu-allocator");
        self.add("allocator: times faster than gpu-allocator, least", peer, least, Above(1.0));

        let vma = self.speedups("virtual", &BASELINE, VMA);
        self.add("virtual: times faster than VMA, mean", vma, geometric_mean, AtLeast(2.0));
        let all = [&BASELINE[..], &["small-1m"]].concat();
        let vma = self.speedups("virtual", &all, VMA);
        self.add("virtual: times faster than VMA, least", vma, least, AtLeast(1.0));
        let ran =
            |name: &&str| self.report.least_time("virtual", name, "offset-allocator").is_some();
        let within_reach: Vec<_> = all.into_iter().filter(ran).collect();
        let peer = self.speedups("virtual", &within_reach, "offset-allocator");
        self.add("virtual: times faster than offset-allocator, least", peer, least, AtLeast(1.0));
        let vma = self.speedups("virtual", &virtual_block::LINEAR.map(|(name, _)| name), VMA);
        self.add("linear: times faster than VMA, least", vma, least, AtLeast(1.0));

        let count = |name| self.get("virtual", &[name], OURS, "instructions_per_op");
        let growth = over(count("small-1m"), count("small-10k"));
        self.add("growth: instructions, small-1m / small-10k", growth, most, AtMost(1.3));
        let threads = self.get("allocator", &["two-threads"], OURS, "thread_speedup");
        self.add("threads: work of two / work of one", threads, least, AtLeast(1.6));
    }

    fn memory(&mut self) {
        for (name, bound) in [("scene-5k", 1.20), ("scene-50k", 1.12)] {
            let ours = self.get("allocator", &[name], OURS, "reserved_over_live");
            self.add(&format!("device memory: reserved / live, {name}"), ours, most, AtMost(bound));
        }
        let reserved = |who| self.get("allocator", &BASELINE, who, "reserved_over_live");
        let ratios = over(reserved(OURS), reserved(VMA));
        self.add("device memory: ours / VMA's, mean", ratios.clone(), geometric_mean, Below(1.0));
        self.add("device memory: ours / VMA's, most", ratios, most, AtMost(1.05));
        let calls = |who| self.get("allocator", &BASELINE, who, "driver_allocations");
        let extra = minus(calls(OURS), calls(VMA));
        self.add("driver calls: ours - VMA's, summed", extra, sum, AtMost(0.0));

        let crowded = ["small-10k", "scene-5k", "scene-50k", "small-1m"];
        let bytes = self.get("virtual", &crowded, OURS, "host_bytes_per_allocation");
        self.add("host memory: bytes a virtual allocation, most", bytes, most, AtMost(96.0));
        let bytes = self.get("allocator", &crowded[..3], OURS, "host_bytes_per_allocation");
        self.add("host memory: bytes a device allocation, most", bytes, most, AtMost(192.0));
    }

    fn defragmentation(&mut self) {
        let names = defrag::WORKLOADS.map(|(name, _)| name);
        let get = |who, metric| self.get("defrag", &names, who, metric);
        let best = pairwise(get(VMA, "blocks_after"), get("vma-fast", "blocks_after"), f64::min);
        let blocks = minus(get(OURS, "blocks_after"), best);
        let bytes = over(get(OURS, "bytes_moved"), get(VMA, "bytes_moved"));
        let full = minus(get("pyvma-full", "blocks_after"), get("pyvma-full", "bound"))[..2].into();
        let times = get(OURS, "plan_ms");
        let growth = over(vec![times[2]], vec![times[1]]);
        let speedups = over(get(VMA, "plan_ms"), times);
        self.add("defrag: blocks, balanced - VMA's best, most", blocks, most, AtMost(0.0));
        self.add("defrag: bytes moved, ours / VMA's, most", bytes, most, AtMost(1.0));
        self.add("defrag: blocks, full - bound, first two", full, most, AtMost(0.0));
        self.add("defrag: planning, times faster than VMA, least", speedups, least, AtLeast(50.0));
        self.add("defrag: planning time, 100k / 10k", growth, most, AtMost(15.0));
    }
}

pub fn table(report: &Report) -> String {
    let heading = ["target", "bound", "figure", "verdict"].map(String::from).into();
    let mut table = Table { report, lines: vec![heading] };
    table.time();
    table.memory();
    table.defragmentation();
    align(&table.lines)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Key;

    /// The line on the allocator's mean time, where ours takes 10 ns and VMA takes `theirs`.
    fn mean_line(theirs: &[f64]) -> String {
        let mut report = Report::default();
        for (workload, &time) in BASELINE.iter().zip(theirs) {
            report.add(&Key::new("allocator", workload, OURS), "ns_per_op", 10.0);
            report.add(&Key::new("allocator", workload, VMA), "ns_per_op", time);
        }
        let table = table(&report);
        let line = table.lines().find(|line| line.contains("mean")).unwrap();
        line.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_verdict_follows_the_geometric_mean() {
        assert!(mean_line(&[45.0; 10]).ends_with("4.500 met"));
        assert!(mean_line(&[10.0, 122.5].repeat(5)).ends_with("3.500 MISSED"));
    }

    #[test]
    fn a_target_is_not_met_on_part_of_its_workloads() {
        assert!(mean_line(&[45.0; 9]).ends_with("holds on 9 of 10"));
        assert!(mean_line(&[]).ends_with("not measured"));
    }
}
