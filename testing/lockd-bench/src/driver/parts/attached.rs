//! Instrumented locks, with a daemon attached and with none, against bare locks with no daemon running.

use anyhow::Result;

use super::Run;
use crate::build::Executable::{Bare, Instrumented};
use crate::daemon::Daemon;
use crate::order::{halves, round};
use crate::sheet::Bound::{AtLeast, AtMost};
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, Case, PAIR, THROUGHPUT};

pub const LOCKS: [&str; 5] = ["tas", "ttas", "ticket", "mcs", "mutex"];

/// A lock that sleeps, one that spins, and one that queues.
pub const CONTENDED: [&str; 3] = ["mutex", "ttas", "mcs"];

pub fn overhead(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let cases = LOCKS.map(|lock| Case {
        lock,
        threads: None,
    });
    measure(run, &cases, PAIR, AtMost(1.05), sheet)
}

pub fn throughput(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let at = |&threads| {
        CONTENDED.map(|lock| Case {
            lock,
            threads: Some(threads),
        })
    };
    let cases: Vec<_> = run
        .threads
        .iter()
        .filter(|&&n| n > 1)
        .flat_map(at)
        .collect();
    anyhow::ensure!(
        !cases.is_empty(),
        "contention needs a count above 1 in --threads"
    );
    measure(run, &cases, THROUGHPUT, AtLeast(0.97), sheet)
}

fn measure(run: &Run, cases: &[Case], figure: &str, bound: Bound, sheet: &mut Sheet) -> Result<()> {
    for (index, watched) in halves(run.rounds) {
        let cases = round(cases, index, run.rounds);
        half(run, &cases, watched, sheet)?;
        for case in cases.iter().filter(|_| !watched) {
            let sample = case.sample(Instrumented, run.shape)?;
            worker::enter(sheet, &case.name("no daemon"), sample);
        }
    }
    for label in ["attached", "no daemon"] {
        for case in cases {
            sheet.compare([&case.name(label), &case.name("bare")], figure, bound);
        }
    }
    Ok(())
}

/// One sample of each case, attached or bare. An extra one comes first and is thrown away, since
/// it meets the start or the end of a daemon.
pub fn half(run: &Run, cases: &[Case], watched: bool, sheet: &mut Sheet) -> Result<()> {
    let mut daemon = watched
        .then(|| Daemon::of_every(Instrumented))
        .transpose()?;
    let (build, label) = if watched {
        (Instrumented, "attached")
    } else {
        (Bare, "bare")
    };
    for (place, case) in cases.first().into_iter().chain(cases).enumerate() {
        let sample = case.sample(build, run.shape)?;
        if let Some(daemon) = &mut daemon {
            daemon.expect(case.lock, sample);
            daemon.check()?;
        }
        if place > 0 {
            worker::enter(sheet, &case.name(label), sample);
        }
    }
    Ok(())
}
