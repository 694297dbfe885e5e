//! Why something was not recorded, and how to say so in plain words.

use lockd_common::losses::Loss;

use super::units::count;

#[derive(Debug)]
pub struct Reason {
    /// The `reason` label.
    pub label: &'static str,
    /// What it counts, and what follows for the figures. `None` if it changes none.
    words: Option<(&'static str, &'static str)>,
    /// Whole waits are missing, so that a lock in trouble may not show.
    pub hides_waiting: bool,
}

impl Reason {
    pub const fn harmful(label: &'static str, counted: &'static str, effect: &'static str) -> Self {
        let words = Some((counted, effect));
        Self {
            label,
            words,
            hides_waiting: false,
        }
    }

    pub const fn hiding_waits(self) -> Self {
        Self {
            hides_waiting: true,
            ..self
        }
    }

    const fn harmless(label: &'static str) -> Self {
        Self {
            label,
            words: None,
            hides_waiting: false,
        }
    }
}

/// A reason, and where the kernel programs count it if they do.
pub type Counted = (&'static Reason, Option<Loss>);

/// The reasons that belong to no one source.
pub static SHARED: [Counted; 15] = [
    (&RING_FULL, Some(Loss::RING_FULL)),
    (&TOO_MANY_PROCESSES, Some(Loss::PROCESSES)),
    (&TOO_MANY_THREADS, Some(Loss::THREADS)),
    (&TOO_MANY_SLEEPS, Some(Loss::SLEEPS)),
    (&NESTED_TOO_DEEPLY, Some(Loss::NESTED)),
    (&STACK_NOT_SENT, Some(Loss::STACKS)),
    (&SWITCH_NOT_SEEN, Some(Loss::MISSED_SWITCH)),
    (&TOO_MANY_SERIES, None),
    (&TOO_MANY_FILES, None),
    (&NOTICED_LATE, None),
    (&PROBES_SUSPENDED, None),
    (&HOOK_SKIPPED, None),
    (&NOT_SURVEYED, None),
    (&RETIRED[0], None),
    (&RETIRED[1], None),
];

static RING_FULL: Reason = Reason::harmful(
    "ring_full",
    "Messages from the kernel that found no room",
    "A short-lived process may be missing; raise limits.ring_bytes.",
)
.hiding_waits();
pub static TOO_MANY_PROCESSES: Reason = Reason::harmful(
    "too_many_processes",
    "Processes that found no room",
    "All their figures are missing; raise limits.processes.",
)
.hiding_waits();
static TOO_MANY_THREADS: Reason = Reason::harmful(
    "too_many_threads",
    "Switches of threads that found no room",
    "Their sleeps are missing, or pass for spin; raise limits.threads.",
)
.hiding_waits();
static TOO_MANY_SLEEPS: Reason = Reason::harmful(
    "too_many_sleeps",
    "Waits for file locks, kernel locks, spin loops and runtimes' locks that found no room",
    "Their waiting is missing; raise limits.futexes.",
)
.hiding_waits();
pub static NESTED_TOO_DEEPLY: Reason = Reason::harmful(
    "nested_too_deeply",
    "Holds nested too deeply to follow",
    "Their holders' time off a CPU is too low.",
);
static STACK_NOT_SENT: Reason = Reason::harmful(
    "stack_not_sent",
    "Stacks that found no room",
    "The totals are whole, but the shares of stacks are less exact.",
);
pub static TOO_MANY_SERIES: Reason = Reason::harmful(
    "too_many_series",
    "Locks that found no room for a name",
    "They are summed as `other`; raise limits.series.",
);
pub static TOO_MANY_FILES: Reason = Reason::harmful(
    "too_many_files",
    "Times that a program's file could not be opened for want of a descriptor",
    "Its names are missing, and so are its runtime's locks; raise lockd's limit on open files.",
)
.hiding_waits();
pub static NOTICED_LATE: Reason = Reason::harmful(
    "noticed_late",
    "Processes and libraries that were noticed late",
    "What they did before is missing.",
);
pub static PROBES_SUSPENDED: Reason = Reason::harmful(
    "probes_suspended",
    "Times that a process lost its probes because lockd was suspended",
    "Go's waiting and wasted spin are missing for as long as that lasted.",
)
.hiding_waits();
pub static NOT_SURVEYED: Reason = Reason::harmful(
    "not_surveyed",
    "Times that a busy process could not be looked at for a second or more",
    "Its waiting in that time is missing: lockd was stopped or starved, or the process's memory did not answer.",
)
.hiding_waits();
/// Earlier releases counted these, so queries may name them.
static RETIRED: [Reason; 2] = [
    Reason::harmless("go_probes_rested"),
    Reason::harmless("holder_not_followed"),
];
/// The time of an unseen switch comes from the thread's CPU clock.
static SWITCH_NOT_SEEN: Reason = Reason::harmless("switch_not_seen");
/// The kernel skipped a program that follows processes. What that has cost is [`NOTICED_LATE`].
pub static HOOK_SKIPPED: Reason = Reason::harmless("hook_skipped");

/// A sentence or two for each kind of loss that could change a figure. `dropped` is by label.
pub fn in_words<'a>(
    known: &[Counted],
    dropped: impl IntoIterator<Item = (&'a str, u64)>,
    attach_errors: u64,
) -> Vec<String> {
    let describe = |(label, times): (&str, u64)| {
        let times = count(Some(times).filter(|&times| times > 0)?);
        match known.iter().find(|(reason, _)| reason.label == label) {
            Some((reason, _)) => reason
                .words
                .map(|(what, effect)| format!("{what}: {times}. {effect}")),
            None => Some(format!("Dropped as {label}: {times}.")),
        }
    };
    let unwatched = (attach_errors > 0).then(|| {
        format!(
            "Selectors, processes or files that could not be read: {}. The log says which, and why.",
            count(attach_errors)
        )
    });
    dropped
        .into_iter()
        .filter_map(describe)
        .chain(unwatched)
        .collect()
}
