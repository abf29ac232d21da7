//! The project's targets, judged from the rows of a run. Only the thresholds are written here.

use crate::report::{
    FEWEST_CALLS, OURS, Report, VMA, align, geometric_mean, least, most, number, sum,
};
use crate::suites::{arenas, compaction, defrag, drivers, renderers, threads};
use crate::workload::{BASELINE, Source, TRACES};

/// The blocks left and the bytes moved by version 0.1.0's balanced algorithm, on the standard
/// [`defrag::WORKLOADS`]. Defragmentation may not fall behind them.
const DEFRAGMENTED: [(f64, f64); 3] =
    [(15.0, 1_882_415_013.0), (6.0, 44_689_397.0), (57.0, 463_043_514.0)];

/// One figure a workload; `None` where it was not measured.
type Figures = Vec<Option<f64>>;

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

use Bound::{AtLeast, AtMost};

impl Bound {
    fn judge(self, figure: f64) -> (String, bool) {
        match self {
            AtLeast(bound) => (format!(">= {bound}"), figure >= bound),
            AtMost(bound) => (format!("<= {bound}"), figure <= bound),
        }
    }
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
    unmeasured: usize,
}

impl Table<'_> {
    /// A target is met only when every workload that it covers was measured.
    fn add(&mut self, what: &str, figures: Figures, summary: fn(&[f64]) -> f64, bound: Bound) {
        let known: Vec<_> = figures.iter().copied().flatten().collect();
        let figure = summary(&known);
        let (target, holds) = bound.judge(figure);
        let verdict = match (known.len(), holds) {
            (0, _) => return self.unmeasured += 1,
            (count, true) if count == figures.len() => "met".into(),
            (count, false) if count == figures.len() => "MISSED".into(),
            (count, true) => format!("holds on {count} of {}", figures.len()),
            (count, false) => format!("MISSED on {count} of {}", figures.len()),
        };
        self.lines.push(vec![what.into(), target, number(figure), verdict]);
    }

    fn get(&self, suite: &str, workloads: &[&str], who: &str, metric: &str) -> Figures {
        workloads.iter().map(|workload| self.report.value(suite, workload, who, metric)).collect()
    }

    fn speedups(&self, suite: &str, workloads: &[&str], peer: &str) -> Figures {
        let theirs = workloads.iter().map(|workload| self.report.least_time(suite, workload, peer));
        over(theirs.collect(), self.get(suite, workloads, OURS, "ns_per_op"))
    }

    /// A variant has the same targets as the recordings, to show how far the rules hold.
    fn renderer_memory(&mut self, suite: &str, names: &[&str]) {
        let get = |who, metric| self.get(suite, names, who, metric);
        let peak = get(OURS, "reserved_over_live");
        let [time, vma_time] = [OURS, VMA].map(|who| get(who, "reserved_over_live_over_time"));
        let [calls, fewest, vma] =
            [OURS, FEWEST_CALLS, VMA].map(|who| get(who, "driver_allocations"));
        let objects = get(OURS, "most_memory_objects");
        let mut add = |what: &str, figures, summary: fn(&[f64]) -> f64, bound| {
            self.add(&format!("{suite}: {what}"), figures, summary, AtMost(bound));
        };
        add("peak, mean", peak.clone(), geometric_mean, 1.15);
        add("peak, most", peak, most, 1.30);
        add("over time, mean", time.clone(), geometric_mean, 2.0);
        add("over time, ours / VMA's, most", over(time, vma_time), most, 1.0);
        add("driver calls, summed", calls, sum, 800.0);
        add("memory objects at once, most", objects, most, 256.0);
        let extra = minus(fewest, vma);
        add("fewest calls - VMA's, summed", extra.clone(), sum, 0.0);
        add("fewest calls - VMA's, most", extra, most, 0.0);
    }

    fn other_memory(&mut self) {
        let reserved = |who| self.get("allocator", TRACES, who, "reserved_over_live");
        let (ours, ratios) = (reserved(OURS), over(reserved(OURS), reserved(VMA)));
        self.add("traces: peak, mean", ours, geometric_mean, AtMost(1.09));
        self.add("traces: peak, ours / VMA's, most", ratios, most, AtMost(1.06));
        let calls = self.get("allocator", TRACES, OURS, "driver_allocations");
        self.add("traces: driver calls, summed", calls, sum, AtMost(600.0));
        for (name, bound) in [("scene-5k", 1.20), ("scene-50k", 1.12)] {
            let ours = self.get("allocator", &[name], OURS, "reserved_over_live");
            self.add(&format!("{name}: peak"), ours, most, AtMost(bound));
        }
    }

    fn time(&mut self, recordings: &[&str]) {
        let vma = self.speedups(renderers::SUITE, recordings, VMA);
        self.add("resources: times VMA's speed, mean", vma.clone(), geometric_mean, AtLeast(2.5));
        self.add("resources: times VMA's speed, least", vma, least, AtLeast(1.8));
        let from_c = self.speedups(renderers::FROM_C, recordings, VMA);
        self.add("from C: times VMA's speed, mean", from_c, geometric_mean, AtLeast(2.0));
        for (suite, bound) in [("allocator", 5.0), ("virtual", 2.2)] {
            let vma = self.speedups(suite, &BASELINE, VMA);
            self.add(
                &format!("{suite}: times VMA's speed, mean"),
                vma,
                geometric_mean,
                AtLeast(bound),
            );
        }
    }

    fn drivers(&mut self, recordings: &[&str]) {
        for driver in drivers::all().map(|driver| driver[0]) {
            let names: Vec<_> = recordings.iter().map(|name| format!("{driver}/{name}")).collect();
            let names: Vec<_> = names.iter().map(String::as_str).collect();
            let peak = self.get(drivers::SUITE, &names, OURS, "reserved_over_live");
            self.add(&format!("{driver}: peak, mean"), peak, geometric_mean, AtMost(1.15));
            let (what, vma) = ("times VMA's speed", self.speedups(drivers::SUITE, &names, VMA));
            self.add(&format!("{driver}: {what}, mean"), vma, geometric_mean, AtLeast(1.6));
            let time = |who| self.get(drivers::SUITE, &names, who, "ns_per_op");
            let bare = over(time(drivers::VMA_NO_BUDGET), time(drivers::OURS_NO_BUDGET));
            self.add(
                &format!("{driver}: the same, no budgets"),
                bare,
                geometric_mean,
                AtLeast(1.6),
            );
        }
    }

    /// Recordings without frames have no rows there.
    fn compaction(&mut self, suite: &str, recordings: &[&str]) {
        let has_frames = |name: &&str| self.report.value(suite, name, OURS, "by_frame").is_some();
        let names = Vec::from_iter(recordings.iter().copied().filter(has_frames));
        let get = |who, metric| self.get(suite, &names, who, metric);
        let [by_frame, calls, moved] =
            ["by_frame", "driver_allocations", "moved_over_allocated"].map(|it| get(OURS, it));
        let [peak, before] =
            [OURS, compaction::UNCOMPACTED].map(|who| get(who, "reserved_over_live"));
        let mut add = |what: &str, figures, summary: fn(&[f64]) -> f64, bound| {
            self.add(&format!("{suite}: {what}"), figures, summary, AtMost(bound));
        };
        add("by frame, mean", by_frame.clone(), geometric_mean, 1.20);
        add("by frame, most", by_frame, most, 1.40);
        add("peak / that without it, mean", over(peak, before), geometric_mean, 1.03);
        add("driver calls, summed", calls, sum, 1300.0);
        add("bytes moved / allocated, most", moved, most, 0.25);
    }

    fn compaction_time(&mut self) {
        let get = |name, metric| self.get(compaction::SUITES[0].0, &[name], OURS, metric);
        let [few, many] = compaction::AT_WORK.map(|(name, _)| get(name, "ns_per_move"));
        let at_rest = get(compaction::AT_REST, "ns_per_call");
        self.add("compact: ns at rest", at_rest, most, AtMost(1000.0));
        self.add("compact: time a move, 1m live / 10k", over(many, few), most, AtMost(3.0));
    }

    fn arenas(&mut self) {
        for (peer, bound) in [(VMA, 5.0), (arenas::OFFSETS, 1.0)] {
            let speedup = self.speedups(arenas::SUITE, &[arenas::SLICES], peer);
            self.add(&format!("arenas: times {peer}'s speed"), speedup, least, AtLeast(bound));
        }
        let [ours, bump] = [OURS, arenas::BUMP]
            .map(|who| self.get(arenas::SUITE, &[arenas::PER_FRAME], who, "instructions_per_op"));
        self.add(
            "per-frame: instructions - a bump pointer's",
            minus(ours, bump),
            most,
            AtMost(15.0),
        );
    }

    fn growth(&mut self) {
        let count = |name| self.get("virtual", &[name], OURS, "instructions_per_op");
        let growth = over(count("small-1m"), count("small-10k"));
        self.add("growth: instructions, small-1m / small-10k", growth, most, AtMost(1.05));
        let crowded = ["small-10k", "scene-5k", "scene-50k", "small-1m"];
        let bytes = self.get("virtual", &crowded, OURS, "host_bytes_per_allocation");
        self.add("host memory: bytes a virtual allocation, most", bytes, most, AtMost(96.0));
        let bytes = self.get("allocator", &crowded[..3], OURS, "host_bytes_per_allocation");
        self.add("host memory: bytes a device allocation, most", bytes, most, AtMost(192.0));
    }

    fn threads(&mut self) {
        for (name, bound) in [
            (threads::ONE_POOL, 1.0),
            (threads::ONE_POOL_RESOURCES, 1.0),
            (threads::OWN_POOLS, 1.6),
        ] {
            let speedup = self.get("allocator", &[name], OURS, "thread_speedup");
            self.add(&format!("{name}: work / one thread's"), speedup, least, AtLeast(bound));
        }
    }

    fn defragmentation(&mut self, is_standard: bool) {
        let names = defrag::WORKLOADS.map(|(name, _)| name);
        let get = |who, metric| self.get("defrag", &names, who, metric);
        let earlier = DEFRAGMENTED
            .map(|(blocks, bytes)| (is_standard.then_some(blocks), is_standard.then_some(bytes)));
        let (blocks, bytes) = earlier.into_iter().unzip();
        let blocks = minus(get(OURS, "blocks_after"), blocks);
        let bytes = over(get(OURS, "bytes_moved"), bytes);
        let speedups = over(get(VMA, "plan_ms"), get(OURS, "plan_ms"));
        self.add("defrag: blocks, ours - 0.1.0's, most", blocks, most, AtMost(0.0));
        self.add("defrag: bytes moved, ours / 0.1.0's, most", bytes, most, AtMost(1.0));
        self.add("defrag: planning, times VMA's speed, least", speedups, least, AtLeast(50.0));
        let end = self.get("defrag", &[defrag::RECORDING], OURS, "reserved_over_live");
        self.add(
            &format!("defrag: reserved / live, {}", defrag::RECORDING),
            end,
            most,
            AtMost(1.10),
        );
    }
}

