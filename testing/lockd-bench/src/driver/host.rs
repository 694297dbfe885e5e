//! A PID namespace of the benchmark's own, in which `lockd serve --all` sees only what the benchmark has started.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};

use anyhow::{Context, Result};

/// Set for the driver that has been started in one.
const MARK: &str = "LOCKD_BENCH_IN_NAMESPACE";

pub fn is_own() -> bool {
    process::id() == 1 && env::var_os(MARK).is_some()
}

/// Starts the driver again as the first process of a new one, unless it is that.
pub fn enter() -> Result<()> {
    if is_own() {
        return Ok(());
    }
    let mut unshare = Command::new("unshare");
    unshare.args(["--pid", "--fork", "--mount-proc", "--kill-child"]);
    unshare
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1));
    Err(unshare.env(MARK, "1").exec()).context("cannot run unshare")
}

/// The first for a daemon that watches the whole host, and the second for one that is exact.
pub fn pick<T>(under_budget: T, exact: T) -> T {
    if is_own() { under_budget } else { exact }
}
