//! Compares the throughput of loads that have no end, in [`windows`].

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lockd_bench::counter::{Counter, Running};
use lockd_bench::job::Job;

use crate::daemon::Daemon;
use crate::host;
use crate::order::rounds;
use crate::sheet::{Bound, Sheet};
use crate::usage::cpu_seconds;
use crate::windows::{self, Figures};

pub const THROUGHPUT: &str = "thousand per second";
const DAEMON: &str = "daemon's % of a core";

/// For a load to reach its pace, and for lockd to take its first look.
pub const WARM_UP: Duration = Duration::from_secs(2);
/// The same under a budget, where a service's first waiting gets a longer window than it has later.
const FIRST_WINDOWS: Duration = Duration::from_secs(15);
/// What is left out after each switch, while queues fill or drain.
pub const SETTLING: Duration = Duration::from_millis(15);

/// One run of a program, which a daemon watches.
pub struct Watched<'a> {
    pub name: &'a str,
    pub job: &'a Job,
    pub counter: &'a mut Counter,
    /// How the kinds of its locks start, if it waits for any.
    pub kind: Option<&'a str>,
}

impl Watched<'_> {
    /// Turns the daemon on and off, and judges the load's throughput with it against without.
    pub fn switch(
        self,
        daemon: &mut Daemon,
        count: usize,
        sheet: &mut Sheet,
        least: f64,
    ) -> Result<()> {
        let cases = ["on", "off"].map(|state| format!("{}, lockd {state}", self.name));
        thread::sleep(host::pick(FIRST_WINDOWS, WARM_UP));
        let contentions = |daemon: &Daemon| self.kind.map(|k| daemon.contentions(k)).transpose();
        let before = contentions(daemon)?;
        for index in rounds(count) {
            windows::round(sheet, &cases, index, |case, length| {
                daemon.switch.set(case == 0)?;
                window(
                    self.job,
                    self.counter,
                    (case == 0).then_some(daemon),
                    length,
                )
            })?;
        }
        daemon.switch.set(true)?;
        // A profiler that saw nothing would look free.
        ensure!(
            self.kind.is_none() || contentions(daemon)? > before,
            "lockd saw no wait in {}",
            self.name
        );
        sheet.compare([&cases[0], &cases[1]], THROUGHPUT, Bound::AtLeast(least));
        Ok(())
    }
}

/// For what only a restart can turn off. Two runs of a program take turns, each stopped during the
/// other's windows, and lockd is on for the first alone. Two runs differ by more than noise, so each
/// round has new ones, and the interval covers that too. `start` gets the index of a case.
pub fn alternate(
    cases: &[String; 2],
    count: usize,
    sheet: &mut Sheet,
    warm_up: Duration,
    mut start: impl FnMut(usize) -> Result<Running>,
) -> Result<()> {
    for index in rounds(count) {
        let mut warm = |case| -> Result<_> {
            let load = start(case)?;
            let daemon = (case == 0).then(|| Daemon::of(&load.job)).transpose()?;
            thread::sleep(warm_up);
            load.job.pause()?;
            Ok((load, daemon))
        };
        let ((second, _), (first, daemon)) = (warm(1)?, warm(0)?);
        let (mut loads, mut daemon) = ([first, second], daemon.expect("the first has one"));
        windows::round(sheet, cases, index, |case, length| {
            let Running { job, counter, .. } = &mut loads[case];
            daemon.switch.set(case == 0)?;
            job.resume()?;
            let figures = window(job, counter, (case == 0).then_some(&daemon), length)?;
            job.pause().map(|()| figures)
        })?;
        daemon.switch.set(true)?;
        ensure!(
            daemon.contentions("")? > 0,
            "lockd saw no wait in {}",
            cases[0]
        );
    }
    Ok(())
}

/// A window that follows a switch. `daemon` is one that is on.
pub fn window(
    job: &Job,
    counter: &mut Counter,
    daemon: Option<&Daemon>,
    length: Duration,
) -> Result<Figures> {
    thread::sleep(SETTLING);
    let cpu = || daemon.map(|daemon| cpu_seconds(daemon.pid())).transpose();
    let (before, start) = (cpu()?, Instant::now());
    let rate = counter.rate(length);
    job.ensure_alive()?;
    let mut figures = vec![(THROUGHPUT, rate? / 1e3)];
    if let Some((after, before)) = cpu()?.zip(before) {
        let share = (after - before) / start.elapsed().as_secs_f64();
        figures.push((DAEMON, 100.0 * share));
    }
    Ok(figures)
}
