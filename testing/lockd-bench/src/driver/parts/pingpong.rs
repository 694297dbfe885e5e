//! What the scheduler hooks cost processes that do nothing but switch.

use anyhow::{Result, ensure};
use lockd_bench::counter::Running;
use lockd_bench::job::Job;

use super::{Measure, Run};
use crate::build::Executable::{self, BareLoad, Load};
use crate::daemon::Daemon;
use crate::host;
use crate::loads::Watched;
use crate::many::Many;
use crate::sheet::Sheet;

const PLACEMENTS: [(&str, Option<&str>); 2] = [("one CPU", None), ("two CPUs", Some("--apart"))];
/// Each with its program, whether lockd watches that, and its target.
const CASES: [(&str, Executable, bool, f64); 3] = [
    ("bystanders", BareLoad, false, 0.99),
    ("watched", BareLoad, true, 0.95),
    ("instrumented", Load, true, 0.95),
];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    host::pick(surveyed as Measure, traced)(run, sheet)
}

fn surveyed(run: &Run, sheet: &mut Sheet) -> Result<()> {
    for (name, flag) in PLACEMENTS.into_iter().filter(|(name, _)| run.wants(name)) {
        let Running { job, counter, .. } = &mut start(BareLoad, flag)?;
        let mut daemon = Daemon::of_host()?;
        let load = Watched {
            name,
            job,
            counter,
            kind: None,
        };
        load.switch(&mut daemon, run.rounds, sheet, 0.98)?;
        let is_surveyed = daemon
            .get("/metrics")?
            .contains("\nlockd_survey_period_seconds 0.");
        ensure!(is_surveyed, "lockd made no surveys");
    }
    Ok(())
}

fn traced(run: &Run, sheet: &mut Sheet) -> Result<()> {
    for (case, program, is_watched, least) in CASES {
        for (placement, flag) in PLACEMENTS {
            let name = format!("{case}, {placement}");
            if !run.wants(&name) {
                continue;
            }
            // The daemon always has something to watch.
            let subject = Many::start(1)?;
            let mut flags = vec![format!("--pid={}", subject.job.pid())];
            flags.extend(is_watched.then(|| format!("--exe={}", program.path().display())));
            let mut daemon = Daemon::start(flags)?;
            let Running { job, counter, .. } = &mut start(program, flag)?;
            let load = Watched {
                name: &name,
                job,
                counter,
                kind: None,
            };
            load.switch(&mut daemon, run.rounds, sheet, least)?;
            let locks = daemon.report()?.locks;
            ensure!(
                (locks.iter()).any(|lock| lock.holder_offcpu_seconds > Some(0.0)),
                "lockd saw no holder leave its CPU, so its hooks were not running"
            );
        }
    }
    Ok(())
}

pub fn start(program: Executable, placement: Option<&str>) -> Result<Running> {
    const TRIPS_PER_LINE: u64 = 100;
    let mut command = program.command();
    command.args(["pingpong", &TRIPS_PER_LINE.to_string()]);
    Running::logging(Job::start(command.args(placement))?, TRIPS_PER_LINE)
}
