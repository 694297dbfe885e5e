//! `lockd threads`.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::sleep;
use tracing::level_filters::LevelFilter;

use super::{Handle, cli, descriptors, logging, once, print};
use crate::engine::{Scope, Settings};
use crate::output::terminal::{Screen, threads as text};
use crate::output::threads::Threads;

/// A pool shows only by how it behaves, so the processes are watched for so many turns of this length first.
const TURNS: (u32, Duration) = (3, Duration::from_millis(500));
/// Of all CPUs. The service may be struggling already.
const CPU_BUDGET: f64 = 0.05;

pub async fn threads(options: cli::Threads) -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let config = once::with_rules(options.rules.as_deref())?;
    let settings = Settings {
        cpu_budget: Some(CPU_BUDGET),
        ..config.with_targets(&options.targets).settings()
    };
    descriptors::raise_limit();
    let engine = Handle::start(Scope::Recording, settings).await?;
    for _ in 0..TURNS.0 {
        let watched = engine.snapshot().await?.health.processes_watched;
        ensure!(
            watched != 0,
            "there is no process to look at; check the selectors"
        );
        sleep(TURNS.1).await;
    }
    let processes = engine.threads().await?;
    drop(engine);
    let threads = tokio::task::spawn_blocking(|| Threads::of(processes)).await?;
    print(&match options.json {
        true => serde_json::to_string_pretty(&threads)? + "\n",
        false => text::render(&threads, Screen::of(&io::stdout())),
    })?;
    Ok(ExitCode::SUCCESS)
}
