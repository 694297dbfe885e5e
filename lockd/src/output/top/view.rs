//! Draws the screen: the verdict, the table, the detail pane and the keys.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;

use super::state::Rows;
use super::{State, detail};
use crate::output::plain;
use crate::output::terminal::columns::{COLUMNS, Column};
use crate::output::terminal::table::{HEADING_LINES, Table};
use crate::output::terminal::{Lines, finding, paragraph, summary};

const FINDINGS: usize = 3;
const KEYS: [(&str, &str); 8] = [
    ("q", "quit"),
    ("↑↓", "select"),
    ("←→", "sort"),
    ("r", "reverse"),
    ("t", "totals"),
    ("s", "services"),
    ("d", "detail"),
    ("p", "pause"),
];

pub fn draw(frame: &mut Frame, state: &State, colour: bool) {
    let header = header(state, frame.area().width.into());
    let [top, body, keys] = Layout::vertical([
        Constraint::Length(header.len() as u16 + 1),
        Constraint::Fill(1),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    frame.render_widget(Paragraph::new(header), top);

    let mut list = body;
    let selected = state.order.get(state.selected_row());
    if let Some(&(index, _)) = selected.filter(|_| state.detail) {
        let rows = state.order.len().min(usize::from(body.height / 4).max(3));
        let pane;
        [list, pane] = Layout::vertical([
            Constraint::Length((HEADING_LINES + rows) as u16),
            Constraint::Fill(1),
        ])
        .areas(body);
        let lock = &state.snapshot.locks[index];
        detail::draw(frame, pane, &state.snapshot, lock, &state.rates[index]);
    }
    frame.render_widget(Paragraph::new(table(state, list)), list);

    let help = KEYS.map(|(key, action)| [key.bold(), format!(" {action}  ").dim()]);
    frame.render_widget(Line::from(help.concat()), keys);
    if !colour {
        for cell in &mut frame.buffer_mut().content {
            cell.fg = Color::Reset;
        }
    }
}

fn header(state: &State, columns: usize) -> Lines {
    let status = match &state.error {
        Some(error) => {
            let text =
                format!("No answer from the daemon; these figures are old. Retrying: {error}");
            plain::line(&text).red().bold()
        }
        None if state.paused => "Paused".yellow().bold(),
        None => format!(
            "{}{}, by {}, {} first",
            if state.totals { "Totals" } else { "Rates" },
            match &state.rows {
                Rows::Locks => String::new(),
                Rows::Services => " of each service, beside its first lock".into(),
                Rows::LocksOf(service) => format!(" in {}", plain::line(service)),
            },
            COLUMNS[state.sorted_by].name(),
            if state.reversed { "least" } else { "most" },
        )
        .dim(),
    };
    let findings = (1..=FINDINGS).zip(&state.snapshot.findings);
    let mut lines = vec![summary::headline(&state.snapshot), status.into()];
    lines.extend(
        summary::blind_spots(&state.snapshot, columns)
            .into_iter()
            .take(2),
    );
    lines.extend(summary::gaps(&state.snapshot, columns).into_iter().take(1));
    lines.extend(findings.map(|(rank, found)| finding::brief(rank, found, columns)));
    lines
}

/// The page of the table that the selection is on.
fn table(state: &State, area: Rect) -> Lines {
    if state.order.is_empty() {
        return paragraph(
            "".into(),
            summary::NO_LOCKS,
            Style::new(),
            area.width.into(),
        );
    }
    let height = usize::from(area.height)
        .saturating_sub(HEADING_LINES)
        .max(1);
    let selected = state.selected_row();
    let rows: Vec<_> = (state
        .order
        .iter()
        .skip(selected / height * height)
        .take(height))
    .map(|&(index, values)| (&state.snapshot.locks[index], values))
    .collect();
    let table = Table {
        columns: usize::from(area.width).saturating_sub(2),
        format: if state.totals {
            Column::total
        } else {
            Column::rate
        },
        figure_width: if state.totals { "1.00 ms" } else { "1.00 ms/s" }.len(),
        sorted_by: Some(state.sorted_by),
        drops_empty: false,
    };
    let mut lines = table.lines(&rows);
    for (row, line) in lines.iter_mut().enumerate() {
        let is_selected = row == HEADING_LINES + selected % height;
        line.spans
            .insert(0, Span::raw(if is_selected { "> " } else { "  " }));
        if is_selected {
            for span in &mut line.spans {
                span.style = Style::new().reversed();
            }
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::output::example;

    #[test]
    fn any_size_can_be_drawn_and_shows_the_verdict_if_there_is_room() {
        let state = State::new(example::named(example::HOSTILE));
        for width in [0, 1, 20, 80, 200] {
            for height in [0, 1, 6, 24, 60] {
                let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
                terminal.draw(|frame| draw(frame, &state, true)).unwrap();
                let cells = &terminal.backend().buffer().content;
                let screen: String = cells.iter().map(|cell| cell.symbol()).collect();
                example::assert_inert(&screen);
                assert!(
                    width < 20 || height < 6 || screen.contains("1 finding"),
                    "{screen}"
                );
            }
        }
    }
}
