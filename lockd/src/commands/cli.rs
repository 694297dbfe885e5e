//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};

use crate::config::{Flags, TargetFlags, percentage};
use crate::output::profile::Side;
use crate::process::service::ServiceFrom;

/// Finds the lock that makes a service slow, and why.
#[derive(Debug, Parser)]
#[command(
    name = "lockd",
    version,
    after_help = "LOCKD_LOG=debug shows more of what lockd does."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Watch programs and serve what is found over HTTP
    ///
    /// Without a selector, every program that uses lockd-sync is watched. With selectors, only
    /// what they choose, and its children. With --all, every process.
    Serve(Flags),
    /// Watch one command and its children, then print a report on stderr
    ///
    /// It needs no daemon, and exits with the command's status.
    Run(Run),
    /// Watch running programs for a while, then print a report on stderr
    ///
    /// It needs no daemon.
    Record(Record),
    /// Show what every thread and goroutine of running programs is doing now, grouped by stack
    ///
    /// It needs no daemon, and stops no thread.
    Threads(Threads),
    /// Print what a running daemon has found, or a saved report
    Report(Report),
    /// Show which locks got better or worse between two saved reports
    Diff(Diff),
    /// Show a running daemon's locks, live
    Top(Daemon),
    /// Check that lockd can run here, and say how to mend what stops it
    Doctor,
    /// Write the man pages and shell completions into a folder such as /usr/share
    #[command(hide = true)]
    Manuals { share: PathBuf },
}

#[derive(Debug, Args)]
pub struct Run {
    /// Load lockd's library into the command, for the full view of its pthread locks
    #[arg(long)]
    pub preload: bool,
    /// Where the `service` label comes from
    #[arg(long, value_name = "SOURCE", default_value = "exe")]
    pub service_from: ServiceFrom,
    #[command(flatten)]
    pub once: Once,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("selector").args(["all", "pid", "exe", "cgroup"]).required(true).multiple(true)))]
pub struct Record {
    #[command(flatten)]
    pub targets: TargetFlags,
    /// Stop after this long, such as 30s or 5m [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub duration: Option<Duration>,
    #[command(flatten)]
    pub once: Once,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("selector").args(["all", "pid", "exe", "cgroup"]).required(true).multiple(true)))]
pub struct Threads {
    #[command(flatten)]
    pub targets: TargetFlags,
    /// Take wait rules from this configuration file
    #[arg(long, value_name = "FILE")]
    pub rules: Option<PathBuf>,
    /// Print JSON, with every thread and every frame
    #[arg(long)]
    pub json: bool,
}

/// For a command that watches by itself, and reports once.
#[derive(Debug, Args)]
pub struct Once {
    /// Take wait rules, and the functions that poll on purpose, from this configuration file
    #[arg(long, value_name = "FILE")]
    pub rules: Option<PathBuf>,
    /// Take no more than this share of all CPUs, and estimate. For a server that is struggling already [default: exact]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub cpu_budget: Option<f64>,
    /// Exit with 3 if a lock is stuck, or keeps more than this many threads waiting on average
    #[arg(long, value_name = "THREADS", value_parser = threads)]
    pub max_waiting: Option<f64>,
    /// Also write the report as JSON to this file, or with - to stdout
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Also write the report as a self-contained web page to this file, or with - to stdout
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Also write holders' stacks, folded, by the nanoseconds of waiting that they caused; with -, to stdout
    #[arg(long, value_name = "FILE")]
    pub folded: Option<PathBuf>,
    #[command(flatten)]
    pub stacks: Stacks,
}

#[derive(Debug, Args)]
pub struct Diff {
    /// A report in JSON, from `run`, `record` or `report`; - is stdin
    pub before: PathBuf,
    /// A later one
    pub after: PathBuf,
    /// Exit with 3 if a lock is newly stuck, or its waiting has grown by more than this, such as 25%
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub max_increase: Option<f64>,
    /// One daemon made both reports: compare the time between them with the time before
    #[arg(long, conflicts_with = "separate_runs")]
    pub same_daemon: bool,
    /// Compare all of one report with all of the other
    #[arg(long)]
    pub separate_runs: bool,
}

#[derive(Debug, Args)]
pub struct Report {
    /// A report that was saved as JSON, in place of a daemon's; - is stdin
    #[arg(conflicts_with_all = ["url", "token_file"])]
    pub file: Option<PathBuf>,
    /// Print JSON, with every lock, finding and stack
    #[arg(long, group = "form")]
    pub json: bool,
    /// Print a self-contained web page
    #[arg(long, group = "form")]
    pub html: bool,
    /// Print holders' stacks, folded, by the nanoseconds of waiting that they caused
    #[arg(long, group = "form")]
    pub folded: bool,
    #[command(flatten)]
    pub stacks: Stacks,
    #[command(flatten)]
    pub daemon: Daemon,
}

#[derive(Debug, Args)]
pub struct Stacks {
    /// With --folded: the waiters' stacks instead
    #[arg(long, requires = "folded")]
    waiters: bool,
}

impl Stacks {
    pub fn side(&self) -> Side {
        if self.waiters {
            Side::Waiters
        } else {
            Side::Holders
        }
    }
}

#[derive(Debug, Args)]
pub struct Daemon {
    /// The daemon's address
    #[arg(long, default_value = "http://127.0.0.1:9747")]
    pub url: String,
    /// A file with the daemon's bearer token
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
}

/// A bare number is seconds.
fn time(text: &str) -> Result<Duration, &'static str> {
    let time =
        humantime::parse_duration(text).or_else(|_| humantime::parse_duration(&format!("{text}s")));
    time.map_err(|_| "give a time such as 30s or 5m")
}

fn threads(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number: &f64| *number >= 0.0);
    number.ok_or("give a number of threads, such as 0.5")
}
