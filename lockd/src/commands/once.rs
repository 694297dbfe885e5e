//! What `lockd run` and `lockd record` share: their settings, and the one report at their end.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;

use super::destination::Destination;
use super::{Handle, OVER_THRESHOLD, cli};
use crate::config::Config;
use crate::output::document::Document;
use crate::output::terminal::{Screen, report};
use crate::output::{folded, json, page, plain};
use crate::process::symbols::debuginfod;

pub fn config(options: &cli::Once) -> Result<Config> {
    Ok(Config {
        cpu_budget: options.cpu_budget,
        ..with_rules(options.rules.as_deref())?
    })
}

/// The defaults, with what `--rules` gives.
pub fn with_rules(file: Option<&Path>) -> Result<Config> {
    let Config {
        rules,
        polling,
        built_in_rules,
        names,
        ..
    } = Config::read(file)?;
    Ok(Config {
        rules,
        polling,
        built_in_rules,
        names,
        ..Config::default()
    })
}

pub struct Outputs<'a> {
    options: &'a cli::Once,
    json: Option<Destination>,
    html: Option<Destination>,
    folded: Option<Destination>,
}

impl<'a> Outputs<'a> {
    pub fn open(options: &'a cli::Once) -> Result<Self> {
        let [json, html, folded] =
            Destination::open_all([&options.json, &options.html, &options.folded])?;
        Ok(Self {
            options,
            json,
            html,
            folded,
        })
    }

    /// Returns the exit status that the report calls for.
    pub async fn write(self, engine: &Handle) -> Result<u8> {
        // The last stacks may ask for more.
        engine.snapshot().await?;
        tokio::task::spawn_blocking(debuginfod::wait_a_little).await?;
        let snapshot = engine.diagnosis().await?;
        let report = report::render(&snapshot, Screen::of(&io::stderr()));
        let _ = write!(io::stderr(), "\n{report}");
        if let Some(json) = self.json {
            json.write(&json::pretty(&snapshot)?)?;
        }
        if let Some(html) = self.html {
            html.write(&page::saved(&snapshot)?)?;
        }
        if let Some(folded) = self.folded {
            folded.write(&folded::render(&snapshot, self.options.stacks.side()))?;
        }
        let Some(excess) = self
            .options
            .max_waiting
            .and_then(|most| excess(&snapshot, most))
        else {
            return Ok(0);
        };
        let _ = writeln!(
            io::stderr(),
            "\nlockd: over --max-waiting: {}",
            plain::line(&excess)
        );
        Ok(OVER_THRESHOLD)
    }
}

fn excess(snapshot: &Document, most: f64) -> Option<String> {
    snapshot.locks.iter().find_map(|lock| {
        let (name, threads) = (&lock.lock, snapshot.threads_waiting(lock)?);
        if snapshot.is_stuck(lock) {
            Some(format!("{name} is stuck"))
        } else {
            (threads > most).then(|| format!("{name} kept {threads:.2} threads waiting"))
        }
    })
}
