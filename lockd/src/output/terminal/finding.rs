//! A finding, in brief or with its evidence and cure.

use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

use super::{Lines, paragraph};
use crate::model::units;
use crate::output::document::{Finding, Lock, Problem};
use crate::output::plain;

pub fn is_about(finding: &Finding, lock: &Lock) -> bool {
    (&finding.service, &finding.lock, &finding.kind) == (&lock.service, &lock.lock, &lock.kind)
}

/// One line. `rank` counts from one.
pub fn brief(rank: usize, finding: &Finding, columns: usize) -> Line<'static> {
    let kind = Span::raw(format!(" ({})", plain::fit(&finding.kind, columns / 4))).dim();
    let lost = lost(finding);
    let number = number(rank, finding);
    let room = columns.saturating_sub(number.width() + kind.width() + lost.width());
    let title = plain::fit(&finding.title, room);
    Line::from(vec![number, title.into(), kind, lost])
}

pub fn full(rank: usize, finding: &Finding, columns: usize) -> Lines {
    let bold = Style::new().bold();
    let title = plain::fit(&finding.title, 3 * columns / 2);
    let mut lines = paragraph(number(rank, finding), &title, bold, columns);
    let cpu = (finding.service_cpu_seconds)
        .map(|cpu| format!(" beside {} of CPU time", units::duration(cpu)));
    let cpu = Span::raw(cpu.unwrap_or_default());
    let fit = |name, part: usize| plain::fit(name, columns.saturating_sub(25 + cpu.width()) / part);
    lines.push(Line::from(vec![
        "   ".into(),
        format!("{} in {}", fit(&finding.kind, 2), fit(&finding.service, 2)).into(),
        lost(finding),
        cpu,
    ]));
    for evidence in &finding.evidence {
        lines.extend(paragraph("   - ".dim(), evidence, Style::new(), columns));
    }
    let cure = "   Cure: ".green().bold();
    lines.extend(paragraph(cure, &finding.cure, Style::new(), columns));
    lines
}

fn number(rank: usize, finding: &Finding) -> Span<'static> {
    Span::styled(format!("{rank}. "), severity(finding).bold())
}

fn lost(finding: &Finding) -> Span<'static> {
    let text = format!(
        ", {}{} lost",
        units::at_least(finding.is_lower_bound),
        units::duration(finding.seconds_lost)
    );
    Span::styled(text, severity(finding))
}

/// Red is for what does not end by itself.
fn severity(finding: &Finding) -> Style {
    match finding.problem {
        Problem::Deadlock | Problem::StuckLock | Problem::PoolLeak => Style::new().red(),
        _ => Style::new().yellow(),
    }
}
