//! `lockd diff`.

use std::io;
use std::process::ExitCode;

use anyhow::Result;

use super::{OVER_THRESHOLD, cli, print, saved};
use crate::output::terminal::{self, Screen};
use crate::output::{changes, plain};

pub fn diff(options: cli::Diff) -> Result<ExitCode> {
    let reports = [saved::read(&options.before)?, saved::read(&options.after)?];
    let changes = changes::between(&reports);
    print(&terminal::diff::render(
        &reports,
        &changes,
        Screen::of(&io::stdout()),
    ))?;
    let excess = options
        .max_increase
        .and_then(|most| changes.iter().find(|change| change.is_worse_by(most)));
    Ok(excess.map_or(ExitCode::SUCCESS, |change| {
        eprintln!(
            "lockd: over --max-increase: {}",
            plain::line(change.labels[1])
        );
        ExitCode::from(OVER_THRESHOLD)
    }))
}
