//! Tells a lock that is stuck from one whose threads a signal, a debugger or a freezer has suspended.

use std::borrow::Cow;
use std::collections::HashSet;

use crate::engine::watched::Watched;
use crate::model::clock::{self, SECOND};
use crate::model::{LockId, Unseen};
use crate::process::{procfs, suspension};

/// A younger wait or hold is no reason to look again.
const LEAST_AGE_NS: u64 = SECOND / 2;
/// An older one is a reason each time that it has aged by one part in so many.
const PARTS: u64 = 4;
/// Of one process, in one reading.
const MOST_HOLDERS: usize = 16;

static SUSPENDED: Unseen = Unseen {
    locks: Cow::Borrowed(
        "whether a lock is stuck while a process is stopped by a signal or a debugger, or frozen with its cgroup, as one has been lately. Waits that end afterwards include that time",
    ),
    advice: "Resume the process, and look again.",
    is_runtime: false,
};

/// Call it right after a reading. Returns whether that reading is wrong, since it knew of no pause, or of
/// no suspended holder.
pub fn look(watched: &mut Watched) -> bool {
    let (pid, now) = (watched.pid(), clock::now());
    let totals = &mut watched.totals;
    let waits = totals.waits.iter().map(|wait| wait.age_ns);
    let mut ages = waits.chain(totals.holds.iter().map(|hold| hold.age_ns));
    let least_ns = LEAST_AGE_NS * u64::from(totals.pause.looked_at != 0);
    let due = least_ns..=PARTS.saturating_mul(now - totals.pause.looked_at);
    let was_suspended = totals.pause.lasts();
    let is_open = was_suspended || !totals.suspended_holders.is_empty();
    if !is_open && !ages.any(|age| due.contains(&age)) {
        return false;
    }
    let is_suspended = suspension::of_process(pid).is_some();
    let oldest = totals.waits.iter().map(|wait| wait.since).min();
    (totals.pause).note(is_suspended, oldest.unwrap_or(now), now);
    if is_suspended {
        watched.target.unseen.insert(SUSPENDED.clone());
    } else {
        watched.target.unseen.remove(&SUSPENDED);
    }
    let known = watched.totals.suspended_holders.len();
    look_at_holders(watched);
    (is_suspended && !was_suspended) || watched.totals.suspended_holders.len() > known
}

/// The holder of a shared lock can be suspended while its waiters are not. Such a lock is stuck indeed.
fn look_at_holders(watched: &mut Watched) {
    let pid = watched.pid();
    let totals = &mut watched.totals;
    let awaited: HashSet<LockId> = (totals.waits.iter())
        .filter(|wait| wait.still_ns >= LEAST_AGE_NS)
        .map(|wait| wait.lock)
        .filter(|lock| !matches!(lock, LockId::Private { .. }))
        .collect();
    // A holder's id is in its waiters' namespace.
    let is_own = || procfs::pid_namespace(pid) == procfs::pid_namespace(std::process::id());
    totals.suspended_holders = (totals.holds.iter())
        .filter(|hold| awaited.contains(&hold.lock))
        .take(MOST_HOLDERS)
        .filter(|_| is_own())
        .filter_map(|hold| Some((hold.lock, (hold.tid, suspension::of_thread(hold.tid)?))))
        .collect();
}
