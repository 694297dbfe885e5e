//! `lockd run`.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;

use super::{Handle, child, cli, logging, preload};
use crate::config::Config;
use crate::engine::{Scope, Settings};
use crate::output::terminal::{Screen, report};
use crate::output::{folded, json, page};
use crate::process::symbols::debuginfod;

pub async fn run(options: cli::Run) -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let (program, arguments) = options
        .command
        .split_first()
        .context("no command was given")?;
    let Settings { rules, polling, .. } = Config::read(options.rules.as_deref())?.settings();
    let settings = Settings {
        rules,
        polling,
        service_from: options.service_from,
        ..Settings::default()
    };
    let engine = Handle::start(Scope::Children(child::find(program)), settings).await?;
    let open = |path: &Option<PathBuf>| path.as_deref().map(Destination::open).transpose();
    let (json, html, folded) = (
        open(&options.json)?,
        open(&options.html)?,
        open(&options.folded)?,
    );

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

    // The last stacks may ask for more.
    engine.snapshot().await?;
    tokio::task::spawn_blocking(debuginfod::wait_a_little).await?;
    let snapshot = engine.diagnosis().await?;
    let report = report::render(&snapshot, Screen::of(&io::stderr()));
    let _ = write!(io::stderr(), "\n{report}");
    if let Some(json) = json {
        json.write(json::pretty(&snapshot)?.as_bytes())?;
    }
    if let Some(html) = html {
        html.write(page::saved(&snapshot)?.as_bytes())?;
    }
    if let Some(folded) = folded {
        folded.write(folded::render(&snapshot, options.stacks.side()).as_bytes())?;
    }
    Ok(ExitCode::from(status))
}

/// A file for a report. It is opened before the command runs, so that a bad path costs no run, and
/// emptied only when there is a report to put in it.
struct Destination {
    path: PathBuf,
    file: File,
}

impl Destination {
    fn open(path: &Path) -> Result<Self> {
        let file = File::options()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot write to {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            file,
        })
    }

    fn write(mut self, report: &[u8]) -> Result<()> {
        // What is behind /dev/stdout is shared with the command, whose output must stay.
        if !self.path.starts_with("/dev") && self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.file
            .write_all(report)
            .with_context(|| format!("cannot write to {}", self.path.display()))
    }
}
