//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::config::Flags;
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
    /// what they choose, and its children.
    Serve(Flags),
    /// Watch one command and its children, then print a report on stderr
    ///
    /// It needs no daemon, and exits with the command's status.
    Run(Run),
    /// Print what a running daemon has found
    Report(Report),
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
    /// Take wait rules, and the functions that poll on purpose, from this configuration file
    #[arg(long, value_name = "FILE")]
    pub rules: Option<PathBuf>,
    /// Where the `service` label comes from
    #[arg(long, value_name = "SOURCE", default_value = "exe")]
    pub service_from: ServiceFrom,
    /// Also write the report as JSON to this file
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Also write the report as a self-contained web page to this file
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Also write holders' stacks, folded, by the nanoseconds of waiting that they caused
    #[arg(long, value_name = "FILE")]
    pub folded: Option<PathBuf>,
    #[command(flatten)]
    pub stacks: Stacks,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

#[derive(Debug, Args)]
pub struct Report {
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
