//! `lockd record`.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{interval, sleep};
use tracing::level_filters::LevelFilter;

use super::once::{self, Outputs};
use super::{Handle, cli, descriptors, logging};
use crate::engine::{Scope, Settings};
use crate::model::units::{counted, duration, period};
use crate::output::document::{Document, Lock};

/// How often progress is shown: on a terminal, and in a log.
const PROGRESS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

pub async fn record(options: cli::Record) -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let mut settings = once::config(&options.once)?
        .with_targets(&options.targets)
        .settings();
    settings.limits.samples = None;
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    descriptors::raise_limit();
    let engine = Handle::start(
        Scope::Recording,
        Settings {
            cpu_budget: options.once.cpu_budget,
            ..settings
        },
    )
    .await?;
    // Only a process that is given by its id cannot come later.
    let targets = &options.targets;
    let may_come = targets.all || !targets.exe.is_empty() || !targets.cgroup.is_empty();
    ensure!(
        may_come || engine.snapshot().await?.health.processes_watched != 0,
        "there is no process to watch"
    );
    let outputs = Outputs::open(&options.once)?;

    let until = options.duration.map_or("until Ctrl-C".into(), |length| {
        format!("for {}", humantime::format_duration(length))
    });
    let _ = writeln!(io::stderr(), "lockd: recording {until}");
    tokio::select! {
        () = sleep(options.duration.unwrap_or(Duration::MAX)) => {}
        outcome = show_progress(&engine, may_come) => outcome?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(ExitCode::from(outputs.write(&engine).await?))
}

/// Returns once no process is left, unless others `may_come`.
async fn show_progress(engine: &Handle, may_come: bool) -> Result<()> {
    let (is_terminal, mut turns, mut due) =
        (io::stderr().is_terminal(), interval(PROGRESS.0), PROGRESS.1);
    loop {
        turns.tick().await;
        let snapshot = engine.snapshot().await?;
        if is_terminal {
            let _ = write!(io::stderr(), "\r{}\x1b[K", progress(&snapshot));
        } else if snapshot.uptime_seconds >= due.as_secs_f64() {
            let _ = writeln!(io::stderr(), "{}", progress(&snapshot));
            due += PROGRESS.1;
        }
        if !may_come && snapshot.health.processes_watched == 0 {
            return Ok(());
        }
    }
}

fn progress(snapshot: &Document) -> String {
    let lost = Vec::from_iter(snapshot.locks.iter().filter_map(Lock::known_seconds_lost));
    format!(
        "lockd: after {}, {} lost to {} in {}",
        period(snapshot.uptime_seconds),
        duration(lost.iter().sum()),
        counted(lost.len(), "lock", "locks"),
        counted(
            snapshot.health.processes_watched as usize,
            "process",
            "processes"
        ),
    )
}
