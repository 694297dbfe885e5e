//! The innermost frames of the stacks that matter most.

use ratatui::style::Stylize;
use ratatui::text::Line;

use super::{Lines, key_frames};
use crate::output::document::{Deadlock, Document, Frame, Lock, Problem};
use crate::output::plain;
use crate::output::profile::Side;

const INDENT: &str = "     ";

/// The stacks that explain `lock`, whose worst problem is `worst`, to `depth` frames.
pub fn behind(
    snapshot: &Document,
    lock: &Lock,
    worst: Option<Problem>,
    depth: usize,
    columns: usize,
) -> Lines {
    if let Some(deadlock) = deadlock_of(snapshot, lock) {
        return deadlocked(deadlock, depth, columns);
    }
    let sides: &[Side] = match worst {
        // No one holds the lock during such a stall, and earlier holders did not make it stuck.
        Some(Problem::HandoffStalls | Problem::StuckLock | Problem::PoolLeak) => &[Side::Waiters],
        _ => &[Side::Holders, Side::Waiters],
    };
    heaviest(lock, sides, depth, columns)
}

/// The heaviest stack of each side that has one.
fn heaviest(lock: &Lock, sides: &[Side], depth: usize, columns: usize) -> Lines {
    let mut lines = Lines::new();
    for side in sides {
        let (who, what) = match side {
            Side::Holders => ("Holder", "caused"),
            Side::Waiters => ("Waiter", "did"),
        };
        if let Some((stack, share)) = crate::output::document::Stack::heaviest(side.stacks(lock)) {
            let share = 100.0 * share;
            lines.push(Line::from(vec![
                format!("   {who}").bold(),
                format!(" that {what} {share:.0}% of the waiting").dim(),
            ]));
            lines.extend(frames(&stack.frames, depth, columns));
        }
    }
    lines
}

/// The deadlock that `lock` is part of.
fn deadlock_of<'a>(snapshot: &'a Document, lock: &Lock) -> Option<&'a Deadlock> {
    snapshot.deadlocks.iter().find(|deadlock| {
        deadlock.service == lock.service
            && (deadlock.threads.iter())
                .any(|member| member.waits_for == lock.lock && member.kind == lock.kind)
    })
}

/// Where the first few threads of a deadlock wait.
fn deadlocked(deadlock: &Deadlock, depth: usize, columns: usize) -> Lines {
    let mut lines = Lines::new();
    for member in deadlock.threads.iter().take(3) {
        let fit = |name| plain::fit(name, columns.saturating_sub(40) / 3);
        lines.push(Line::from(vec![
            format!("   {}", fit(&member.thread.name)).bold(),
            format!(" ({}) holds ", member.thread.tid).into(),
            fit(&member.holds).cyan(),
            " and waits for ".into(),
            fit(&member.waits_for).cyan(),
        ]));
        lines.extend(frames(&member.frames, depth.div_ceil(2), columns));
    }
    lines
}

pub fn frames(frames: &[Frame], depth: usize, columns: usize) -> Lines {
    let line = |frame: &Frame| {
        let place = format!("  {}", plain::fit(&place(frame), columns / 3)).dim();
        let room = columns.saturating_sub(INDENT.len() + place.width());
        let function = plain::fit(&frame.function, room);
        let function = if frame.own {
            function.into()
        } else {
            function.dim()
        };
        Line::from(vec![INDENT.into(), function, place])
    };
    let mut shown = key_frames::key_frames(frames);
    // The stack starts at the program's own frame, which says what it had called.
    let called = (shown.len() > 1 && !shown[0].own && shown[1].own).then(|| shown.remove(0));
    let mut lines: Lines = shown.into_iter().take(depth).map(line).collect();
    if let Some((first, called)) = lines.first_mut().zip(called) {
        let note = format!(", in {}", plain::line(&called.function));
        if first.width() + note.len() <= columns && !called.function.starts_with('[') {
            first.push_span(note.dim());
        }
    }
    lines
}

/// The file's name and the line, or else the module.
pub fn place(frame: &Frame) -> String {
    let file = frame.file.as_deref();
    match (file.and_then(|path| path.rsplit('/').next()), frame.line) {
        (Some(file), Some(line)) => format!("{file}:{line}"),
        (Some(file), None) => file.into(),
        (None, _) => frame.module.clone(),
    }
}
