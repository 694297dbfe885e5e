//! The pane for the selected lock: its figures beside its findings and stacks.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Padding, Paragraph};

use crate::output::document::{Document, Lock};
use crate::output::plain;
use crate::output::terminal::columns::{COLUMNS, Values};
use crate::output::terminal::{Lines, finding, stack};

const FIGURES_WIDTH: u16 = 37;
/// In a narrower pane the figures give way to the diagnosis.
const WIDTH_FOR_BOTH: u16 = 90;

pub fn draw(frame: &mut Frame, area: Rect, snapshot: &Document, lock: &Lock, rates: &Values) {
    let name = format!("{} ({}) in {}", lock.lock, lock.kind, lock.service);
    let name = plain::fit(&name, usize::from(area.width).saturating_sub(4));
    let block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Style::new().dim())
        .padding(Padding::horizontal(1))
        .title(format!(" {name} ").cyan().bold().not_dim());
    let inside = block.inner(area);
    frame.render_widget(block, area);

    let width = if inside.width < WIDTH_FOR_BOTH {
        0
    } else {
        FIGURES_WIDTH + 3
    };
    let [left, right] =
        Layout::horizontal([Constraint::Length(width), Constraint::Fill(1)]).areas(inside);
    frame.render_widget(Paragraph::new(figures(lock, rates)), left);
    frame.render_widget(Paragraph::new(diagnosis(snapshot, lock, right)), right);
}

fn figures(lock: &Lock, rates: &Values) -> Lines {
    let heading = format!("{:>26}{:>11}", "TOTAL", "RATE").dim().into();
    let rows = COLUMNS.iter().zip(rates).map(|(column, &rate)| {
        let rate = if column.unit.has_rate() {
            column.rate(rate)
        } else {
            String::new()
        };
        let total = column.total((column.read)(lock));
        Line::from(vec![
            format!("{:<17}", column.name()).dim(),
            format!("{total:>9}{rate:>11}").into(),
        ])
    });
    std::iter::once(heading).chain(rows).collect()
}

/// The lock's worst finding in full, its others in brief, and as much of the stacks as fits.
fn diagnosis(snapshot: &Document, lock: &Lock, area: Rect) -> Lines {
    let columns = area.width.into();
    let mut findings = (1..)
        .zip(&snapshot.findings)
        .filter(|(_, found)| finding::is_about(found, lock));
    let worst = findings.next();
    let mut lines = match worst {
        Some((rank, worst)) => finding::full(rank, worst, columns),
        None => vec!["No finding is about this lock.".dim().into()],
    };
    lines.extend(findings.map(|(rank, found)| finding::brief(rank, found, columns)));
    let depth = (usize::from(area.height).saturating_sub(lines.len() + 2) / 2).max(1);
    let problem = worst.map(|(_, found)| found.problem);
    lines.extend(stack::behind(snapshot, lock, problem, depth, columns));
    lines
}
