//! Builds what the chosen parts need, runs each, and judges the targets.

mod build;
mod daemon;
mod host;
mod loads;
mod many;
mod order;
mod parts;
mod sheet;
mod statistics;
mod table;
mod usage;
mod windows;
mod worker;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum, value_parser};
use lockd_bench::{MAX_THREADS, Shape};
use serde::Serialize;
use serde_json::json;

use crate::parts::{Part, Run};
use crate::sheet::Sheet;

/// Measures what lockd costs, and compares its locks with their peers.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Flags {
    /// The parts to run, separated by commas [default: all that fit `--all`, or its absence]
    #[arg(long, value_delimiter = ',')]
    part: Vec<Part>,
    /// Measure `lockd serve --all` with its CPU budget, in a PID namespace, and not the exact mode
    #[arg(long)]
    all: bool,
    /// Run only the comparisons whose names have all these words. It may be given several times
    #[arg(long, value_name = "WORDS")]
    case: Vec<String>,
    /// Rounds of each comparison. Four times as many halve an interval [default: the part's own]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// The thread counts of the parts throughput and contended
    #[arg(long, value_delimiter = ',', default_value = "1,2,8,32")]
    #[arg(value_parser = value_parser!(u16).range(1..=i64::from(MAX_THREADS)))]
    threads: Vec<u16>,
    #[command(flatten)]
    shape: Shape,
    /// Also write every sample and verdict to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Do one of the two steps, so that only the second needs root
    #[arg(long, hide = true)]
    only: Option<Step>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Step {
    Build,
    Measure,
}

/// A part that has run. One that failed keeps the samples that it had taken.
#[derive(Serialize)]
struct Outcome {
    part: String,
    seconds: f64,
    error: Option<String>,
    #[serde(flatten)]
    sheet: Sheet,
}

fn main() -> Result<()> {
    let mut flags = Flags::parse();
    flags.threads.sort_unstable();
    flags.threads.dedup();
    let mut parts = Part::value_variants().to_vec();
    parts.retain(|part| {
        part.fits(flags.all) && (flags.part.is_empty() || flags.part.contains(part))
    });
    if let Some(part) = flags.part.iter().find(|part| !part.fits(flags.all)) {
        let wanted = if flags.all { "without" } else { "with" };
        bail!(
            "the part {} runs only {wanted} --all",
            format!("{part:?}").to_lowercase()
        );
    }
    // Written first, so that a wrong path does not cost a whole run.
    save(&flags, &[])?;

    if flags.only != Some(Step::Measure) && !host::is_own() {
        let needed: BTreeSet<_> = parts.iter().flat_map(|part| part.plan().needs).collect();
        // Only the parts that need a missing executable fail.
        for error in needed
            .iter()
            .filter_map(|executable| executable.build().err())
        {
            eprintln!("error: {error:#}");
        }
    }
    if flags.only == Some(Step::Build) {
        return Ok(());
    }

    if flags.all {
        host::enter()?;
    }
    println!("Each figure is the median of its rounds, with their quartiles. x8 means 8 threads.");
    let mut outcomes = Vec::new();
    for part in parts {
        outcomes.push(measure(part, &flags));
        save(&flags, &outcomes)?;
    }
    let verdicts = outcomes.iter().flat_map(|outcome| {
        outcome
            .sheet
            .targets
            .iter()
            .map(|verdict| (outcome.part.as_str(), verdict))
    });
    println!(
        "\nTargets, each with its 95% confidence interval\n{}",
        table::verdicts(&Vec::from_iter(verdicts))
    );
    let failed = outcomes.iter().filter(|outcome| outcome.error.is_some());
    let failed: Vec<_> = failed.map(|outcome| outcome.part.as_str()).collect();
    ensure!(
        failed.is_empty(),
        "these parts failed: {}",
        failed.join(", ")
    );
    Ok(())
}

fn measure(part: Part, flags: &Flags) -> Outcome {
    let (plan, name) = (part.plan(), format!("{part:?}").to_lowercase());
    let run = Run {
        rounds: flags.rounds.unwrap_or(plan.rounds).into(),
        cases: &flags.case,
        threads: &flags.threads,
        shape: flags.shape,
    };
    println!("\n{name}, rounds: {}", run.rounds);
    let (mut sheet, start) = (Sheet::default(), Instant::now());
    let error = match (plan.measure)(&run, &mut sheet) {
        Err(error) => Some(format!("{error:#}")),
        Ok(()) if sheet.series.is_empty() => Some(
            "--case matches none of its comparisons; docs/benchmarks.md has their names".into(),
        ),
        Ok(()) => None,
    };
    let seconds = start.elapsed().as_secs_f64();
    println!("{}", table::figures(&sheet));
    match &error {
        Some(error) => println!("FAILED after {seconds:.0} s: {error}"),
        None => println!("took {seconds:.0} s"),
    }
    Outcome {
        part: name,
        seconds,
        error,
        sheet,
    }
}

fn save(flags: &Flags, outcomes: &[Outcome]) -> Result<()> {
    let Some(path) = &flags.json else {
        return Ok(());
    };
    let report = json!({
        "cpus": std::thread::available_parallelism()?,
        "kernel": fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        "shape": flags.shape,
        "parts": outcomes,
    });
    fs::write(path, format!("{report:#}\n")).with_context(|| format!("cannot write {path:?}"))
}
