//! The default lock against its two peers, in many workloads. No daemon runs.

use anyhow::Result;
use lockd_bench::Shape;

use super::Run;
use crate::build::Executable::Instrumented;
use crate::order::interleave;
use crate::sheet::Bound::{AtLeast, AtMost};
use crate::sheet::Sheet;
use crate::worker::{self, Case, THROUGHPUT, WORST_WAIT};

/// Multiplications inside the lock and outside it.
const STEPS: [(u32, u32); 6] = [
    (8, 32),
    (70, 70),
    (70, 260),
    (70, 2000),
    (1000, 1000),
    (1000, 8000),
];
const THREADS: [u16; 4] = [1, 2, 6, 24];
const LOCKS: [&str; 3] = ["parking_lot", "mutex", "std"];

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let name = |(hold, think), threads, lock| format!("{hold} in, {think} out: {lock} x{threads}");
    let cells = Vec::from_iter(
        STEPS
            .into_iter()
            .flat_map(|steps| THREADS.map(|threads| (steps, threads))),
    );
    let cases = Vec::from_iter(
        cells
            .iter()
            .flat_map(|&cell| LOCKS.map(|lock| (cell, lock))),
    );
    for ((steps, threads), lock) in interleave(&cases, run.rounds) {
        let shape = Shape {
            hold_steps: steps.0,
            think_steps: steps.1,
            ..run.shape
        };
        let sample = Case {
            lock,
            threads: Some(threads),
        }
        .sample(Instrumented, shape)?;
        worker::enter(sheet, &name(steps, threads, lock), sample);
    }
    for (steps, threads) in cells {
        let [parking_lot, mutex, std] = LOCKS.map(|lock| name(steps, threads, lock));
        let median = |case: &str, figure| sheet.spread(case, figure).map(|spread| spread.median);
        let std_is_faster = median(&std, THROUGHPUT) > median(&parking_lot, THROUGHPUT);
        let std_is_fairer = median(&std, WORST_WAIT) < median(&parking_lot, WORST_WAIT);
        let peer = |is_std| if is_std { &std } else { &parking_lot };
        sheet.compare([&mutex, peer(std_is_faster)], THROUGHPUT, AtLeast(1.0));
        if threads > 1 {
            sheet.compare([&mutex, peer(std_is_fairer)], WORST_WAIT, AtMost(1.0));
        }
    }
    Ok(())
}
