//! The sleeps that are not known to be on locks.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::{Lines, paragraph, stack};
use crate::model::units::duration;
use crate::output::document::{Document, Frame, OtherWait};
use crate::output::plain;

const MOST: usize = 3;

pub fn lines(snapshot: &Document, columns: usize) -> Lines {
    if snapshot.other_waits.is_empty() {
        return Lines::new();
    }
    let heading = "Other waits, which are not counted as time lost".dim();
    let waits = snapshot.other_waits.iter().take(MOST);
    let waits = waits.map(|wait| plain::fit(&describe(wait), columns).into());
    [Line::default(), heading.into()]
        .into_iter()
        .chain(waits)
        .chain(rule(&snapshot.other_waits[0], columns))
        .collect()
}

/// A line of it that was cut to fit would be wrong, so it may be wider than the screen.
fn rule(wait: &OtherWait, columns: usize) -> Lines {
    let Some(rule) = &wait.rule else {
        return Lines::new();
    };
    let advice = "If the first is a lock, put this in the configuration file, or in one for `lockd run --rules`:";
    let text = rule
        .lines()
        .take(4)
        .map(|line| format!("    {}", plain::line(line)).into());
    paragraph("".into(), advice, Style::new().dim(), columns)
        .into_iter()
        .chain(text)
        .collect()
}

fn describe(wait: &OtherWait) -> String {
    let place = |frames: &[Frame]| {
        let frame = frames.iter().find(|frame| frame.own).or(frames.first())?;
        Some(match frame.line {
            Some(_) => format!("{} ({})", frame.function, stack::place(frame)),
            None => frame.function.clone(),
        })
    };
    let sleeper = place(&wait.sleeper).unwrap_or_else(|| wait.name.clone());
    let waker = place(&wait.waker).map_or(String::new(), |waker| format!(", woken by {waker}"));
    format!(
        "{:>9}  {} slept in {sleeper}{waker}",
        duration(wait.seconds),
        wait.service
    )
}
