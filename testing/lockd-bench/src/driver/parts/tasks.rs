//! What lockd and hotpath cost a program on tokio.

use anyhow::Result;
use lockd_bench::job::Job;

use super::Run;
use crate::build::Executable::Tasks;
use crate::daemon::Daemon;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, THROUGHPUT};

const LOADS: [&str; 2] = ["service", "saturated"];
const LOCKS: [&str; 3] = ["lockd", "tokio", "hotpath"];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    for lock in interleave(&LOCKS, run.rounds) {
        let mut daemon = (lock == "lockd")
            .then(|| Daemon::of_every(Tasks))
            .transpose()?;
        for load in LOADS {
            let mut command = Tasks.command();
            command
                .args(["throughput", load, lock])
                .env("HOTPATH_METRICS_SERVER_OFF", "1");
            let sample = worker::parse(&Job::run(&mut command)?.stdout)?;
            if let Some(daemon) = &mut daemon {
                daemon.expect("task_mutex", sample);
                daemon.check()?;
            }
            worker::enter(sheet, &format!("{lock} {load}"), sample);
        }
    }
    for load in LOADS {
        let [lockd, tokio, hotpath] = LOCKS.map(|lock| format!("{lock} {load}"));
        sheet.compare([&lockd, &tokio], THROUGHPUT, Bound::AtLeast(0.95));
        sheet.compare([&lockd, &hotpath], THROUGHPUT, Bound::AtLeast(1.0));
    }
    Ok(())
}
