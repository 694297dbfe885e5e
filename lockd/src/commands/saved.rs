//! Reads a report in JSON, from this version or an earlier one.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::model::losses;
use crate::output::document::{self, Document};
use crate::sources;

pub fn read(path: &Path) -> Result<Document> {
    let report = fs::read(path)
        .map_err(Into::into)
        .and_then(|bytes| parse(&bytes));
    report.with_context(|| {
        format!(
            "cannot read {} as a report (`--json` saves one)",
            path.display()
        )
    })
}

pub fn parse(bytes: &[u8]) -> Result<Document> {
    #[derive(Deserialize)]
    struct Any {
        version: u32,
    }
    let Any { version } = serde_json::from_slice(bytes)?;
    ensure!(
        version == document::VERSION,
        "it has version {version} of the format; upgrade this lockd"
    );
    let mut report: Document = serde_json::from_slice(bytes)?;
    // An older lockd only counts its losses.
    let health = &mut report.health;
    if health.gaps.is_empty() {
        let dropped = (health.dropped_events.iter()).map(|(label, &count)| (label.as_str(), count));
        health.gaps = losses::in_words(&sources::reasons(), dropped, health.attach_errors);
    }
    Ok(report)
}
