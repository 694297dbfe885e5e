//! lockd: an always-on lock-contention profiler for Linux.
//!
//! ```text
//! sources -> facts -> totals and blame -> diagnosis -> snapshot -> outputs
//! ```
//!
//! `docs/architecture.md` says what each module is for, and which others it may use.

mod bpf;
mod commands;
mod config;
mod diagnosis;
mod engine;
mod model;
mod output;
mod process;
#[cfg(test)]
mod properties;
mod server;
mod sites;
mod sources;
mod totals;

use std::process::ExitCode;

use clap::Parser;
use commands::cli::{Cli, Command};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    #[expect(
        deprecated,
        reason = "the provider with post-quantum ciphers takes minutes to build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let result = match cli.command {
        Command::Serve(options) => commands::serve::serve(options).await,
        Command::Run(options) => commands::run::run(options).await,
        Command::Record(options) => commands::record::record(options).await,
        Command::Threads(options) => commands::threads::threads(options).await,
        Command::Diff(options) => commands::diff::diff(options),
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
