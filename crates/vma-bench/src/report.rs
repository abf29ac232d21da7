//! The rows of a run, and their tables.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::suites::{compaction, renderers};
use crate::workload::{BASELINE, TRACES};

pub const OURS: &str = "pyvma";
pub const FEWEST_CALLS: &str = "pyvma-fewest-calls";
pub const VMA: &str = "vma";

const FAILED: &str = "failed";
const STOPPED: &str = "stopped_after_s";
const AT_LEAST: &str = "ns_per_op_at_least";

#[derive(Clone, Serialize)]
pub struct Key {
    pub suite: &'static str,
    pub workload: String,
    pub implementation: &'static str,
}

impl Key {
    pub fn new(suite: &'static str, workload: &str, implementation: &'static str) -> Self {
        Self { suite, workload: workload.into(), implementation }
    }
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    key: Key,
    metric: &'static str,
    value: f64,
}

#[derive(Default)]
pub struct Report {
    pub rows: Vec<Row>,
    pub failures: Vec<String>,
    /// Bytes after each operation, by workload and then by implementation or `live`.
    pub series: BTreeMap<String, BTreeMap<&'static str, Vec<u64>>>,
}

impl Report {
    pub fn add(&mut self, key: &Key, metric: &'static str, value: f64) {
        self.rows.push(Row { key: key.clone(), metric, value });
    }

    pub fn add_series(&mut self, workload: &str, name: &'static str, bytes: Vec<u64>) {
        self.series.entry(workload.into()).or_default().insert(name, bytes);
    }

    pub fn fail(&mut self, key: &Key, error: &anyhow::Error) {
        let Key { suite, workload, implementation } = key;
        self.failures.push(format!("{suite} {workload} {implementation}: {error:#}"));
        self.add(key, FAILED, 1.0);
    }

    pub fn stop(&mut self, key: &Key, limit: Duration) {
        self.add(key, STOPPED, limit.as_secs_f64());
    }

    pub fn we_failed(&self) -> bool {
        self.rows.iter().any(|row| row.metric == FAILED && row.key.implementation.starts_with(OURS))
    }

    pub fn value(&self, suite: &str, workload: &str, who: &str, metric: &str) -> Option<f64> {
        let wanted = |Row { key, metric: other, .. }: &&Row| {
            (key.suite, &*key.workload, key.implementation, *other)
                == (suite, workload, who, metric)
        };
        self.rows.iter().find(wanted).map(|row| row.value)
    }

    /// A peer's time an operation, or the least that it can be if the peer was stopped.
    pub fn least_time(&self, suite: &str, workload: &str, peer: &str) -> Option<f64> {
        let value = |metric| self.value(suite, workload, peer, metric);
        value("ns_per_op").or_else(|| value(AT_LEAST))
    }

    /// One table a metric: a line for each workload and a column for each implementation.
    pub fn tables(&self, suite: &str) -> String {
        let rows = self.rows.iter().filter(|row| row.key.suite == suite);
        let main = if suite == "defrag" { "plan_ms" } else { "ns_per_op" };
        // What did not finish shows in the table of times.
        let table_of = |row: &Row| match row.metric {
            FAILED | STOPPED | AT_LEAST => main,
            metric => metric,
        };
        let mut metrics = distinct(rows.clone().map(table_of));
        metrics.sort_by_key(|&metric| metric != main);
        let table = |metric| {
            let rows = rows.clone().filter(move |row| table_of(row) == metric);
            let workloads = distinct(rows.clone().map(|row| &*row.key.workload));
            let mut columns = distinct(rows.map(|row| row.key.implementation));
            columns.sort_by_key(|&who| (who != OURS, who != VMA));
            self.table(suite, metric, &workloads, &columns)
        };
        metrics.into_iter().map(table).collect()
    }

