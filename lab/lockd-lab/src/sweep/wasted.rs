//! Wasted spin, which only lockd can see: the lab runs itself under `lockd run`.
//!
//! These runs are apart from the timed ones, so the other figures do not depend on lockd.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::Plan;
use crate::queue::{Lock, NAME};
use crate::{progress, units};

/// In CPUs, by lock and thread count. What lockd could not see is absent.
pub type Wasted = HashMap<(&'static str, u16), f64>;

/// What the lab prints.
#[derive(Deserialize)]
struct Runs {
    runs: Vec<Run>,
}

#[derive(Deserialize)]
struct Run {
    operations: u64,
    wall_seconds: f64,
}

/// What lockd writes.
#[derive(Deserialize)]
struct Snapshot {
    locks: Vec<Row>,
}

#[derive(Deserialize)]
struct Row {
    lock: String,
    kind: String,
    acquisitions: Option<u64>,
    wasted_spin_seconds: Option<f64>,
}

/// The error says how to get the figure.
pub fn measure(plan: &Plan, thread_counts: &[u16]) -> Result<Wasted> {
    ensure!(
        !plan.no_lockd,
        "lockd measures it; drop --no-lockd, and run as root"
    );
    ensure!(
        cfg!(feature = "probes"),
        "lockd cannot see bare locks; build the lab with its default features"
    );
    let lab = std::env::current_exe().context("cannot find the lab's own file")?;
    let beside = Some(lab.with_file_name("lockd")).filter(|path| path.is_file());
    let lockd = plan
        .lockd
        .clone()
        .or(beside)
        .unwrap_or_else(|| PathBuf::from("lockd"));

    let (locks, bar) = (plan.locks(), progress::bar(thread_counts.len()));
    let mut wasted = Wasted::new();
    for &threads in thread_counts {
        bar.set_message(format!("under lockd, {}", units::threads(&[threads])));
        // One start of lockd serves every lock, since it tells them apart by kind.
        let (runs, rows) = watch(&lockd, &lab, &locks, plan.scenario(threads).words())?;
        for (lock, run) in locks.iter().zip(&runs) {
            wasted.extend(cpus(lock.kind, run, &rows).map(|cpus| ((lock.kind, threads), cpus)));
        }
        bar.inc(1);
    }
    Ok(wasted)
}

fn watch(
    lockd: &Path,
    lab: &Path,
    locks: &[Lock],
    words: Vec<String>,
) -> Result<(Vec<Run>, Vec<Row>)> {
    let report = tempfile::NamedTempFile::new().context("cannot make a file for lockd's report")?;
    let output = Command::new(lockd)
        .args(["run", "--json"])
        .args([report.path(), Path::new("--"), lab])
        .args(["run", "--json"])
        .args(locks.iter().map(|lock| format!("--lock={}", lock.kind)))
        .args(words)
        .output()
        .with_context(|| {
            let lockd = lockd.display();
            format!("build lockd beside the lab or name it with --lockd, and run as root; cannot start {lockd}")
        })?;
    ensure!(
        output.status.success(),
        "`{} run` needs root, and `lockd doctor` checks the rest; it failed ({}): {}",
        lockd.display(),
        output.status,
        String::from_utf8_lossy(&output.stderr).trim()
    );
    let Runs { runs } = serde_json::from_slice(&output.stdout)
        .with_context(|| format!("{} did not run the lab", lockd.display()))?;
    let Snapshot { locks } = serde_json::from_slice(&std::fs::read(report.path())?)
        .context("cannot read lockd's report")?;
    Ok((runs, locks))
}

/// `None` unless lockd saw the whole run: every acquisition, and the spin of each.
fn cpus(kind: &str, run: &Run, rows: &[Row]) -> Option<f64> {
    let is_ours = |row: &&Row| {
        row.lock == NAME && Lock::reported_as(&row.kind).is_some_and(|lock| lock.kind == kind)
    };
    let ours = || rows.iter().filter(is_ours);
    let seen: u64 = ours().map(|row| row.acquisitions).sum::<Option<_>>()?;
    let seconds: f64 = ours()
        .map(|row| row.wasted_spin_seconds)
        .sum::<Option<_>>()?;
    (ours().next().is_some() && seen == run.operations).then(|| seconds / run.wall_seconds)
}

#[test]
fn a_figure_needs_the_whole_run_of_that_very_lock() {
    let rows = [
        (NAME, "foreign", Some(0.5)),
        (NAME, "foreign_read", Some(1.0)),
        (NAME, "foreign_write", Some(2.0)),
        ("other", "foreign", Some(9.0)),
        (NAME, "mutex", None),
    ];
    let rows = rows.map(|(lock, kind, wasted_spin_seconds)| Row {
        lock: lock.into(),
        kind: kind.into(),
        acquisitions: Some(10),
        wasted_spin_seconds,
    });
    for (kind, operations, expected) in [
        ("foreign", 10, Some(0.25)),
        ("foreign_rw", 20, Some(1.5)),
        ("foreign", 11, None),
        ("mutex", 10, None),
        ("tas", 0, None),
    ] {
        let run = Run {
            operations,
            wall_seconds: 2.0,
        };
        assert_eq!(cpus(kind, &run, &rows), expected, "{kind}");
    }
}
