//! The evidence that only the locks of asynchronous tasks have.

use std::collections::BTreeMap;

use crate::model::clock::seconds;
use crate::model::stats::Stats;
use crate::model::units::{count, duration};
use crate::model::{Frame, Stack, Trace};

pub fn awaits(stats: &Stats) -> Vec<String> {
    let awaits = stats.awaits.unwrap_or_default();
    vec![format!(
        "In about {} holds a task was suspended while others waited, and those took {} on average.",
        count(awaits.holds),
        duration(seconds(awaits.held_ns) / awaits.holds.max(1) as f64)
    )]
}

/// If most of the waiting came between two holds.
pub fn unheld(stats: &Stats) -> Option<String> {
    let held = seconds(stats.awaits?.waiting_in_any_hold_ns) / stats.seconds_lost();
    (held < 0.5).then(|| {
        format!(
            "For about {:.0}% of the waiting, the lock had been handed to a task that no worker thread had got to yet.",
            100.0 * (1.0 - held)
        )
    })
}

/// The line whose holds are most to blame. It is known even in a program without symbols.
pub fn taken_at(stacks: &[Stack]) -> Option<String> {
    let mut by_site: BTreeMap<_, f64> = BTreeMap::new();
    for stack in stacks {
        if let Some(site) = stack.frames.last().and_then(Frame::where_taken) {
            *by_site.entry(site).or_default() += stack.seconds;
        }
    }
    let all: f64 = stacks.iter().map(|stack| stack.seconds).sum();
    let ((file, line), seconds) = by_site.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some(format!(
        "{:.0}% of the blame is on tasks that took the lock at {file}:{line}.",
        100.0 * seconds / all
    ))
}

/// From the stack of a task that is stuck.
pub fn last_taken(trace: &Trace) -> Option<String> {
    let frames = Frame::all_of(trace);
    let (file, line) = frames.last()?.where_taken()?;
    Some(format!("It was last taken at {file}:{line}."))
}
