//! The queue under each of several locks, at each of several thread counts.
//!
//! A [`Plan`] goes in and a [`Sweep`] comes out, with advice on which lock to use.

mod advice;
mod cell;
mod plan;
mod plots;
mod text;
mod wasted;

use anyhow::Result;
use serde::Serialize;

use self::advice::Advice;
use self::cell::Cell;
pub use self::plan::Plan;
use crate::folder::Folder;
use crate::progress::interleave;
use crate::queue::{Lock, Scenario};
use crate::units;

/// What a sweep found. It displays as a table with the advice below.
#[derive(Debug, Serialize)]
pub struct Sweep {
    cpus: u16,
    hold_seconds: f64,
    think_seconds: f64,
    rounds: u16,
    /// Lock by lock, with rising thread counts.
    cells: Vec<Cell>,
    /// Why no cell has its wasted spin, and how to get it.
    wasted_spin_unknown: Option<String>,
    /// For each thread count, and then for all of them if there are several.
    advice: Vec<Advice>,
}

/// Runs `plan`, and writes the table, JSON and plots to its folder.
pub fn run(plan: &Plan) -> Result<Sweep> {
    let cpus = u16::try_from(std::thread::available_parallelism()?.get())?;
    let (locks, counts) = (plan.locks(), plan.thread_counts(cpus));
    let with_each_count = |&lock| {
        counts
            .iter()
            .map(move |&threads| (lock, plan.scenario(threads)))
    };
    let cases: Vec<(Lock, Scenario)> = locks.iter().flat_map(with_each_count).collect();
    cases
        .iter()
        .try_for_each(|(lock, scenario)| lock.check(scenario))?;
    let folder = Folder::create(&plan.out)?;

    let wasted = match wasted::measure(plan, &counts) {
        Err(error) if plan.lockd.is_some() => return Err(error),
        outcome => outcome,
    };
    let runs = interleave(
        &cases,
        plan.rounds,
        |(lock, scenario)| format!("{}, {}", lock.kind, units::threads(&[scenario.threads])),
        |(lock, scenario)| lock.run(scenario),
    )?;
    let cells = runs
        .iter()
        .filter_map(|runs| Cell::of(runs, wasted.as_ref().ok()));
    let cells: Vec<Cell> = cells.collect();

    let all = (counts.len() > 1).then_some(&counts[..]);
    let scopes = counts.chunks(1).chain(all);
    let sweep = Sweep {
        cpus,
        hold_seconds: plan.scenario.hold.as_secs_f64(),
        think_seconds: plan.scenario.think.as_secs_f64(),
        rounds: plan.rounds,
        advice: scopes
            .filter_map(|threads| Advice::of(&cells, threads))
            .collect(),
        cells,
        wasted_spin_unknown: wasted.err().map(|error| format!("{error:#}")),
    };
    folder.write("sweep.txt", &sweep.to_string())?;
    folder.write("sweep.json", &serde_json::to_string_pretty(&sweep)?)?;
    plots::write(&sweep, &folder)?;
    Ok(sweep)
}
