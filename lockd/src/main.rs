//! lockd: an always-on lock-contention profiler for Linux.
//!
//! Data flows one way. [`kernel`] and [`target`] read the kernel's maps and the processes' arenas;
//! [`engine`] feeds what they read to the [`ledger`]; the ledger gives a [`snapshot`]; and every
//! [`output`] is a function of that.

mod arena;
mod child;
mod cli;
mod client;
mod clock;
mod commands;
mod config;
mod diagnosis;
mod engine;
mod figures;
mod futex;
mod http;
mod kernel;
mod ledger;
mod limits;
mod logging;
mod output;
mod preload;
#[cfg(test)]
mod properties;
mod server;
mod snapshot;
mod symbols;
mod systemd;
mod target;
mod text;
mod units;
mod values;

use std::process::ExitCode;

use clap::Parser;
use cli::{Cli, Command};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.command {
        Command::Serve(options) => commands::serve::serve(options).await,
        Command::Run(options) => commands::run::run(options).await,
        Command::Report(options) => commands::report::report(options),
        Command::Manuals { share } => commands::manuals::manuals(&share),
        Command::Top(options) => commands::top::top(options).await,
        Command::Doctor => commands::doctor::doctor(),
    };
    result.unwrap_or_else(|error| {
        eprintln!("lockd: {error:#}");
        ExitCode::FAILURE
    })
}
