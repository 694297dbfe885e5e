//! What the futex and preload views cost programs that do not link lockd-sync.

use anyhow::{Context, Result, ensure};
use lockd_bench::programs::Program;
use lockd_bench::view::View;

use super::Run;
use crate::build::Executable::{Bare, Lockd};
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, PAIR};

const THROUGHPUT: &str = "thousand per second";

pub fn pthread(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let lockd = Lockd.path();
    let views = [
        ("preload pthread", View::Preload(&lockd)),
        ("plain pthread", View::Alone),
    ];
    for (case, view) in interleave(&views, run.rounds) {
        let (printed, report) = view
            .start(Bare.path(), |worker| worker.arg("pthread"))?
            .finish()?;
        let sample = worker::parse(&printed.stdout)?;
        if let Some(report) = report {
            let busiest = report.locks.iter().max_by_key(|lock| lock.acquisitions);
            let name = &busiest.context("lockd saw no lock")?.lock;
            report.counted(name, "pthread_mutex", sample.acquisitions)?;
        }
        worker::enter(sheet, case, sample);
    }
    sheet.compare(views.map(|(case, _)| case), PAIR, Bound::AtMost(1.2));
    Ok(())
}

/// A program that fails does not keep the others from running.
pub fn programs(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let failure = |(program, name)| {
        let error = one_program(run, program, name, sheet).err()?;
        Some(format!("{name}: {error:#}"))
    };
    let failures: Vec<_> = Program::ALL.into_iter().filter_map(failure).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

fn one_program(run: &Run, program: Program, name: &str, sheet: &mut Sheet) -> Result<()> {
    let (lockd, prepared) = (Lockd.path(), program.prepare()?);
    let [futex, plain, preload] =
        ["futex", "plain", "preload"].map(|view| format!("{view} {name}"));
    let views = [
        (&futex, View::Run(&lockd)),
        (&plain, View::Alone),
        (&preload, View::Preload(&lockd)),
    ];
    for (case, view) in interleave(&views, run.rounds) {
        let outcome = prepared.run(view)?;
        sheet.add(
            case,
            THROUGHPUT,
            outcome.operations as f64 / outcome.seconds / 1e3,
        );
        if let Some(report) = outcome.report {
            let top = report.locks.first().context("lockd saw no lock")?;
            sheet.add(case, "contentions of the top lock", top.contentions as f64);
        }
    }
    sheet.compare([&futex, &plain], THROUGHPUT, Bound::AtLeast(0.97));
    sheet.compare([&preload, &plain], THROUGHPUT, Bound::AtLeast(0.95));
    Ok(())
}
