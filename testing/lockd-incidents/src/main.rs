//! The scorecard: stages incidents in real software, and scores what lockd says of them.
//!
//! `incidents.toml` lists the incidents, and says how to add one.

mod backend;
mod catalog;
mod driver;
mod payments;
mod process;
mod report;
mod score;
mod scorecard;
mod trial;
mod watch;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::catalog::{Incident, Stage};
use crate::driver::Driver;
use crate::scorecard::Scorecard;
use crate::trial::Settings;
use crate::watch::{Mode, Watch};

/// Stage incidents in real software, and score what lockd says of them
#[derive(Parser)]
#[command(bin_name = "cargo xtask incidents")]
struct Flags {
    /// Run only the incidents whose names have one of these in them
    filters: Vec<String>,
    /// The binary to score [default: target/release/lockd]
    #[arg(long, value_name = "PATH")]
    lockd: Option<PathBuf>,
    /// How lockd watches
    #[arg(long = "mode", value_name = "MODE", default_values = ["run", "all"])]
    modes: Vec<Mode>,
    /// The state in which each program is staged
    #[arg(long = "stage", value_name = "STAGE", default_values = ["sick", "healthy"])]
    stages: Vec<Stage>,
    /// Give lockd this configuration file
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Keep reports, logs and truths here, as NAME-STAGE-MODE.* [default: target/incidents]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Set LOCKD_OBSERVATIONS to a new folder, NAME-STAGE-MODE.observed, for each run
    #[arg(long)]
    observe: bool,
    /// The target folder, which has the tools and the compiled drivers [default: the checkout's]
    #[arg(long, value_name = "DIR")]
    target_dir: Option<PathBuf>,
    /// Only print the Debian packages that the incidents name
    #[arg(long, hide = true)]
    list_packages: bool,
    /// Only compile the drivers, which needs no privilege
    #[arg(long, hide = true)]
    build_only: bool,
    /// Be the first process of a PID namespace, and carry out this watch, given as JSON
    #[arg(long, hide = true)]
    in_namespace: Option<String>,
}

impl Flags {
    fn settings(&self) -> Result<Settings> {
        let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2);
        let checkout = checkout.context("this crate is not in a checkout")?;
        let or = |flag: &Option<PathBuf>, default| absolute(flag.clone().unwrap_or(default));
        let target = or(&self.target_dir, checkout.join("target"))?;
        Ok(Settings {
            lockd: or(&self.lockd, target.join("release/lockd"))?,
            rules: self.rules.as_ref().map(absolute).transpose()?,
            out: or(&self.out, target.join("incidents"))?,
            observe: self.observe,
            tools: target.join("tools"),
        })
    }
}

fn score_all(flags: &Flags, incidents: &[Incident]) -> Result<bool> {
    let settings = flags.settings()?;
    let drivers = incidents
        .iter()
        .map(|incident| Driver::build(incident, &settings.tools))
        .collect::<Result<Vec<_>>>()?;
    if flags.build_only {
        return Ok(true);
    }
    ensure!(fs::metadata("/proc/self")?.uid() == 0, "this needs root");
    let lockd = &settings.lockd;
    ensure!(lockd.is_file(), "there is no {}", lockd.display());
    fs::create_dir_all(&settings.out)?;

    let mut scorecard = Scorecard::new(&flags.modes, &flags.stages);
    for (incident, driver) in incidents.iter().zip(&drivers) {
        for &stage in flags.stages.iter().filter(|&&stage| incident.has(stage)) {
            for &mode in &flags.modes {
                let score = trial::run(&settings, incident, driver, stage, mode);
                match &score {
                    Ok(score) => eprintln!("{} {stage} {mode}: {score}", incident.name),
                    Err(error) => eprintln!("{} {stage} {mode}: error: {error:#}", incident.name),
                }
                scorecard.add(&incident.name, stage, mode, score.ok());
            }
        }
    }
    print!("{scorecard}");
    Ok(scorecard.passes())
}

fn run(flags: &Flags) -> Result<bool> {
    if let Some(watch) = &flags.in_namespace {
        serde_json::from_str::<Watch>(watch)?.serve_all()?;
        return Ok(true);
    }
    let mut incidents = catalog::select(&flags.filters)?;
    incidents.retain(|incident| flags.stages.iter().any(|&stage| incident.has(stage)));
    ensure!(!incidents.is_empty(), "none of these has a sick stage");
    if flags.list_packages {
        let packages: BTreeSet<_> = incidents.iter().flat_map(|each| &each.packages).collect();
        for package in packages {
            println!("{package}");
        }
        return Ok(true);
    }
    score_all(flags, &incidents)
}

fn main() -> ExitCode {
    match run(&Flags::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("lockd-incidents: {error:#}");
            ExitCode::from(2)
        }
    }
}
