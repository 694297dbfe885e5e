//! What lockd costs a contended lock, at each length of hold for which accuracy is measured.

use anyhow::{Context, Result};
use lockd_bench::Shape;
use lockd_lab::flags;

use super::Run;
use super::accuracy::HOLDS;
use super::attached::{CONTENDED, shaped_half};
use crate::build::Executable::Bare;
use crate::order::{halves, round};
use crate::sheet::{Bound, Sheet};
use crate::worker::{Case, THROUGHPUT};

pub fn measure(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let steps_per_second = steps_per_second(run.shape)?;
    let notes = HOLDS.map(|hold| format!(", {hold}"));
    let mut trials = Vec::new();
    for (hold, note) in HOLDS.iter().zip(&notes) {
        let seconds = flags::length(hold)
            .map_err(anyhow::Error::msg)?
            .as_secs_f64();
        let hold_steps = (seconds * steps_per_second) as u32;
        let shape = Shape {
            hold_steps,
            think_steps: hold_steps / 2,
            ..run.shape
        };
        let threads = Some(2);
        trials.extend(CONTENDED.map(|lock| (Case { lock, threads }, shape, note.as_str())));
    }
    for (index, watched) in halves(run.rounds) {
        shaped_half(&round(&trials, index, run.rounds), watched, sheet)?;
    }
    for (case, _, note) in trials {
        let [attached, bare] = ["attached", "bare"].map(|build| case.name(build) + note);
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
