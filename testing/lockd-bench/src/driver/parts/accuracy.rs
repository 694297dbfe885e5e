//! lockd's figures against those that a workload takes of itself.

use anyhow::{Context, Result};
use lockd_bench::Truth;
use lockd_bench::job::Job;

use super::Run;
use crate::build::Executable::Load;
use crate::daemon::Daemon;
use crate::order::interleave;
use crate::sheet::Sheet;

pub const HOLDS: [&str; 6] = ["50ns", "200ns", "1us", "10us", "100us", "1ms"];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let daemon = Daemon::of_every(Load)?;
    for (index, hold) in interleave(&HOLDS, run.rounds).enumerate() {
        // A name of its own keeps each sample's figures apart.
        let name = format!("sample-{index}");
        let printed = Job::run(Load.command().args(["timed", &name, hold]))?;
        let truth: Truth = serde_json::from_str(&printed.stdout)?;
        let report = daemon.report()?;
        let lock = report.counted(&name, "mutex", truth.acquisitions)?;

        let mut enter = |[figure, error]: [&'static str; 2], found: f64, truth: f64| {
            sheet.add(hold, figure, truth * 1e9);
            sheet.add(hold, error, (found / truth - 1.0) * 100.0);
        };
        let mean = |seconds| seconds / truth.acquisitions as f64;
        let held = lock.hold_seconds_mean.context("lockd timed no hold")?;
        enter(
            ["true hold in ns", "hold error in %"],
            held,
            mean(truth.hold_seconds),
        );
        enter(
            ["true wait in ns", "wait error in %"],
            mean(lock.wait_seconds),
            mean(truth.wait_seconds),
        );
    }
    Ok(())
}
