//! What is said of a lock that is not let go.

use super::Case;
use super::places::describe;
use crate::diagnosis::tasks;
use crate::model::clock::seconds;
use crate::model::units::{at_least, duration};
use crate::model::{Api, Deadlock, Finding, Frame, Guards, Problem, Role, Suspension, Task, Wait};
use crate::totals::StuckHolder;

pub(super) fn standstill(case: &Case) -> Vec<String> {
    let standstill = &case.recent.standstill;
    let time =
        |ns, is_lower_bound| format!("{}{}", at_least(is_lower_bound), duration(seconds(ns)));
    let waited = time(standstill.waited_ns, standstill.is_lower_bound);
    let still = time(
        standstill.still_ns,
        standstill.is_lower_bound || standstill.predates_watching,
    );
    let waiter = if case.total.labels.kind.api == Api::Tasks {
        "task"
    } else {
        "thread"
    };
    let wait = if standstill.abandoned {
        format!(
            "When its process ended, a {waiter} had waited {waited}, and no one had taken the lock for {still}."
        )
    } else {
        format!(
            "A {waiter} has been waiting for {waited}, and no one has taken the lock for {still}."
        )
    };
    let mut frames = standstill.trace.iter().flat_map(Frame::all_of);
    let own = frames.find(|frame| frame.own);
    let place = own.map(|frame| format!("It waits in {}.", describe(&frame)));
    let holder = standstill.trace.as_ref().and_then(tasks::last_taken);
    let stopped = (standstill.suspended_holder)
        .map(|(tid, by)| format!("Its holder, thread {tid}, is {}.", suspended(by).0));
    [
        Some(wait),
        place,
        holder,
        stopped.or_else(|| stuck_holder(case)),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// Who holds it, or else who may.
pub(super) fn stuck_holder(case: &Case) -> Option<String> {
    let standstill = &case.recent.standstill;
    let place = |holder: &StuckHolder| {
        let mut frames = holder.trace.iter().flat_map(Frame::all_of);
        frames.find(|frame| frame.own).map(|frame| describe(&frame))
    };
    if let Some(holder) = &standstill.holder {
        let place = place(holder).map(|place| format!(", and is in {place}"));
        return Some(format!(
            "{} holds it{}.",
            who(&holder.thread),
            place.unwrap_or_default()
        ));
    } else if let Some((pid, name)) = &standstill.other_holder {
        return Some(format!("Process {pid} ({name}) holds it."));
    }
    let suspects = standstill.suspects.iter().filter_map(|suspect| {
        Some(format!(
            "{} is a suspect: it is in {}.",
            who(&suspect.thread),
            place(suspect)?
        ))
    });
    let suspects = Vec::from_iter(suspects).join(" ");
    (!suspects.is_empty()).then(|| format!("Nothing names its holder. {suspects}"))
}

/// To start a sentence with.
fn who(task: &Task) -> String {
    match task.tid.checked_sub(Wait::TASKS) {
        Some(id) => format!("Goroutine {id}"),
        None => format!("Thread {} ({})", task.tid, task.name),
    }
}

/// What a suspended holder is, and the cure.
pub(super) fn suspended(by: Suspension) -> (&'static str, &'static str) {
    match by {
        Suspension::Signal => (
            "stopped by a signal",
            "Resume the holder with `kill -CONT`, or end it.",
        ),
        Suspension::Debugger => (
            "stopped by a debugger",
            "Let the holder continue, or detach the debugger.",
        ),
        Suspension::Freezer => (
            "frozen with its cgroup",
            "Thaw the holder's cgroup (`systemctl thaw`, `docker unpause`), or end it.",
        ),
    }
}

/// The other side of a reader-writer lock is stuck too.
pub fn other_side(case: &Case) -> Option<String> {
    let frames = Frame::all_of(case.recent.standstill.trace.as_ref()?);
    let place = describe(frames.iter().find(|frame| frame.own)?);
    let who = if case.total.labels.kind.role == Role::Reader {
        "reader"
    } else {
        "writer"
    };
    Some(format!("A {who} is stuck too, in {place}."))
}

pub fn deadlock(deadlock: &Deadlock) -> Option<Finding> {
    let first = deadlock.threads.first()?;
    let is_one_process = deadlock.threads.iter().all(|link| link.pid == first.pid);
    let lock = &first.waits_for.lock;
    let links = deadlock.threads.iter().map(|link| {
        let process = if is_one_process {
            String::new()
        } else {
            format!(" of process {}", link.pid)
        };
        format!(
            "{}{process} holds {} and waits for {}.",
            who(&link.thread),
            link.holds.lock,
            link.waits_for.lock
        )
    });
    let (title, cure) = match deadlock.threads.len() {
        1 => (
            format!("Deadlock: a thread waits for {lock}, which it holds"),
            "Release the lock before the call that takes it again, or pass that call the guard.",
        ),
        threads if first.waits_for.kind.guards == Guards::Work => (
            format!("Deadlock: {threads} threads wait for each other's work, at {lock}"),
            "Break the cycle between these initialisers, or run them all on one thread before the others start.",
        ),
        threads => (
            format!("Deadlock: {threads} threads wait for each other, at {lock}"),
            "Take these locks in the same order everywhere, or release the first before taking the second.",
        ),
    };
    Some(Finding {
        problem: Problem::Deadlock,
        labels: first.waits_for.clone(),
        seconds_lost: seconds(deadlock.age_ns) * deadlock.threads.len() as f64,
        is_lower_bound: deadlock.is_lower_bound,
        service_cpu_ns: None,
        title,
        evidence: links
            .chain([format!(
                "Process {} has been like this for {}{}.",
                deadlock.pid,
                at_least(deadlock.is_lower_bound),
                duration(seconds(deadlock.age_ns))
            )])
            .collect(),
        cure: cure.into(),
    })
}
