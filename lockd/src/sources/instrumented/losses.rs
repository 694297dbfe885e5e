//! What this source can drop.

use lockd_common::sources::instrumented as kernel;

use crate::model::losses::{Counted, NESTED_TOO_DEEPLY, Reason};

pub static ALL: [Counted; 7] = [
    (&TOO_MANY_LOCKS, Some(kernel::TOO_MANY_LOCKS)),
    (&TOO_MANY_ARENAS, Some(kernel::TOO_MANY_ARENAS)),
    (&UNREADABLE_RECORD, Some(kernel::UNREADABLE_RECORD)),
    (&STALL_EVICTED, Some(kernel::STALL_EVICTED)),
    (&TOO_MANY_NAMES, None),
    (&NOT_RECORDED, None),
    (&FINAL_COUNTS, None),
];

/// In the order of `Contents::dropped`.
pub static DROPPED_BY_THE_PROCESS: [&Reason; 3] =
    [&NESTED_TOO_DEEPLY, &TOO_MANY_NAMES, &NOT_RECORDED];

static TOO_MANY_LOCKS: Reason = Reason::harmful(
    "too_many_locks",
    "Switches at locks that found no room",
    "Their holders' time off a CPU is too low; raise limits.locks.",
);
static TOO_MANY_ARENAS: Reason = Reason::harmful(
    "too_many_arenas",
    "Files with lockd-sync beyond a process's first 4",
    "Their locks are missing.",
)
.hiding_waits();
static UNREADABLE_RECORD: Reason = Reason::harmful(
    "unreadable_record",
    "Switches at which a thread's record could not be read",
    "Holders' time off a CPU is too low.",
);
static STALL_EVICTED: Reason = Reason::harmful(
    "stall_evicted",
    "Stalls that were forgotten before their end",
    "Wasted spin, and the waiting put down to holders, are too low.",
);
static TOO_MANY_NAMES: Reason = Reason::harmful(
    "too_many_names",
    "Locks beyond a process's 32,768 names",
    "They are summed as `other`.",
);
static NOT_RECORDED: Reason = Reason::harmful(
    "not_recorded",
    "Lock attempts that the program could not record",
    "Acquisitions and waits are too low.",
);
pub static FINAL_COUNTS: Reason = Reason::harmful(
    "final_counts",
    "Processes whose last counts were lost",
    "Up to their last 2 s are missing.",
);
