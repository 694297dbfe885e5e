//! What the scheduler hooks cost processes that lockd does not watch.

use anyhow::{Result, ensure};
use lockd_bench::job::Job;

use super::Run;
use crate::build::Executable::Load;
use crate::daemon::Daemon;
use crate::many::Many;
use crate::order::{halves, round};
use crate::sheet::{Bound, Sheet};

const ROUND_TRIP: &str = "ns per round trip";
const PLACEMENTS: [(&str, Option<&str>); 2] = [("one CPU", None), ("two CPUs", Some("--apart"))];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let name = |watched, placement| {
        format!(
            "{} lockd, {placement}",
            if watched { "beside" } else { "without" }
        )
    };
    // The daemon has something to watch, and that runs in both halves.
    let subject = Many::start(1)?;
    for (index, watched) in halves(run.rounds) {
        let daemon = watched.then(|| Daemon::of(&subject.job)).transpose()?;
        for (placement, flag) in round(&PLACEMENTS, index, run.rounds) {
            let printed = Job::run(Load.command().arg("pingpong").args(flag))?;
            sheet.add(
                &name(watched, placement),
                ROUND_TRIP,
                printed.stdout.trim().parse()?,
            );
        }
        if let Some(daemon) = daemon {
            let report = daemon.report()?;
            let hooked = report
                .locks
                .iter()
                .any(|lock| lock.holder_offcpu_seconds > Some(0.0));
            ensure!(
                hooked,
                "lockd saw no holder leave its CPU, so its hooks were not running"
            );
        }
    }
    for (placement, _) in PLACEMENTS {
        sheet.compare(
            [&name(true, placement), &name(false, placement)],
            ROUND_TRIP,
            Bound::AtMost(1.05),
        );
    }
    Ok(())
}
