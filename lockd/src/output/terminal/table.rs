//! Locks as a table that fits a width: first the last figures go, then names are shortened.

use ratatui::style::Style;
use ratatui::text::{Line, Span};
use textwrap::core::display_width;

use super::Lines;
use super::columns::{COLUMNS, Column, LOST, Values};
use crate::output::document::Lock;
use crate::output::plain;

/// The lines before the first lock's.
pub const HEADING_LINES: usize = 2;
const NAMES: [&str; 3] = ["SERVICE", "LOCK", "KIND"];
const GAP: usize = 2;
/// Names give way to this many figures, while they are longer than [`SHORT_NAME`].
const MAIN_FIGURES: usize = 5;
const SHORT_NAME: usize = 8;

pub struct Table {
    pub columns: usize,
    /// [`Column::total`] or [`Column::rate`].
    pub format: fn(&Column, Option<f64>) -> String,
    /// The least width of a figure. It keeps a live table from shifting as the figures change.
    pub figure_width: usize,
    /// The figure whose heading is marked. It is shown however narrow the table is.
    pub sorted_by: Option<usize>,
    /// Whether to leave out a figure that is unknown or zero in every row, but for the main ones.
    pub drops_empty: bool,
}

impl Table {
    pub fn lines(&self, rows: &[(&Lock, Values)]) -> Lines {
        let heading = |line: usize| -> Vec<String> {
            let names = NAMES.map(|name| ["", name][line]);
            let figures = COLUMNS.iter().map(|column| column.heading[line]);
            names.into_iter().chain(figures).map(Into::into).collect()
        };
        let body = rows.iter().map(|(lock, values)| {
            let names = [&lock.service, &lock.lock, &lock.kind].map(|name| plain::line(name));
            let figures = COLUMNS.iter().zip(values);
            let figures = figures.map(|(column, &value)| {
                let mark = value.map_or("", |_| (column.mark)(lock));
                let figure = mark.to_owned() + &(self.format)(column, value);
                format!("{figure:>0$}", self.figure_width)
            });
            names.into_iter().chain(figures).collect()
        });
        let cells: Vec<Vec<String>> = (0..HEADING_LINES).map(heading).chain(body).collect();
        let has_data = |figure: usize| {
            let is_data = |value: f64| value != 0.0 || figure <= LOST;
            (rows.iter()).any(|(_, values)| values[figure].is_some_and(is_data))
        };
        let figures = (0..COLUMNS.len()).filter(|&figure| !self.drops_empty || has_data(figure));
        let layout = self.layout(&cells, figures);
        let line = |(row, cells): (usize, &Vec<String>)| -> Line {
            (layout.iter())
                .flat_map(|&(index, width)| self.cell(&cells[index], row, index, width))
                .skip(1)
                .collect()
        };
        cells.iter().enumerate().map(line).collect()
    }

    fn is_marked(&self, index: usize) -> bool {
        self.sorted_by.map(|figure| figure + NAMES.len()) == Some(index)
    }

    /// The index and the width of each column that is shown.
    fn layout(
        &self,
        cells: &[Vec<String>],
        figures: impl Iterator<Item = usize>,
    ) -> Vec<(usize, usize)> {
        let widest = |index: usize| cells.iter().map(|row| display_width(&row[index])).max();
        let mut layout: Vec<_> = (0..NAMES.len())
            .chain(figures.map(|figure| figure + NAMES.len()))
            .map(|index| (index, widest(index).unwrap_or(0).min(self.columns)))
            .collect();
        while layout.iter().map(|(_, width)| width + GAP).sum::<usize>() > self.columns + GAP {
            let (names, figures) = layout.split_at_mut(NAMES.len());
            let last = (figures.iter()).rposition(|&(index, _)| !self.is_marked(index));
            let name = names.iter_mut().map(|(_, width)| width).max();
            let name = name.filter(|width| **width > SHORT_NAME && figures.len() <= MAIN_FIGURES);
            match (name, last) {
                (Some(width), _) => *width -= 1,
                (None, Some(last)) => drop(layout.remove(NAMES.len() + last)),
                (None, None) => break,
            }
        }
        layout
    }

    /// The gap before the cell, then the cell and its padding.
    fn cell(&self, text: &str, row: usize, index: usize, width: usize) -> [Span<'static>; 3] {
        let style = match (row < HEADING_LINES, index) {
            (true, _) if self.is_marked(index) => Style::new().bold().cyan(),
            (true, _) | (false, 2) => Style::new().dim(),
            (false, 1) => Style::new().cyan(),
            (false, _) => Style::new(),
        };
        let text = Span::styled(plain::fit(text, width), style);
        let padding = Span::raw(" ".repeat(width.saturating_sub(text.width())));
        let gap = Span::raw(" ".repeat(GAP));
        if index < NAMES.len() {
            [gap, text, padding]
        } else {
            [gap, padding, text]
        }
    }
}
