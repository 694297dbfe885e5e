//! What is said of a snapshot as a whole.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::{Lines, paragraph};
use crate::model::units::{counted, period};
use crate::output::document::Document;

/// The rest are in the JSON report.
const MOST_GAPS: usize = 6;

pub const NO_LOCKS: &str =
    "It saw no locks: nothing used lockd-sync, ran under --preload or slept on a futex.";

pub fn headline(snapshot: &Document) -> Line<'static> {
    let verdict = match snapshot.findings.len() {
        0 => "nothing to fix".green(),
        findings => counted(findings, "finding", "findings").yellow(),
    };
    let locks = counted(snapshot.locks.len(), "lock", "locks");
    let watched = period(snapshot.uptime_seconds);
    Line::from(vec![
        "lockd: ".bold(),
        verdict.bold(),
        format!(" in {locks}, watched for {watched}").into(),
    ])
}

/// What the figures leave out. Empty if they are whole.
pub fn gaps(snapshot: &Document, columns: usize) -> Lines {
    let gaps = &snapshot.health.gaps;
    let note = |gap: &String| paragraph("Note: ".yellow(), gap, Style::new(), columns);
    gaps.iter().take(MOST_GAPS).flat_map(note).collect()
}
