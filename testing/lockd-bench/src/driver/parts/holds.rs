//! What lockd costs a contended lock, at each length of hold for which accuracy is measured.

use anyhow::{Context, Result};
use lockd_bench::Shape;
use lockd_lab::flags;

use super::Run;
use super::accuracy::HOLDS;
use super::attached::CONTENDED;
use crate::build::Executable::{Bare, Instrumented};
use crate::daemon::Daemon;
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, Case, THROUGHPUT};

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let (steps_per_second, mut trials) = (steps_per_second(run.shape)?, Vec::new());
    for hold in HOLDS {
        let length = flags::length(hold).map_err(anyhow::Error::msg)?;
        let hold_steps = (length.as_secs_f64() * steps_per_second) as u32;
        let shape = Shape {
            hold_steps,
            think_steps: hold_steps / 2,
            ..run.shape
        };
        let threads = Some(2);
        trials.extend(CONTENDED.map(|lock| (Case { lock, threads }, shape, hold)));
    }
    let name = |case: Case, build, hold| format!("{}, {hold}", case.name(build));

    // One daemon serves throughout, so that the two samples of a pair can follow each other.
    let mut daemon = Daemon::of_every(Instrumented)?;
    for (place, (case, shape, hold)) in interleave(&trials, run.rounds).enumerate() {
        let mut builds = [(Instrumented, "attached"), (Bare, "bare")];
        builds.rotate_left(place / trials.len() % 2);
        for (build, label) in builds {
            let sample = case.sample(build, shape)?;
            if build == Instrumented {
                daemon.expect(case.lock, sample);
            }
            worker::enter(sheet, &name(case, label, hold), sample);
        }
    }
    daemon.check()?;
    for (case, _, hold) in trials {
        let [attached, bare] = ["attached", "bare"].map(|build| name(case, build, hold));
        sheet.compare([&attached, &bare], THROUGHPUT, Bound::AtLeast(0.97));
    }
    Ok(())
}

/// The speed of the workers' work, from one thread that does little else.
fn steps_per_second(shape: Shape) -> Result<f64> {
    const STEPS: u32 = 10_000;
    let alone = Case {
        lock: "tas",
        threads: Some(1),
    };
    let shape = Shape {
        hold_steps: STEPS,
        think_steps: 0,
        ..shape
    };
    let holds = alone.sample(Bare, shape)?.throughput;
    Ok(holds.context("the worker measured no throughput")? * f64::from(STEPS))
}
