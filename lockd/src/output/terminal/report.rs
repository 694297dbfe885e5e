//! The one screen that `lockd report` and `lockd run` print.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::columns::{self, Column};
use super::table::{HEADING_LINES, Table};
use super::{Lines, Screen, finding, other_waits, paragraph, services, stack, summary};
use crate::model::units::counted;
use crate::output::document::Document;

const HEIGHT: usize = 40;
const FINDINGS: usize = 6;
const STACK_DEPTH: usize = 4;
/// The table keeps the first however long the findings are, and never passes the second.
const FEWEST_ROWS: usize = 4;
const MOST_ROWS: usize = 15;

pub fn render(snapshot: &Document, screen: Screen) -> String {
    let columns = screen.columns;
    let overview = [
        summary::blind_spots(snapshot, columns),
        services::lines(snapshot, columns),
    ]
    .concat();
    let gaps = [
        other_waits::lines(snapshot, columns),
        summary::gaps(snapshot, columns),
    ]
    .concat();
    // The headline, and around the rows a blank line, the heading and the count of the rest.
    let room = HEIGHT.saturating_sub(overview.len() + gaps.len() + HEADING_LINES + 3);
    let findings = (2..=FINDINGS)
        .rev()
        .map(|in_full| findings(snapshot, in_full, columns))
        .find(|lines| lines.len() + snapshot.locks.len().min(FEWEST_ROWS) <= room)
        .unwrap_or_else(|| findings(snapshot, 1, columns));
    let rows = room.saturating_sub(findings.len());
    let locks = locks(snapshot, rows.clamp(FEWEST_ROWS, MOST_ROWS), columns);
    screen.print(
        &[
            vec![summary::headline(snapshot)],
            overview,
            findings,
            locks,
            gaps,
        ]
        .concat(),
    )
}

/// The first `in_full` have their evidence and cure, and the worst has its stacks.
fn findings(snapshot: &Document, in_full: usize, columns: usize) -> Lines {
    let mut lines = Lines::new();
    for (index, found) in snapshot.findings.iter().take(FINDINGS).enumerate() {
        if index <= in_full {
            lines.push(Line::default());
        }
        if index < in_full {
            lines.extend(finding::full(index + 1, found, columns));
        } else {
            lines.push(finding::brief(index + 1, found, columns));
        }
        if index == 0
            && let Some(lock) = snapshot
                .locks
                .iter()
                .find(|lock| finding::is_about(found, lock))
        {
            let worst = Some(found.problem);
            lines.extend(stack::behind(snapshot, lock, worst, STACK_DEPTH, columns));
        }
    }
    lines.extend(rest(snapshot.findings.len(), FINDINGS, "finding"));
    lines
}

fn locks(snapshot: &Document, most: usize, columns: usize) -> Lines {
    let known = || snapshot.locks.iter().filter(|lock| !lock.is_unclassified());
    let rows: Vec<_> = (known().take(most))
        .map(|lock| (lock, columns::totals(lock)))
        .collect();
    if rows.is_empty() {
        return paragraph("".into(), summary::NO_LOCKS, Style::new(), columns);
    }
    let table = Table {
        columns,
        format: Column::total,
        figure_width: 0,
        sorted_by: None,
        drops_empty: true,
    };
    let mut lines = vec![Line::default()];
    lines.extend(table.lines(&rows));
    lines.extend(rest(known().count(), most, "lock"));
    lines
}

fn rest(all: usize, shown: usize, noun: &str) -> Option<Line<'static>> {
    let rest = all.checked_sub(shown).filter(|&rest| rest > 0)?;
    let rest = counted(
        rest,
        &format!("more {noun} is"),
        &format!("more {noun}s are"),
    );
    Some(format!("{rest} in the JSON report.").dim().into())
}

#[cfg(test)]
mod tests {
    use textwrap::core::display_width;

    use super::*;
    use crate::output::document::Problem;
    use crate::output::example;

    #[test]
    fn the_worst_finding_leads_and_columns_without_data_are_dropped() {
        let report = render(&example::named("cart"), Screen::PLAIN);
        let mut rest = report.as_str();
        for expected in [
            "lockd: 1 finding in 1 lock, watched for 10.0 s\n",
            "1. The holder is preempted\n   ticket in cart, 1.50 s lost\n",
            "- cart ran in its place.\n   Cure: Run no more threads",
            "Holder that caused 75% of the waiting\n     cart  cart.rs:7\n",
            "Waiter that did 100% of the waiting\n     push  push.rs:7\n",
            "\ncart     cart  ticket      5000      40  2.00 s\n",
        ] {
            let found = rest.split_once(expected);
            rest = found.unwrap_or_else(|| panic!("{expected}\n{report}")).1;
        }
    }

    #[test]
    fn no_holder_is_blamed_for_a_stalled_hand_off() {
        let mut snapshot = example::named("cart");
        snapshot.findings[0].problem = Problem::HandoffStalls;
        let report = render(&snapshot, Screen::PLAIN);
        assert!(!report.contains("Holder that"), "{report}");
        assert!(report.contains("Waiter that"), "{report}");
    }

    #[test]
    fn a_healthy_program_has_nothing_to_fix_but_drops_are_still_told() {
        let mut snapshot = example::named("cart");
        snapshot.findings.clear();
        let dropped = [("final_counts", 3), ("other", 0), ("switch_not_seen", 13)];
        snapshot.health.gaps =
            crate::model::losses::in_words(&crate::sources::reasons(), dropped, 0);
        let report = render(&snapshot, Screen::PLAIN);
        assert!(report.starts_with("lockd: nothing to fix"), "{report}");
        assert!(
            report.ends_with("\nNote: Processes whose last counts were lost: 3. Up to their last 2 s are missing.\n"),
            "{report}"
        );
    }

    #[test]
    fn a_crowd_of_long_hostile_names_fits_one_screen_as_plain_text() {
        let mut snapshot = example::named(&example::HOSTILE.repeat(3));
        snapshot.locks = vec![snapshot.locks[0].clone(); 100];
        snapshot.findings = vec![snapshot.findings[0].clone(); 100];
        snapshot.health.gaps = vec![example::HOSTILE.into()];
        for columns in [80, 100, 130] {
            let report = render(
                &snapshot,
                Screen {
                    columns,
                    colour: false,
                },
            );
            example::assert_inert(&report);
            assert!(report.lines().count() <= HEIGHT, "{report}");
            assert!(
                report.lines().all(|line| display_width(line) <= columns),
                "{report}"
            );
            assert!(report.contains("94 more findings are"), "{report}");
        }
    }
}
