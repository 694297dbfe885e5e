//! Whether lockd itself finds that the two cures for preemption work.

use std::thread::available_parallelism;

use anyhow::{Context, Result};
use lockd_bench::view::View;
use serde_json::Value;

use super::Run;
use crate::build::Executable::{Lab, Lockd};
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};

const PREEMPTIONS: &str = "holder preemptions per million";
const WASTED: &str = "wasted ns per acquisition";

/// Each cure against the lock that it improves on. The one that needs a privilege is last.
const CURES: [([&str; 2], &str, f64); 2] = [
    (["heartbeat", "mcs"], WASTED, 0.1),
    (["priority", "ttas"], PREEMPTIONS, 0.01),
];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    for (locks, figure, limit) in CURES {
        interleave(&locks, run.rounds).try_for_each(|lock| sample(lock, sheet))?;
        sheet.compare(locks, figure, Bound::AtMost(limit));
    }
    Ok(())
}

fn sample(kind: &str, sheet: &mut Sheet) -> Result<()> {
    let threads = format!("--threads={}", 4 * available_parallelism()?.get());
    let words = ["run", "--json", "--duration=1s", &threads, "--lock", kind];
    let (printed, report) = View::Run(&Lockd.path())
        .start(Lab.path(), |lab| lab.args(words))?
        .finish()?;
    let lab: Value = serde_json::from_str(&printed.stdout)?;
    let made = lab["runs"][0]["operations"]
        .as_u64()
        .context("the lab printed no run")?;

    let report = report.context("lockd wrote no report")?;
    let lock = report.counted("queue", kind, made)?;
    let seen = lock.holder_preemptions.zip(lock.wasted_spin_seconds);
    let (preemptions, wasted) = seen.context("lockd had no library view of the lab")?;
    sheet.add(kind, "acquisitions", made as f64);
    sheet.add(kind, PREEMPTIONS, preemptions as f64 * 1e6 / made as f64);
    sheet.add(kind, WASTED, wasted * 1e9 / made as f64);
    Ok(())
}
