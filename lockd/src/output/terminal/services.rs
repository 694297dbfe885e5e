//! How the time of each service's threads divides.

use ratatui::style::Stylize;
use ratatui::text::Line;

use super::Lines;
use crate::output::document::{Document, Service};
use crate::output::plain;

/// The rest are in the JSON report.
const MOST: usize = 3;

/// Those with a finding come first.
pub fn lines(snapshot: &Document, columns: usize) -> Lines {
    let mut services = Vec::from_iter(&snapshot.services);
    services.sort_by_key(|service| {
        let rank = (snapshot.findings.iter()).position(|found| found.service == service.service);
        rank.unwrap_or(usize::MAX)
    });
    let line = |service: &&Service| {
        let name = format!("Threads of {}: ", plain::fit(&service.service, columns / 5));
        let parts = plain::fit(&parts(service), columns.saturating_sub(name.len()));
        Line::from(vec![name.dim(), parts.into()])
    };
    services.iter().take(MOST).map(line).collect()
}

fn parts(service: &Service) -> String {
    let all: f64 = service.parts().iter().map(|part| part.1).sum();
    let shares = service
        .parts()
        .map(|(name, seconds)| (name, 100.0 * seconds / all));
    let shown = shares.iter().filter(|(_, share)| *share >= 0.5);
    Vec::from_iter(shown.map(|(name, share)| format!("{share:.0}% {name}"))).join(", ")
}
