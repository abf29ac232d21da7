//! Counts instructions by running this program again, with `--once`, under callgrind.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::report::Key;

pub fn is_installed() -> bool {
    Command::new("valgrind").arg("--version").output().is_ok()
}

/// The instructions of one run's measured part.
pub fn instructions(key: &Key, seed: u64) -> Result<f64> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--toggle-collect=*::measured"])
        // With no profile file to write, the count comes from its closing message.
        .arg("--callgrind-out-file=/dev/null")
        .arg(std::env::current_exe()?)
        .args(["--once", "--suite", key.suite, "--workload", &key.workload])
        .args(["--only", key.implementation, "--seed", &seed.to_string()])
        .output()
        .context("cannot run valgrind, which counts the instructions")?;
    let log = String::from_utf8_lossy(&output.stderr);
    let count = log.lines().find_map(|line| line.split_once("Collected :")?.1.trim().parse().ok());
    let count = count.unwrap_or(0.0);
    ensure!(output.status.success() && count > 0.0, "callgrind gave no count:\n{log}");
    Ok(count)
}
