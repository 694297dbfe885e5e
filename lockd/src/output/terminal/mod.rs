//! Styled lines for a terminal, which the report prints and `top` draws.

pub mod columns;
pub mod diff;
pub mod finding;
mod key_frames;
mod other_waits;
pub mod report;
mod services;
pub mod stack;
pub mod summary;
pub mod table;
pub mod threads;

use std::io::IsTerminal;
use std::os::fd::AsFd;

use ratatui::backend::IntoCrossterm;
use ratatui::crossterm::style::ContentStyle;
use ratatui::style::Style;
use ratatui::text::{Line, Span};

use super::plain;

pub type Lines = Vec<Line<'static>>;

/// Where a report is printed.
#[derive(Clone, Copy, Debug)]
pub struct Screen {
    pub columns: usize,
    pub colour: bool,
}

impl Screen {
    /// A file or a pipe.
    pub const PLAIN: Self = Self {
        columns: 100,
        colour: false,
    };

    pub fn of(stream: &(impl AsFd + IsTerminal)) -> Self {
        if !stream.is_terminal() {
            return Self::PLAIN;
        }
        Self {
            columns: match rustix::termios::tcgetwinsize(stream) {
                Ok(size) if size.ws_col > 0 => size.ws_col.clamp(70, 130).into(),
                _ => Self::PLAIN.columns,
            },
            colour: colour_is_wanted(),
        }
    }

    fn print(self, lines: &[Line]) -> String {
        let span = |span: &Span| {
            if self.colour && span.style != Style::new() {
                let style: ContentStyle = span.style.into_crossterm();
                style.apply(&span.content).to_string()
            } else {
                span.content.to_string()
            }
        };
        (lines.iter())
            .map(|line| line.iter().map(span).collect::<String>())
            .map(|line| format!("{}\n", line.trim_end()))
            .collect()
    }
}

pub fn colour_is_wanted() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// Wraps `text`, with `lead` before its first line and the others indented to match.
pub fn paragraph(lead: Span<'static>, text: &str, style: Style, columns: usize) -> Lines {
    let indent = Span::raw(" ".repeat(lead.width()));
    let text = plain::line(text);
    let wrapped = textwrap::wrap(&text, columns.saturating_sub(lead.width()).max(1));
    let leads = std::iter::once(lead).chain(std::iter::repeat(indent));
    (leads.zip(wrapped))
        .map(|(lead, text)| Line::from(vec![lead, Span::styled(text.into_owned(), style)]))
        .collect()
}
