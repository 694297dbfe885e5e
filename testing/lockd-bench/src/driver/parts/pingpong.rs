//! What the scheduler hooks cost processes that do nothing but switch.

use anyhow::{Result, ensure};
use lockd_bench::job::Job;

use super::Run;
use crate::build::Executable::{BareLoad, Load};
use crate::daemon::Daemon;
use crate::many::Many;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};

const ROUND_TRIPS: &str = "thousand round trips per second";
const PLACEMENTS: [(&str, Option<&str>); 2] = [("one CPU", None), ("two CPUs", Some("--apart"))];
const CASES: [&str; 4] = ["without lockd", "bystanders", "watched", "instrumented"];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let name = |case, placement| format!("{case}, {placement}");
    // The daemon has something to watch, and that runs in every case.
    let subject = Many::start(1)?;
    for case in interleave(&CASES, run.rounds) {
        let daemon = match case {
            "bystanders" => Some(Daemon::of(&subject.job)?),
            "watched" => Some(Daemon::start([
                format!("--pid={}", subject.job.pid()),
                format!("--exe={}", BareLoad.path().display()),
            ])?),
            "instrumented" => Some(Daemon::of_every(Load)?),
            _ => None,
        };
        let load = if case == "instrumented" {
            Load
        } else {
            BareLoad
        };
        for (placement, flag) in PLACEMENTS {
            let printed = Job::run(load.command().arg("pingpong").args(flag))?;
            sheet.add(
                &name(case, placement),
                ROUND_TRIPS,
                1e6 / printed.stdout.trim().parse::<f64>()?,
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
        let [without, bystanders, watched, instrumented] = CASES.map(|case| name(case, placement));
        sheet.compare([&bystanders, &without], ROUND_TRIPS, Bound::AtLeast(0.99));
        for case in [watched, instrumented] {
            sheet.compare([&case, &without], ROUND_TRIPS, Bound::AtLeast(0.95));
        }
    }
    Ok(())
}
