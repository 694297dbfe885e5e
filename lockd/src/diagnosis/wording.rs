//! What each finding says.

use lockd_common::scheduling::{Cause, LATE_WAKE_NS, LONG_HOLD_NS};

use super::long_holds::LongHolds;
use super::{cures, tasks};
use crate::model::clock::seconds;
use crate::model::units::{at_least, count, duration};
use crate::model::{
    self, Api, Deadlock, Domain, Finding, Frame, Guards, Lock, Problem, Role, Stack, Stall,
    Suspension,
};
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
            format!("{lock} is stuck: its holder has not let go"),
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
    let blame = (!matches!(problem, Problem::HandoffStalls | Problem::StuckLock)).then(|| {
        [
            blame(&total.holder_stacks),
            tasks::taken_at(&total.holder_stacks),
        ]
    });
    Finding {
        problem,
        labels: total.labels.clone(),
        seconds_lost,
        is_lower_bound,
        service_cpu_ns: case.cpu_ns,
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
        problem: Problem::SpinLoop,
        labels: labels.clone(),
        seconds_lost: stats.seconds_lost(),
        is_lower_bound: false,
        service_cpu_ns: case.cpu_ns,
        title: format!("Threads spin in {}", labels.lock),
        evidence: [Some(burned), place, Some(caveat.into())]
            .into_iter()
            .flatten()
            .collect(),
        cure: format!(
            "If it is a lock, use one whose waiters sleep, such as a pthread mutex. If it polls on purpose, add \"{}\" to `polling` in the configuration file.",
            labels.lock
        ),
    }
}

/// The kernel function that held the lock for most of the waiting.
fn in_kernel(stacks: &[Stack]) -> Option<String> {
    let innermost = |stack: &'_ Stack| stack.frames[0].domain == Domain::Kernel;
    let (stack, _) = model::heaviest(stacks, |stack| {
        (
            innermost(stack).then(|| &*stack.frames[0].function),
            stack.seconds,
        )
    })?;
    innermost(stack).then(|| format!("The kernel held it in {}.", stack.frames[0].function))
}

/// Where not every hold is seen, of those that kept a sleeper waiting.
fn mean_hold(case: &Case) -> Option<f64> {
    let contended = case
        .recent
        .stats
        .contended_holds
        .filter(|holds| holds.count > 0);
    let contended = contended.map(|holds| seconds(holds.running_ns / holds.count));
    case.recent.stats.mean_hold_seconds().or(contended)
}

fn holds_for_seconds(case: &Case) -> bool {
    let long = LongHolds::of(case.recent);
    let mean = long.seconds / long.count.max(1) as f64;
    mean >= 1.0 || (long.count == 0 && seconds(case.recent.standstill.still_ns) >= 1.0)
}

fn long_holds(case: &Case) -> Vec<String> {
    let (long, standstill) = (LongHolds::of(case.recent), &case.recent.standstill);
    let ended = (long.count > 0 || case.recent.standing_ns == 0).then(|| {
        format!(
            "{} holds took over {}, and {} on average.",
            count(long.count),
            duration(seconds(LONG_HOLD_NS)),
            duration(long.seconds / long.count.max(1) as f64)
        )
    });
    let under_way = (case.recent.standing_ns != 0).then(|| {
        let is_lower_bound = standstill.is_lower_bound || standstill.predates_watching;
        format!(
            "A hold that has not ended has lasted {}{}, so the lock may be stuck.",
            at_least(is_lower_bound),
            duration(seconds(standstill.still_ns))
        )
    });
    let holder = under_way.as_ref().and_then(|_| stuck_holder(case));
    [ended, under_way, holder].into_iter().flatten().collect()
}

fn stuck_holder(case: &Case) -> Option<String> {
    let holder = case.recent.standstill.holder.as_ref()?;
    let (tid, name) = (holder.thread.tid, &holder.thread.name);
    let mut frames = holder.trace.iter().flat_map(Frame::all_of);
    Some(match frames.find(|frame| frame.own) {
        Some(frame) => format!(
            "Thread {tid} ({name}) holds it, and is in {}.",
            describe(&frame)
        ),
        None => format!("Thread {tid} ({name}) holds it."),
    })
}

/// How many wait at present.
fn waiters(case: &Case) -> Option<String> {
    let waiters = case.total.waiters.filter(|&waiters| waiters > 1)?;
    Some(format!("{} are waiting now.", count(waiters)))
}

/// Unless the lock's figures are exact.
fn estimate(case: &Case) -> Option<String> {
    case.total.error?;
    let margin =
        2.0 * case.recent.variance.sqrt() / case.recent.stats.seconds_lost().max(f64::MIN_POSITIVE);
    let margin =
        (margin >= 0.05).then(|| format!(", and the waiting may be off by {:.0}%", 100.0 * margin));
    Some(format!(
        "These are estimates, since lockd keeps to a CPU budget{}.",
        margin.unwrap_or_default()
    ))
}

