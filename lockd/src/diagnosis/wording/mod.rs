//! What each finding says.

mod figures;
mod lending;
mod places;
mod stuck;

use lockd_common::scheduling::{Cause, LATE_WAKE_NS};

use self::figures::{
    absences, contention, estimate, holds_for_seconds, is_untraced, long_holds, mean_hold, waiters,
};
pub use self::lending::lending;
use self::places::{blame, describe, in_kernel};
pub use self::stuck::{deadlock, other_side};
use self::stuck::{standstill, suspended};
use super::{cures, tasks};
use crate::model::clock::seconds;
use crate::model::units::{at_least, count, duration};
use crate::model::{Api, Finding, Guards, Lock, Problem, Stall};
use crate::totals::Recent;

/// From here on, doing less under a lock helps more than taking it less often.
const SIZEABLE_HOLD_SECONDS: f64 = 20e-6;

/// A lock whose waiters sleep spins for far less than this in each wait.
const SPINS_BEFORE_SLEEP_SECONDS: f64 = 200e-6;

/// One series, with what is known about it.
pub struct Case<'a> {
    pub recent: &'a Recent,
    /// Since lockd started, with its stacks and gauges.
    pub total: &'a Lock,
    pub stalls: &'a [Stall],
    /// Of its service, over the time of `recent`.
    pub cpu_ns: Option<u64>,
}

impl Case<'_> {
    /// One about this series, with no words yet.
    fn finding(&self, problem: Problem, seconds_lost: f64) -> Finding {
        Finding {
            problem,
            labels: self.total.labels.clone(),
            seconds_lost,
            is_lower_bound: false,
            service_cpu_ns: self.cpu_ns,
            title: String::new(),
            evidence: Vec::new(),
            cure: String::new(),
        }
    }
}

