//! How soon `--all` finds each of several incidents, one after the other, in a storm of switches.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lockd_bench::cgroup::Cgroup;
use lockd_bench::dialogue::Dialogue;
use lockd_bench::programs::staged;
use lockd_bench::report::Report;

use super::Run;
use crate::daemon::Daemon;
use crate::order::rounds;
use crate::sheet::{Bound, Sheet};

/// For the storm to have had its first window.
const SETTLING: Duration = Duration::from_secs(10);
/// An incident that is not found counts as found after this long.
const PATIENCE: Duration = Duration::from_secs(60);
const HOLDS: usize = 6;
const SECONDS: &str = "seconds until found";
const FOUND: &str = "% found";
/// Each with the most seconds that it may take.
const INCIDENTS: [(&str, f64); 4] = [
    ("deadlock", 5.0),
    ("rare slow holder", 10.0),
    ("preempted holder", 10.0),
    ("throttled holder", 10.0),
];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = staged::storm(folder.path())?;
    for _ in rounds(run.rounds) {
        let (cgroup, daemon) = (Cgroup::new(""), Daemon::of_host()?);
        let mut storm = Dialogue::start(Command::new(&program).arg("0"))?;
        cgroup.add(storm.job.pid());
        thread::sleep(SETTLING);
        sheet.add("holds of 1 s", FOUND, holds(&mut storm, &daemon)?);
        let has = |report: &Report, problem: &str, lock: &str| {
            let mut findings = report.findings.iter();
            findings.any(|finding| finding.problem == problem && finding.lock.ends_with(lock))
        };
        let mut time = |incident: usize, line, is_found: &dyn Fn(&Report) -> bool| -> Result<()> {
            let start = Instant::now();
            storm.ask(line)?;
            while !is_found(&daemon.report()?) && start.elapsed() < PATIENCE {
                thread::sleep(Duration::from_millis(250));
            }
            sheet.add(
                INCIDENTS[incident].0,
                SECONDS,
                start.elapsed().as_secs_f64(),
            );
            Ok(())
        };
        time(0, "deadlock", &|report| has(report, "deadlock", ""))?;
        time(1, "rare", &|report| {
            has(report, "holder_blocked", "rare_lock")
                && report.blame("rare_lock", "reindex") >= 0.8
        })?;
        time(2, "starve", &|report| {
            has(report, "holder_preempted", "starved_lock")
        })?;
        cgroup.limit(20_000, 100_000);
        time(3, "", &|report| has(report, "holder_throttled", ""))?;
    }
    sheet.judge("holds of 1 s", FOUND, Bound::AtLeast(100.0));
    for (incident, most) in INCIDENTS {
        sheet.judge(incident, SECONDS, Bound::AtMost(most));
    }
    Ok(())
}

/// One is found if its lock has its waiting within a fifth, and most of that is blamed on its holder.
fn holds(storm: &mut Dialogue, daemon: &Daemon) -> Result<f64> {
    for _ in 0..HOLDS {
        storm.ask("hold")?;
        thread::sleep(Duration::from_millis(fastrand::u64(1200..2000)));
    }
    let report = daemon.report()?;
    let found = report.locks.iter().filter(|lock| {
        lock.lock.starts_with("long_locks")
            && (0.8..1.2).contains(&lock.waiting_seconds)
            && report.blame(&lock.lock, "hold_for_a_second") >= 0.8
    });
    Ok(100.0 * found.count() as f64 / HOLDS as f64)
}
