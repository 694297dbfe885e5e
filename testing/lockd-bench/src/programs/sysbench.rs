//! sysbench's two tests of mutexes.

use anyhow::{Result, ensure};

use super::{Outcome, THREADS, number_after, packaged};
use crate::view::View;

/// Each thread runs one event.
pub fn mutex(view: View) -> Result<Outcome> {
    const LOCKS: u64 = 1_000_000;
    let locks = format!("--mutex-locks={LOCKS}");
    let test = [
        "mutex",
        "--mutex-num=1",
        "--mutex-loops=100",
        &locks,
        "--time=0",
    ];
    let outcome = run(view, &test, LOCKS)?;
    let events = outcome.operations / LOCKS;
    ensure!(
        events == THREADS,
        "sysbench ran {events} of {THREADS} events"
    );
    Ok(outcome)
}

/// For a fixed time, because on a busy machine each yield gives away a whole time slice.
pub fn threads(view: View, locks: u32) -> Result<Outcome> {
    const YIELDS: u64 = 20;
    let yields = format!("--thread-yields={YIELDS}");
    run(
        view,
        &[
            "threads",
            &format!("--thread-locks={locks}"),
            &yields,
            "--time=1",
        ],
        YIELDS,
    )
}

fn run(view: View, test: &[&str], locks_per_event: u64) -> Result<Outcome> {
    let threads = format!("--threads={THREADS}");
    let sysbench = view.start(packaged("sysbench"), |c| {
        c.args(test).args([&threads, "run"])
    })?;
    let (printed, report) = sysbench.finish()?;
    let events = number_after(&printed.stdout, "total number of events:")? as u64;
    ensure!(events > 0, "sysbench ran no event");
    Ok(Outcome {
        operations: events * locks_per_event,
        seconds: number_after(&printed.stdout, "total time:")?,
        report,
    })
}