fn standstill(case: &Case) -> Vec<String> {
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

/// What a suspended holder is, and the cure.
fn suspended(by: Suspension) -> (&'static str, &'static str) {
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

fn absences(case: &Case, cause: Cause) -> Vec<String> {
    let holders = case.recent.stats.holders.unwrap_or_default();
    let (times, away) = (
        holders.switches[cause as usize],
        seconds(holders.offcpu_ns[cause as usize]),
    );
    let is_preemption = |stall: &&Stall| {
        stall.labels == case.total.labels
            && (cause, stall.absence.cause) == (Cause::Preempted, Cause::Preempted)
    };
    let usurper = case.stalls.iter().find(is_preemption).and_then(|stall| {
        Some(format!(
            "In the worst case, {} took its CPU and it was away for {}.",
            stall.absence.replaced_by.as_ref()?.name,
            duration(seconds(stall.absence.length_ns))
        ))
    });
    let absent = (times > 0).then(|| {
        format!(
            "A holder was off its CPU {}, for {} in all.",
            how_often(times),
            duration(away)
        )
    });
    let stopped = (cause == Cause::Throttled && holders.waiting_on_quota_ns > 0).then(|| {
        let stopped = duration(seconds(holders.waiting_on_quota_ns));
        format!("Waiters stood still for {stopped} in all while the quota was spent.")
    });
    [absent, stopped, usurper].into_iter().flatten().collect()
}

fn contention(case: &Case) -> Vec<String> {
    let stats = &case.recent.stats;
    if stats.waiting.contentions == 0 && case.total.error.is_some() {
        return vec!["lockd has not traced this lock yet, so its waits' lengths and its holders are not known.".into()];
    } else if stats.waiting.contentions == 0 && case.total.longest_wait_ns > 0 {
        return vec![format!(
            "No wait has ended yet. The oldest has lasted {}{}, so the lock may be stuck.",
            at_least(case.total.longest_wait_is_lower_bound),
            duration(case.total.longest_wait_seconds())
        )];
    }
    let waits = format!(
        "waited, for {} on average",
        duration(stats.mean_wait_seconds())
    );
    let mut evidence = vec![match (
        stats.usage.map(|usage| usage.acquisitions),
        stats.mean_hold_seconds(),
    ) {
        (Some(all), Some(hold)) => format!(
            "{} of {} acquisitions {waits}. The mean hold is {}.",
            count(stats.waiting.contentions),
            count(all),
            duration(hold)
        ),
        _ => format!(
            "Threads slept {} and {waits}.",
            how_often(stats.waiting.contentions)
        ),
    }];
    if stats.holders.is_none() {
        evidence.push(
            "lockd has not seen this lock's holders, and cannot tell whether they were on a CPU."
                .into(),
        );
    }
    evidence
}

/// The program's own function that is most to blame, and its heaviest line. A small helper may have
/// been sampled in place of the function that took the lock, so its caller is named too.
fn blame(stacks: &[Stack]) -> Option<String> {
    let heaviest = model::heaviest(stacks, |stack| {
        let frame = stack
            .frames
            .iter()
            .find(|frame| frame.own)
            .or(stack.frames.first());
        (frame.map(|frame| frame.function.as_str()), stack.seconds)
    });
    let (stack, share) = heaviest.filter(|&(_, share)| share >= 0.1)?;
    let mut own = stack.frames.iter().filter(|frame| frame.own);
    let first = own.next()?;
    // Helpers that were inlined into a function with a name say less than that function.
    let is_named = |frame: &&Frame| !frame.inlined && !frame.function.contains('{');
    let enclosing = own.clone().find(|frame| !frame.inlined).filter(is_named);
    let caller = enclosing.filter(|_| first.inlined).or(own.next());
    let (place, caller) = (describe(first), caller.map(describe));
    Some(format!(
        "{:.0}% of the waiting came while the holder was in {place}{}.",
        100.0 * share,
        caller.map_or(String::new(), |caller| format!(", called from {caller}"))
    ))
}

/// A function, with its file's name and its line if they are known.
fn describe(frame: &Frame) -> String {
    let function = if frame.function.starts_with('{') {
        "a closure"
    } else {
        &frame.function
    };
    match frame.file.as_ref().zip(frame.line) {
        Some((file, line)) => {
            format!(
                "{function} ({}:{line})",
                file.rsplit('/').next().unwrap_or(file)
            )
        }
        None => function.into(),
    }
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
            "Thread {} ({}){process} holds {} and waits for {}.",
            link.thread.tid, link.thread.name, link.holds.lock, link.waits_for.lock
        )
    });
    let (title, cure) = match deadlock.threads.len() {
        1 => (
            format!("Deadlock: a thread waits for {lock}, which it holds"),
            "Release the lock before the call that takes it again, or pass that call the guard.",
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

fn how_often(times: u64) -> String {
    match times {
        1 => "once".into(),
        _ => format!("{} times", count(times)),
    }
}
