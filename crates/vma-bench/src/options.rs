//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use lexopt::prelude::*;

use crate::suites;

pub const HELP: &str = "\
Usage: vma-bench [OPTIONS]

  --suite NAME...     renderers, renderers-c, compaction, arenas, virtual, allocator, defrag or cliffs;
                      the variants renderers-x0.3, renderers-x3, renderers-align-64k,
                      renderers-pages-64k, compaction-x0.3 and compaction-x3; and
                      drivers: Mesa's drivers for GPUs over drm-shim, with none of the kernel's time
  --workload NAME...  as the tables name them; NAME* matches a prefix
  --only IMPL...      pyvma, vma, gpu-allocator, floor, pyvma-fewest-calls, pyvma-buddy, ...
  --quick             fewer repetitions, shorter time limits, no instruction counts
  --exact             only memory and driver calls, which need no repetition and no quiet machine
  --seed N            the seed of the synthetic workloads (default 1)
  --json FILE         write the rows {suite, workload, implementation, metric, value}
  --series FILE       write each renderer's live and reserved bytes after every operation or frame
  --instructions      also count instructions an operation, with callgrind (slow)
  --once              run each choice once, unchecked, for a profiler:
                      valgrind --tool=callgrind --toggle-collect='*::measured' vma-bench --once ...";

/// The names given to a flag. None means all.
#[derive(Debug, Default)]
pub struct Filter(Vec<String>);

fn matches(given: &str, name: &str) -> bool {
    given.strip_suffix('*').map_or(name == given, |prefix| name.starts_with(prefix))
}

impl Filter {
    pub fn has(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|given| matches(given, name))
    }

    fn extend(&mut self, parser: &mut lexopt::Parser) -> Result<()> {
        for value in parser.values()? {
            self.0.push(value.string()?);
        }
        Ok(())
    }
}

#[derive(Debug, Default)]
pub struct Options {
    pub suites: Filter,
    pub workloads: Filter,
    pub implementations: Filter,
    pub quick: bool,
    pub exact: bool,
    pub seed: u64,
    pub json: Option<PathBuf>,
    pub series: Option<PathBuf>,
    pub instructions: bool,
    pub once: bool,
}

impl Options {
    /// `None` asks for the help text.
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Option<Self>> {
        let mut options = Self { seed: 1, ..Self::default() };
        let mut parser = lexopt::Parser::from_args(arguments);
        while let Some(argument) = parser.next()? {
            match argument {
                Long("suite") => options.suites.extend(&mut parser)?,
                Long("workload") => options.workloads.extend(&mut parser)?,
                Long("only") => options.implementations.extend(&mut parser)?,
                Long("quick") => options.quick = true,
                Long("exact") => options.exact = true,
                Long("series") => options.series = Some(parser.value()?.into()),
                Long("seed") => options.seed = parser.value()?.parse()?,
                Long("json") => options.json = Some(parser.value()?.into()),
                Long("instructions") => options.instructions = true,
                Long("once") => options.once = true,
                Short('h') | Long("help") => return Ok(None),
                _ => return Err(argument.unexpected().into()),
            }
        }
        let known = suites::ALL.map(|(name, _)| name);
        for suite in &options.suites.0 {
            let exists = known.iter().any(|name| matches(suite, name));
            ensure!(exists, "no suite is called {suite:?}: try {known:?}");
        }
        Ok(Some(options))
    }

    pub fn repetitions(&self) -> usize {
        if self.quick { 3 } else { 7 }
    }

    /// How long one implementation may take over one replay before it is stopped.
    pub fn time_limit(&self) -> Duration {
        Duration::from_secs(if self.quick { 3 } else { 6 })
    }

    /// Fewer repetitions for what is slow, so that they take about half the time limit together.
    pub fn repetitions_of(&self, cost: Duration) -> usize {
        let affordable = (self.time_limit() / 2).div_duration_f64(cost) as usize;
        affordable.clamp(1, self.repetitions())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_take_several_names_and_prefixes() {
        let line = "--workload pangu* resnet50 --seed 4 --workload small-1m";
        let options = Options::parse(line.split(' ')).unwrap().unwrap();
        let names = ["pangu_13B", "resnet50", "small-1m", "small-10k"];
        assert_eq!(names.map(|name| options.workloads.has(name)), [true, true, true, false]);
        assert!(options.suites.has("defrag"));
        assert_eq!(options.seed, 4);
    }

    #[test]
    fn an_unknown_suite_is_named_in_the_error() {
        assert!(Options::parse(["--suite", "virtul"]).unwrap_err().to_string().contains("virtul"));
    }
}