    fn table(&self, suite: &str, metric: &str, workloads: &[&str], columns: &[&str]) -> String {
        let compared = columns.starts_with(&[OURS, VMA]);
        let line = |title: &str, cells: Vec<String>, last: Option<String>| {
            [title.to_owned()].into_iter().chain(cells).chain(last.filter(|_| compared)).collect()
        };
        let ratio = |value: &dyn Fn(&str) -> Option<f64>| Some(number(value(VMA)? / value(OURS)?));
        let names = columns.iter().map(|&who| who.into()).collect();
        let mut lines = vec![line(&format!("{suite}: {metric}"), names, Some("vma/pyvma".into()))];
        for workload in workloads {
            let cells = columns.iter().map(|who| self.cell(suite, workload, who, metric)).collect();
            lines.push(line(
                workload,
                cells,
                ratio(&|who| self.value(suite, workload, who, metric)),
            ));
        }
        let (kind, summary): (_, fn(&[f64]) -> f64) = match metric {
            "driver_allocations" => ("sum", sum),
            "most_memory_objects" | "moved_over_allocated" => ("most", most),
            _ => ("geometric mean", geometric_mean),
        };
        let groups: &[(_, &[_])] = match [renderers::SUITE, compaction::SUITES[0].0]
            .iter()
            .any(|it| suite.starts_with(it))
        {
            true => &[("all", workloads)],
            false => &[("the first ten", &BASELINE), ("the traces", TRACES)],
        };
        for (group, members) in groups.iter().filter(|(_, members)| members.len() > 1) {
            let total = |who: &str| {
                let values = members.iter().map(|name| self.value(suite, name, who, metric));
                values.collect::<Option<Vec<_>>>().map(|values| summary(&values))
            };
            if columns.iter().any(|who| total(who).is_some()) {
                let cells = columns.iter().map(|who| total(who).map_or("-".into(), number));
                lines.push(line(&format!("{kind} of {group}"), cells.collect(), ratio(&total)));
            }
        }
        align(&lines)
    }

    fn cell(&self, suite: &str, workload: &str, who: &str, metric: &str) -> String {
        let value = |metric| self.value(suite, workload, who, metric);
        match (value(metric), value(AT_LEAST)) {
            (Some(figure), _) if value(FAILED).is_some() => format!("FAILED, {}", number(figure)),
            (Some(figure), _) => number(figure),
            (_, Some(least)) if metric == "ns_per_op" => format!("stopped, >{}", number(least)),
            _ if value(STOPPED).is_some() => "stopped".into(),
            _ if value(FAILED).is_some() => "FAILED".into(),
            _ => "-".into(),
        }
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::HashSet::new();
    names.filter(|&name| seen.insert(name)).collect()
}

pub fn number(value: f64) -> String {
    match value {
        _ if value >= 1000.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.3}"),
    }
}

/// Lines up a table whose first line is its heading: the first column left, the others right.
pub fn align(lines: &[Vec<String>]) -> String {
    let width = |column| lines.iter().filter_map(|line| line.get(column)).map(String::len).max();
    let mut text = String::from("\n");
    for line in lines {
        for (column, cell) in line.iter().enumerate() {
            let width = width(column).unwrap_or(0);
            text +=
                &if column == 0 { format!("{cell:width$}") } else { format!("  {cell:>width$}") };
        }
        text.push('\n');
    }
    text
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn least(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::INFINITY, f64::min)
}

pub fn most(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

pub fn sum(values: &[f64]) -> f64 {
    values.iter().sum()
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_has_five_flat_fields() {
        let mut report = Report::default();
        report.add(&Key::new("virtual", "small-10k", VMA), "ns_per_op", 2.5);
        let expected = serde_json::json!([{
            "suite": "virtual", "workload": "small-10k", "implementation": "vma",
            "metric": "ns_per_op", "value": 2.5,
        }]);
        assert_eq!(serde_json::to_value(&report.rows).unwrap(), expected);
    }

    #[test]
    fn medians_take_the_middle_of_odd_and_even_counts() {
        assert_eq!([median(vec![9.0, 1.0, 2.0]), median(vec![9.0, 1.0, 4.0, 2.0])], [2.0, 3.0]);
    }
}
