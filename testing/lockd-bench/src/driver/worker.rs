//! Takes one sample from a worker, and enters it in a sheet.

use anyhow::{Context, Result};
use lockd_bench::job::Job;
use lockd_bench::{Sample, Shape};

use crate::build::Executable;
use crate::sheet::Sheet;

pub const PAIR: &str = "ns per lock and unlock";
pub const THROUGHPUT: &str = "million per second";
pub const WORST_WAIT: &str = "worst wait in ms";
const FAIRNESS: &str = "fairness";

/// What a worker is asked to do.
#[derive(Clone, Copy)]
pub struct Case {
    pub lock: &'static str,
    /// `None` for the uncontended loop.
    pub threads: Option<u16>,
}

impl Case {
    /// Its row in a sheet. `build` says how the lock was built or watched.
    pub fn name(self, build: &str) -> String {
        let threads = self.threads.map(|n| format!(" x{n}")).unwrap_or_default();
        format!("{build} {}{threads}", self.lock)
    }

    pub fn sample(self, worker: Executable, shape: Shape) -> Result<Sample> {
        let mut command = worker.command();
        command.arg(self.lock).args(shape.flags());
        command.args(self.threads.map(|n| format!("--threads={n}")));
        parse(&Job::run(&mut command)?.stdout)
    }
}

/// Finds the sample in output that a profiler may have added lines to.
pub fn parse(stdout: &str) -> Result<Sample> {
    let sample = stdout
        .lines()
        .find_map(|line| serde_json::from_str(line).ok());
    sample.with_context(|| format!("the worker printed no sample:\n{stdout}"))
}

pub fn enter(sheet: &mut Sheet, case: &str, sample: Sample) {
    for (figure, value, scale) in [
        (PAIR, sample.pair_nanoseconds, 1.0),
        (THROUGHPUT, sample.throughput, 1e-6),
        (WORST_WAIT, sample.worst_wait_seconds, 1e3),
        (FAIRNESS, sample.fairness, 1.0),
    ] {
        if let Some(value) = value {
            sheet.add(case, figure, value * scale);
        }
    }
}
