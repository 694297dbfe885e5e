//! What the futex and preload views cost programs that do not link lockd-sync.

use std::time::Duration;

use anyhow::{Result, ensure};
use lockd_bench::counter::Running;
use lockd_bench::job::Job;
use lockd_bench::programs::Program;
use lockd_bench::view::View;
use tempfile::{NamedTempFile, TempPath};

use super::Run;
use crate::build::Executable::{Bare, Lockd};
use crate::daemon::Daemon;
use crate::host;
use crate::loads::{self, THROUGHPUT, Watched};
use crate::order::interleave;
use crate::sheet::{Bound, Sheet};
use crate::worker::{self, Case, PAIR};

const PROGRAMS: [(Program, &str); 6] = [
    (Program::SysbenchMutex, "sysbench mutex"),
    (Program::SysbenchTwoLocks, "sysbench threads"),
    (Program::Memcached, "memcached"),
    (Program::DbBench, "db_bench"),
    (Program::StdMutex, "std mutex"),
    (Program::Python, "python"),
];
/// The least throughput under each view.
const FUTEX: f64 = 0.97;
const PRELOAD: f64 = 0.95;
/// The same for a program that does nothing but switch.
const SWITCHING: (f64, f64) = (0.85, 0.80);
/// The least under `--all`.
const SURVEYED: f64 = 0.98;

pub fn pthread(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let (case, library) = (Case::uncontended("pthread"), preload_library()?);
    let names = ["preload", "plain"].map(|view| case.name(view));
    let [mut preloaded, plain] = (names.clone()).map(|name| case.worker(name, Bare, run.shape));
    preloaded.command.env("LD_PRELOAD", &library);
    let mut workers = [preloaded.attached("pthread_mutex"), plain];
    let mut daemon = Daemon::of_every(Bare)?;
    worker::compare(&mut workers, Some(&mut daemon), run.rounds, sheet)?;
    sheet.compare([&names[0], &names[1]], PAIR, Bound::AtMost(1.2));
    Ok(())
}

/// A program that fails does not keep the others from running.
pub fn programs(run: &Run, sheet: &mut Sheet) -> Result<()> {
    let failure = |(program, name)| {
        let outcome = match program {
            Program::SysbenchMutex if host::is_own() => Ok(()),
            Program::SysbenchMutex => in_separate_runs(run, program, name, sheet),
            _ => in_windows(run, program, name, sheet),
        };
        Some(format!("{name}: {:#}", outcome.err()?))
    };
    let failures: Vec<_> = PROGRAMS.into_iter().filter_map(failure).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

fn in_windows(run: &Run, program: Program, name: &str, sheet: &mut Sheet) -> Result<()> {
    let (futex, preload) = if program == Program::SysbenchTwoLocks {
        SWITCHING
    } else {
        (FUTEX, PRELOAD)
    };
    if run.wants(&format!("{name} futex")) {
        let prepared = program.prepare()?;
        let Running { job, counter, .. } = &mut prepared.start(View::Alone)?;
        let load = Watched {
            name,
            job,
            counter,
            kind: Some(""),
        };
        load.switch(
            &mut Daemon::of(job)?,
            run.rounds,
            sheet,
            host::pick(SURVEYED, futex),
        )?;
    }
    if run.wants(&format!("{name} preload")) && !host::is_own() {
        let (prepared, library) = (program.prepare()?, preload_library()?);
        let cases = ["preload", "plain"].map(|view| format!("{name}, {view}"));
        let views = [View::Library(&library), View::Alone];
        let start = |case: usize| prepared.start(views[case]);
        loads::alternate(&cases, run.rounds, sheet, Duration::from_millis(500), start)?;
        sheet.compare([&cases[0], &cases[1]], THROUGHPUT, Bound::AtLeast(preload));
    }
    Ok(())
}

/// For a program that shows no progress before its end.
fn in_separate_runs(run: &Run, program: Program, name: &str, sheet: &mut Sheet) -> Result<()> {
    let lockd = Lockd.path();
    for (label, view, least) in [
        ("futex", View::Run(&lockd), FUTEX),
        ("preload", View::Preload(&lockd), PRELOAD),
    ] {
        let watched = format!("{name}, {label}");
        if !run.wants(&watched) {
            continue;
        }
        let (prepared, plain) = (program.prepare()?, format!("{name}, without {label}"));
        for (case, view) in interleave(&[(&watched, view), (&plain, View::Alone)], run.rounds) {
            let outcome = prepared.run(view)?;
            let rate = outcome.operations as f64 / outcome.seconds;
            sheet.add(case, THROUGHPUT, rate / 1e3);
            let is_blind = outcome.report.is_some_and(|report| report.locks.is_empty());
            ensure!(!is_blind, "lockd saw no lock");
        }
        sheet.compare([&watched, &plain], THROUGHPUT, Bound::AtLeast(least));
    }
    Ok(())
}

/// A copy of the one that lockd carries. It is beside the executables, since `/tmp` may forbid those.
fn preload_library() -> Result<TempPath> {
    let copy = NamedTempFile::new_in(Lockd.path().with_file_name(""))?.into_temp_path();
    let script = r#"cp "${LD_PRELOAD%%[: ]*}" "$0""#;
    let words = ["run", "--preload", "--", "sh", "-c", script];
    Job::run(Lockd.command().args(words).arg(&copy))?;
    Ok(copy)
}
