//! The programs in `testing/lockd-bench/programs`. Each takes its threads and the operations
//! of each, and prints how many operations came out right and how long they took, or runs for ever.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Outcome, THREADS, number_after, packaged, source};
use crate::counter::Running;
use crate::job::Job;
use crate::view::View;

const RUST_PROGRAM: &str = "std_mutex";

/// Without Cargo, so that nothing of lockd can be linked in.
pub fn compile_rust(folder: &Path) -> Result<()> {
    let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
    rustc
        .args(["--edition=2024", "-O", "--out-dir"])
        .arg(folder);
    Job::run(rustc.arg(source(RUST_PROGRAM).with_extension("rs"))).map(drop)
}

pub fn rust(view: View, folder: &Path) -> Result<Outcome> {
    run(view, &folder.join(RUST_PROGRAM), None, 1_000_000)
}

/// It runs for about a second, so that its start, before lockd has read the interpreter, counts for little.
pub fn python(view: View) -> Result<Outcome> {
    run(
        view,
        &packaged("python3"),
        Some(source("checksums.py").as_ref()),
        100_000,
    )
}

pub fn start_rust(view: View, folder: &Path) -> Result<Running> {
    start(view, &folder.join(RUST_PROGRAM), None, 5000)
}

pub fn start_python(view: View) -> Result<Running> {
    let script = source("checksums.py");
    start(view, &packaged("python3"), Some(script.as_ref()), 100)
}

fn start(view: View, program: &Path, script: Option<&OsStr>, each: u64) -> Result<Running> {
    let sizes = [THREADS, each].map(|size| size.to_string());
    let started = view.start(program, |c| c.args(script).args(sizes).arg("forever"))?;
    Running::logging(started.job, each)
}

fn run(view: View, program: &Path, script: Option<&OsStr>, each: u64) -> Result<Outcome> {
    let sizes = [THREADS, each].map(|size| size.to_string());
    let (printed, report) = view
        .start(program, |c| c.args(script).args(sizes))?
        .finish()?;
    let (operations, right) = (THREADS * each, number_after(&printed.stdout, "right:")?);
    ensure!(
        right == operations as f64,
        "{program:?} got {right} of {operations} operations right"
    );
    let seconds = number_after(&printed.stdout, "seconds:")?;
    Ok(Outcome {
        operations,
        seconds,
        report,
    })
}
