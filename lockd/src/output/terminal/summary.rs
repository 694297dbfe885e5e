//! What is said of a snapshot as a whole.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::{Lines, paragraph};
use crate::model::units::{counted, period};
use crate::output::document::{BlindSpot, Document, Verdict};
use crate::output::plain;

/// The rest are in the JSON report.
const MOST_GAPS: usize = 6;

const MOST_BLIND_SPOTS: usize = 4;

pub const NO_LOCKS: &str = "No thread waited for a lock that lockd knows.";

pub fn headline(snapshot: &Document) -> Line<'static> {
    let verdict = match snapshot.verdict() {
        Verdict::Clear => "nothing to fix".green(),
        Verdict::Incomplete => "incomplete: no finding".yellow(),
        Verdict::Findings => counted(snapshot.findings.len(), "finding", "findings").yellow(),
    };
    let locks = snapshot.locks.iter().filter(|lock| !lock.is_unclassified());
    let locks = counted(locks.count(), "lock", "locks");
    let watched = period(snapshot.uptime_seconds);
    Line::from(vec![
        "lockd: ".bold(),
        verdict.bold(),
        format!(" in {locks}, watched for {watched}").into(),
    ])
}

/// What lockd could not see, and what to do about it.
pub fn blind_spots(snapshot: &Document, columns: usize) -> Lines {
    // Services that have the same one share its sentence.
    let mut grouped: Vec<(Vec<&str>, String)> = Vec::new();
    for BlindSpot {
        service,
        unseen,
        advice,
    } in &snapshot.blind_spots
    {
        let of_service = (service.as_deref())
            .and_then(|name| Some((name, unseen.strip_prefix(&format!("In {name}, "))?)));
        let (name, rest) = of_service.unzip();
        let text = format!("{} {advice}", rest.unwrap_or(unseen));
        match grouped.iter_mut().find(|(_, known)| *known == text) {
            Some((names, _)) => names.extend(name),
            None => grouped.push((Vec::from_iter(name), text)),
        }
    }
    let describe = |(names, text): &(Vec<&str>, String)| {
        let text = match &names[..] {
            [] => text.clone(),
            [first, second, rest @ ..] if rest.len() > 1 => {
                format!(
                    "In {first}, {second} and {} more services, {text}",
                    rest.len()
                )
            }
            _ => format!("In {}, {text}", names.join(" and ")),
        };
        let text = plain::fit(&text, 4 * columns);
        paragraph("Unseen: ".yellow(), &text, Style::new(), columns)
    };
    grouped
        .iter()
        .take(MOST_BLIND_SPOTS)
        .flat_map(describe)
        .collect()
}

/// What the figures leave out. Empty if they are whole.
pub fn gaps(snapshot: &Document, columns: usize) -> Lines {
    let gaps = &snapshot.health.gaps;
    let note = |gap: &String| paragraph("Note: ".yellow(), gap, Style::new(), columns);
    (gaps.iter().chain(&snapshot.hints))
        .take(MOST_GAPS)
        .flat_map(note)
        .collect()
}