/// `seconds_lost` is this problem's part of `all_lost`, the lock's waiting.
pub fn finding(problem: Problem, case: &Case, seconds_lost: f64, all_lost: f64) -> Finding {
    let (stats, total) = (&case.recent.stats, case.total);
    let (lock, waits) = (&total.labels.lock, stats.waiting.contentions);
    let spins = (stats.usage)
        .is_some_and(|usage| seconds(usage.spin_ns) > SPINS_BEFORE_SLEEP_SECONDS * waits as f64);
    let (title, measured, cure) = match problem {
        Problem::HolderPreempted => (
            format!("The holder of {lock} is preempted: more threads can run than there are cores"),
            absences(case, Cause::Preempted),
            if spins {
                "Use a lock whose waiters sleep, such as lockd_sync::Mutex, or run no more busy threads than there are cores."
            } else {
                "Run no more busy threads than there are cores, give the service more cores, or keep other work off the ones it has."
            },
        ),
        Problem::HolderThrottled => (
            format!("The holder of {lock} is throttled by a CPU quota"),
            absences(case, Cause::Throttled),
            "Raise or remove the quota (CPUQuota=, cpu.max, the container's CPU limit), or size the thread pools to the quota and not to the host's cores.",
        ),
        Problem::HolderBlocked => (
            format!("The holder of {lock} sleeps or faults inside the critical section"),
            absences(case, Cause::Blocked),
            "Move the I/O, sleep, inner wait or first touch of memory out of the critical section: copy what it needs, unlock, and then do it.",
        ),
        Problem::HolderAwaits => (
            match total.labels.kind.guards {
                Guards::Permits => {
                    format!("Tasks queue for {lock}, whose permits are held across an await")
                }
                _ => format!("A guard of {lock} is held across an await"),
            },
            tasks::awaits(stats),
            "Drop the guard before the await: copy out what the call needs, and lock again to store its result. If the calls must not overlap, use a pool, or a lock for each key.",
        ),
        Problem::HandoffStalls if stats.usage.is_none() => (
            format!(
                "Threads that are woken for {lock} wait for a CPU: more can run than there are cores"
            ),
            vec![format!(
                "{} of {} sleepers got a CPU over {} after their wake-up, and others slept on behind them.",
                count(stats.contended_holds.unwrap_or_default().late_wakes),
                count(waits),
                duration(seconds(LATE_WAKE_NS))
            )],
            "Run no more busy threads than there are cores, or give the service more cores. Or take the lock less often, so that fewer threads sleep on it.",
        ),
        Problem::HandoffStalls => (
            match spins {
                true => format!(
                    "{lock} is a fair lock, and is handed to waiters that are off their CPU"
                ),
                false => format!("{lock} is handed to waiters that are off their CPU"),
            },
            vec![format!(
                "{} of {} waits ended in a hand-off to a thread that was not running.",
                count(stats.stalls.unwrap_or_default().handoffs),
                count(stats.waiting.contentions)
            )],
            if spins {
                "Use lockd_sync::Mutex, or HeartbeatMutex if it must stay a queue lock; or run no more busy threads than there are cores."
            } else {
                "Run no more busy threads than there are cores, or give the service more cores. If the lock is a fair one, use one that lets running threads go first."
            },
        ),
        Problem::WriterStarved => (
            format!("The writers of {lock} are starved by readers"),
            vec![format!(
                "A writer that had to wait did so for {} on average, while new readers went past it.",
                duration(stats.mean_wait_seconds().max(total.longest_wait_seconds()))
            )],
            "Use a lock that makes new readers queue behind a writer: lockd_sync::RwLock, or PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP.",
        ),
        Problem::StuckLock => (
            match stats.lending.filter(|lending| lending.held_ns == 0) {
                Some(_) => format!("Threads are stuck waiting for {lock}"),
                None => format!("{lock} is stuck: its holder has not let go"),
            },
            standstill(case),
            "Look for a thread that takes it twice, for a path that returns without unlocking, and for a holder that waits for something else (`gdb -p`, then `thread apply all bt`).",
        ),
        Problem::LongHold => (
            format!(
                "The holder of {lock} keeps it for {} at a time",
                if holds_for_seconds(case) {
                    "seconds"
                } else {
                    "milliseconds"
                }
            ),
            long_holds(case),
            "Shorten those holds: do the slow work before taking the lock, or on a copy, and only publish the result inside. Or do it in pieces, and unlock between them.",
        ),
        _ if is_untraced(case) => (
format!("Threads wait for {lock}"),
vec!["lockd has not traced this lock yet, so it knows neither its holders nor how long each wait is.".into()],
"Look again in a minute, or run `lockd record --pid` on the process to see who holds it.",
),
_ if total.labels.kind.api == Api::Tasks => (
            format!("Tasks queue for {lock}"),
            contention(case)
                .into_iter()
                .chain(tasks::unheld(stats))
                .collect(),
            "If no guard lives across an await, use a lock that does not queue tasks, such as lockd_sync::Mutex. Otherwise shard the data, or give it to one task behind a channel.",
        ),
        _ if mean_hold(case).is_some_and(|mean| mean >= SIZEABLE_HOLD_SECONDS) => (
            format!("Threads queue for a long critical section under {lock}"),
            contention(case),
            "Do less under the lock: prepare the data before taking it, and only publish it inside. Or split the lock, so that threads need different ones.",
        ),
        _ => (
            format!("Threads queue for a busy critical section under {lock}"),
            contention(case),
            "Take the lock less often: batch the work, shard the data by key or by thread, or use an atomic for a lone counter.",
        ),
    };
    let stuck = (problem == Problem::StuckLock).then_some(&case.recent.standstill);
    let rests_on_oldest_wait =
        total.longest_wait_seconds() * total.waiters.unwrap_or(1) as f64 >= all_lost / 2.0;
    let is_lower_bound = stuck.map_or(
        rests_on_oldest_wait && total.longest_wait_is_lower_bound,
        |stuck| stuck.is_lower_bound,
    );
    let resumption = stuck.and_then(|stuck| Some(suspended(stuck.suspended_holder?.1).1));
    let share = format!(
        "{} lost {}{} to this, {:.0}% of their waiting for the lock.",
        if total.labels.kind.api == Api::Tasks {
            "Tasks"
        } else {
            "Threads"
        },
        at_least(is_lower_bound),
        duration(seconds_lost),
        100.0 * seconds_lost / all_lost
    );
    let wasted = (stats.stalls)
        .map(|stalls| seconds(stalls.wasted_on_holder_ns) + seconds(stalls.wasted_on_successor_ns))
        .filter(|_| spins && !matches!(problem, Problem::Contention | Problem::LongHold))
        .filter(|&wasted| wasted > 0.0);
    let wasted = wasted.map(|wasted| {
        format!(
            "Waiters burned {} of CPU time while no one could make progress.",
            duration(wasted)
        )
    });
    // No one holds the lock in a stalled hand-off, and earlier holders did not make it stuck.
    let is_sampled = stats.lending.is_some_and(|lending| lending.held_ns != 0);
    let blame = (is_sampled || !matches!(problem, Problem::HandoffStalls | Problem::StuckLock))
        .then(|| {
            [
                blame(&total.holder_stacks),
                tasks::taken_at(&total.holder_stacks),
            ]
        });
    Finding {
        is_lower_bound,
        title,
        evidence: [share]
            .into_iter()
            .chain(measured)
            .chain(wasted)
            .chain(blame.into_iter().flatten().flatten())
            .chain(in_kernel(&total.holder_stacks))
            .chain(waiters(case))
            .chain(estimate(case).filter(|_| stuck.is_none()))
            .collect(),
        cure: (resumption.or(cures::special(&total.labels.kind, problem)))
            .unwrap_or(cure)
            .into(),
        ..case.finding(problem, seconds_lost)
    }
}

pub fn spin_loop(case: &Case) -> Finding {
    let (stats, labels) = (&case.recent.stats, &case.total.labels);
    let burned = format!(
        "An estimate, from {} timer samples: threads burned {} of CPU time there, spinning or yielding.",
        count(stats.waiting.contentions),
        duration(stats.seconds_lost())
    );
    // The loop may have been inlined into a function that is not the program's.
    let mut frames = case
        .total
        .waiter_stacks
        .iter()
        .flat_map(|stack| &stack.frames);
    let place = frames
        .find(|frame| frame.own)
        .filter(|frame| frame.line.is_some());
    let place = place.map(|frame| format!("The loop is in {}.", describe(frame)));
    let caveat =
        "lockd cannot see whom they waited for, and a loop that polls for work looks the same.";
    Finding {
        title: format!("Threads spin in {}", labels.lock),
        evidence: [Some(burned), place, Some(caveat.into())]
            .into_iter()
            .flatten()
            .collect(),
        cure: format!(
            "If it is a lock, use one whose waiters sleep, such as a pthread mutex. If it polls on purpose, add \"{}\" to `polling` in the configuration file.",
            labels.lock
        ),
        ..case.finding(Problem::SpinLoop, stats.seconds_lost())
    }
}
