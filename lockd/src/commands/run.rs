//! `lockd run`.

use std::io;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;

use super::once::{self, Outputs};
use super::{Handle, child, cli, logging, preload};
use crate::engine::{Scope, Settings};

pub async fn run(options: cli::Run) -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let (program, arguments) = options
        .command
        .split_first()
        .context("no command was given")?;
    let settings = Settings {
        service_from: options.service_from,
        ..once::config(&options.once)?.settings()
    };
    let engine = Handle::start(Scope::Children(child::find(program)), settings).await?;
    let outputs = Outputs::open(&options.once)?;

    let mut command = tokio::process::Command::new(program);
    command.args(arguments);
    let _library = options.preload.then(|| preload::add_to(&mut command));
    let status = match child::run(command).await {
        Ok(status) => status,
        Err(error) => {
            eprintln!("lockd: cannot run {}: {error}", program.display());
            // As shells do.
            return Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
                127
            } else {
                126
            }));
        }
    };

    let of_report = outputs.write(&engine).await?;
    Ok(ExitCode::from(if status == 0 { of_report } else { status }))
}
