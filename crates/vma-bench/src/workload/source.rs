//! Where named workloads come from: the shared folder if there is one, or else our own generator.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fmt, fs};

use anyhow::{Context, Result, ensure};

use super::{Workload, generate, parse::parse};

pub struct Source {
    /// The data folder, and the script beside it that writes the synthetic workloads.
    shared: Option<(PathBuf, PathBuf)>,
    seed: u64,
    /// The names of the recorded renderers: whatever the data folder has.
    pub renderers: Vec<String>,
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn recordings(data: &Path) -> Vec<String> {
    let files = fs::read_dir(data.join("renderers")).into_iter().flatten().flatten();
    let name = |file: fs::DirEntry| Some(file.file_name().to_str()?.strip_suffix(".txt")?.into());
    let mut names: Vec<_> = files.filter_map(name).collect();
    names.sort();
    names
}

impl Source {
    pub fn find(seed: u64) -> Self {
        let data = env::var_os("PYVMA_TEST_DATA")
            .map_or_else(|| repository().join("../shared/data"), PathBuf::from);
        let script = data.join("../tools/workloads.py");
        let found = data.join("traces").is_dir() && script.is_file();
        let renderers = if found { recordings(&data) } else { vec![generate::RENDERER.into()] };
        Self { shared: found.then_some((data, script)), seed, renderers }
    }

    /// Whether the workloads are those on which published figures were measured.
    pub fn is_standard(&self) -> bool {
        self.shared.is_some() && self.seed == 1
    }

    pub fn load(&self, name: &str) -> Result<Workload> {
        let Some((data, script)) = &self.shared else {
            return generate::named(name, self.seed).with_context(|| format!("no workload {name}"));
        };
        let path = match generate::is_synthetic(name) {
            true => self.cached(script, name)?,
            false if self.renderers.iter().any(|known| known == name) => {
                data.join(format!("renderers/{name}.txt"))
            }
            false => data.join(format!("traces/{name}.txt")),
        };
        let read = || parse(&fs::read_to_string(&path)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    fn cached(&self, script: &Path, name: &str) -> Result<PathBuf> {
        let folder = repository().join("target/workloads");
        let path = folder.join(format!("{name}-seed-{}.txt", self.seed));
        let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
        if modified(&path).is_some_and(|cached| Some(cached) >= modified(script)) {
            return Ok(path);
        }
        let output = Command::new("python3")
            .arg(script)
            .args([name, "--seed", &self.seed.to_string()])
            .output()
            .context("cannot run python3, which writes the shared workloads")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{} failed: {complaint}", script.display());
        // An interrupted run must not leave half a workload under the final name.
        let partial = path.with_extension(std::process::id().to_string());
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(&partial, output.stdout))
            .and_then(|()| fs::rename(&partial, &path))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = match self.shared {
            Some(_) => "the shared folder's generator and recordings",
            None => "the built-in generator; synthetic workloads stand in for the recordings",
        };
        write!(f, "{origin} (seed {})", self.seed)
    }
}