pub fn table(report: &Report, source: &Source) -> String {
    let heading = ["target", "bound", "figure", "verdict"].map(String::from).into();
    let mut table = Table { report, lines: vec![heading], unmeasured: 0 };
    let recordings: Vec<_> = source.renderers.iter().map(String::as_str).collect();
    table.renderer_memory(renderers::SUITE, &recordings);
    table.other_memory();
    table.time(&recordings);
    table.drivers(&recordings);
    for (suite, _) in compaction::SUITES {
        table.compaction(suite, &recordings);
    }
    table.compaction_time();
    table.arenas();
    table.growth();
    table.threads();
    table.defragmentation(source.is_standard());
    for (variant, _) in renderers::VARIANTS {
        table.renderer_memory(variant, &recordings);
    }
    match table.unmeasured {
        0 => align(&table.lines),
        count => format!("{}Targets not measured: {count}\n", align(&table.lines)),
    }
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
        let table = table(&report, &Source::find(1));
        let line = table.lines().find(|line| line.contains("mean")).unwrap_or_default();
        line.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_verdict_follows_the_geometric_mean() {
        assert!(mean_line(&[55.0; 10]).ends_with("5.500 met"));
        assert!(mean_line(&[10.0, 122.5].repeat(5)).ends_with("3.500 MISSED"));
    }

    #[test]
    fn a_target_is_not_met_on_part_of_its_workloads() {
        assert!(mean_line(&[55.0; 9]).ends_with("holds on 9 of 10"));
        assert!(mean_line(&[]).is_empty());
    }
}
