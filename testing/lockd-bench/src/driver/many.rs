//! A process that keeps many locks busy, for a daemon to watch.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lockd_bench::job::Job;

use crate::build::Executable;
use crate::daemon::Daemon;

pub struct Many {
    pub job: Job,
    locks: usize,
}

impl Many {
    pub fn start(locks: usize) -> Result<Self> {
        let mut job = Job::start(
            Executable::Load
                .command()
                .args(["many", &locks.to_string()]),
        )?;
        job.until("is ready", |printed| {
            printed.stdout.contains("ready").then_some(())
        })?;
        Ok(Self { job, locks })
    }

    /// Scrapes until every lock shows as in use. lockd counts from when it attaches, so a scrape
    /// can come before the workload's next round.
    pub fn first_useful_scrape(&self, daemon: &Daemon) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.scrape(daemon) {
                Err(_) if start.elapsed() < Duration::from_secs(10) => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    /// The time of a scrape, to its last byte, and its size. It must show every lock in use.
    pub fn scrape(&self, daemon: &Daemon) -> Result<(Duration, usize)> {
        let start = Instant::now();
        let metrics = daemon.get("/metrics")?;
        let time = start.elapsed();
        let in_use = |line: &&str| {
            line.starts_with("lockd_acquisitions_total{")
                && line.contains("lock=\"lock-")
                && !line.ends_with(" 0")
        };
        let shown = metrics.lines().filter(in_use).count();
        ensure!(
            shown == self.locks,
            "a scrape showed {shown} of {} locks in use",
            self.locks
        );
        Ok((time, metrics.len()))
    }
}
