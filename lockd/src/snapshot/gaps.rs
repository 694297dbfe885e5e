//! Says in plain words what the figures leave out.

use super::Health;
use crate::units::count;

/// For each reason that can change a figure: what it counts, and what follows.
const LOSSES: [(&str, &str, &str); 16] = [
    (
        "too_many_processes",
        "Processes that found no room",
        "All their figures are missing; raise limits.processes.",
    ),
    (
        "too_many_threads",
        "Switches of threads that found no room",
        "Their sleeps are missing, or pass for spin; raise limits.threads.",
    ),
    (
        "too_many_locks",
        "Switches at locks that found no room",
        "Their holders' time off a CPU is too low; raise limits.locks.",
    ),
    (
        "too_many_futexes",
        "Sleeps on futexes that found no room",
        "Their waiting is missing; raise limits.futexes.",
    ),
    (
        "too_many_series",
        "Locks that found no room for a name",
        "They are summed as `other`; raise limits.series.",
    ),
    (
        "too_many_names",
        "Locks beyond a process's 32,768 names",
        "They are summed as `other`.",
    ),
    (
        "too_many_arenas",
        "Files with lockd-sync beyond a process's first 4",
        "Their locks are missing.",
    ),
    (
        "nested_too_deeply",
        "Holds nested too deeply to follow",
        "Their holders' time off a CPU is too low.",
    ),
    (
        "not_recorded",
        "Lock attempts that the program could not record",
        "Acquisitions and waits are too low.",
    ),
    (
        "unreadable_record",
        "Switches at which a thread's record could not be read",
        "Holders' time off a CPU is too low.",
    ),
    (
        "holder_not_followed",
        "Times that a lock's holder could not be followed",
        "Holders' time off a CPU is too low.",
    ),
    (
        "stall_evicted",
        "Stalls that were forgotten before their end",
        "Wasted spin, and the waiting put down to holders, are too low.",
    ),
    (
        "ring_full",
        "Messages from the kernel that found no room",
        "A short-lived process may be missing; raise limits.ring_bytes.",
    ),
    (
        "final_counts",
        "Processes whose last counts were lost",
        "Up to their last 2 s are missing.",
    ),
    (
        "noticed_late",
        "Processes and libraries that were noticed late",
        "What they did before is missing.",
    ),
    (
        "stack_not_sent",
        "Stacks that found no room",
        "The totals are whole, but the shares of stacks are less exact.",
    ),
];

/// These change no figure. The time of an unseen switch comes from the thread's CPU clock, and what
/// a skipped hook has cost is counted under another reason.
const HARMLESS: [&str; 2] = ["switch_not_seen", "hook_skipped"];

impl Health {
    /// A sentence or two for each kind of loss that could change a figure.
    pub fn losses(&self) -> impl Iterator<Item = String> {
        let dropped = (self.dropped_events.iter())
            .filter(|&(reason, &times)| times > 0 && !HARMLESS.contains(&reason.as_str()))
            .map(
                |(reason, &times)| match LOSSES.iter().find(|loss| loss.0 == reason) {
                    Some((_, what, effect)) => format!("{what}: {}. {effect}", count(times)),
                    None => format!("Dropped as {reason}: {}.", count(times)),
                },
            );
        let unwatched = (self.attach_errors > 0).then(|| {
            format!(
                "Selectors, processes or files that could not be read: {}. The log says which, and why.",
                count(self.attach_errors)
            )
        });
        dropped.chain(unwatched)
    }
}

#[cfg(test)]
mod tests {
    use lockd_common::maps::Loss;

    use super::*;

    #[test]
    fn every_reason_has_its_words_or_is_harmless() {
        let of_kernel = Loss::ALL.map(crate::kernel::maps::reason);
        for reason in of_kernel.into_iter().chain(crate::arena::DROPS) {
            let health = Health {
                dropped_events: [(reason.into(), 13)].into(),
                ..Health::default()
            };
            let said: Vec<String> = health.losses().collect();
            assert_eq!(said.is_empty(), reason == "switch_not_seen", "{reason}");
            assert!(!said.concat().contains(reason), "{said:?}");
        }
    }
}
