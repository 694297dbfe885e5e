//! Divides each lock's recent waiting between its causes, and keeps the parts that matter.

mod lending;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use lockd_common::scheduling::Cause;

use super::Thresholds;
use super::long_holds::{self, LongHolds};
use super::wording::{self, Case};
use crate::model::clock::seconds;
use crate::model::{Finding, Guards, Lock, Problem, Role, Snapshot};
use crate::totals::{Recent, Service};

const CAUSES: [(Cause, Problem); 3] = [
    (Cause::Preempted, Problem::HolderPreempted),
    (Cause::Throttled, Problem::HolderThrottled),
    (Cause::Blocked, Problem::HolderBlocked),
];

const INTERPRETER_FACTOR: f64 = 5.0;
/// A hang is called one after no longer than this.
const HANG: Duration = Duration::from_secs(1);

/// Deadlocks first, then by time lost.
pub fn find(
    snapshot: &Snapshot,
    recent: &[Recent],
    services: &BTreeMap<String, Service>,
    thresholds: &Thresholds,
) -> Vec<Finding> {
    let totals: HashMap<_, &Lock> = snapshot
        .locks
        .iter()
        .map(|lock| (&lock.labels, lock))
        .collect();
    let cpu_of = |service: &str| Some(services.get(service)?.cpu_ns).filter(|&ns| ns > 0);
    // The two sides of a reader-writer lock go together: one's holders keep the other's waiting.
    let mut locks: BTreeMap<_, Vec<Case>> = BTreeMap::new();
    for recent in recent.iter().filter(|recent| recent.labels.kind.is_lock()) {
        let (labels, Some(&total)) = (&recent.labels, totals.get(&recent.labels)) else {
            continue;
        };
        let family = labels.family();
        let case = Case {
            recent,
            total,
            stalls: &snapshot.stalls,
            cpu_ns: cpu_of(&labels.service),
        };
        locks.entry(family).or_default().push(case);
    }
    let deadlocked = |lock: &Lock| {
        let mut links = snapshot
            .deadlocks
            .iter()
            .flat_map(|deadlock| &deadlock.threads);
        let name = (&lock.labels.service, &lock.labels.lock);
        links.any(|link| (&link.waits_for.service, &link.waits_for.lock) == name)
    };
    let mut findings: Vec<Finding> = locks
        .values()
        .filter(|sides| !deadlocked(sides[0].total))
        .flat_map(|sides| of_lock(sides, thresholds))
        .collect();
    findings.sort_by(|a, b| b.seconds_lost.total_cmp(&a.seconds_lost));
    // A pool whose holders wait for a lock comes after that lock.
    for recent in recent.iter().filter(|recent| {
        recent
            .stats
            .lending
            .is_some_and(|lending| lending.is_behind_lock())
    }) {
        let Some(place) = findings
            .iter()
            .position(|found| found.labels == recent.labels)
        else {
            continue;
        };
        let is_cause = |found: &Finding| {
            found.labels.service == recent.labels.service
                && found.labels.kind.guards != Guards::Pool
        };
        if let Some(cause) = findings
            .iter()
            .position(is_cause)
            .filter(|&cause| cause > place)
        {
            findings[place..=cause].rotate_right(1);
        }
    }
    snapshot
        .deadlocks
        .iter()
        .filter_map(wording::deadlock)
        .map(|finding| Finding {
            service_cpu_ns: cpu_of(&finding.labels.service),
            ..finding
        })
        .chain(findings)
        .collect()
}

fn of_lock(sides: &[Case], thresholds: &Thresholds) -> Vec<Finding> {
    let sum = |of: fn(&Recent) -> f64| sides.iter().map(|side| of(side.recent)).sum::<f64>();
    let all_lost = sum(|recent| recent.stats.seconds_lost().max(seconds(recent.standing_ns)));
    let certain = certain_share(all_lost, sum(|recent| recent.variance));
    let active = sides
        .iter()
        .map(|side| seconds(side.recent.active_ns))
        .fold(0.0, f64::max);
    let least =
        (thresholds.min_threads_waiting * active).max(thresholds.min_time_lost.as_secs_f64());
    if let [side] = sides
        && side.total.labels.kind.guards == Guards::Unknown
    {
        let least = least.max(thresholds.min_share * seconds(side.cpu_ns.unwrap_or(0)));
        return Vec::from_iter((all_lost * certain >= least).then(|| wording::spin_loop(side)));
    }
    if let [side] = sides
        && let Some(problem) = lending::problem(side, thresholds)
    {
        let matters = all_lost * certain >= least || problem == Problem::PoolLeak;
        return Vec::from_iter(matters.then(|| wording::lending(problem, side, all_lost)));
    }
    if let Some(side) = stuck(sides, thresholds) {
        let waited =
            sum(|recent| seconds(recent.standing_ns) + seconds(recent.abandoned.standing_ns))
                .min(all_lost)
                .max(seconds(side.recent.standstill.waited_ns));
        let waited = if lending::is_unheld_lock(side) {
            all_lost
        } else {
            waited
        };
        let mut finding = wording::finding(Problem::StuckLock, side, waited, all_lost.max(waited));
        let others = sides.iter().filter(|other| !std::ptr::eq(*other, side));
        let others =
            others.filter(|other| stuck(std::slice::from_ref(other), thresholds).is_some());
        finding
            .evidence
            .extend(others.filter_map(wording::other_side));
        return vec![finding];
    }
    // The waiting whose holders have been seen stands for the rest, but not for that in a hold under way.
    let standing = sum(|recent| seconds(recent.standing_ns)).min(all_lost);
    let moving = all_lost - standing;
    let lost = Some(moving - sum(|recent| seconds(recent.unexplained_ns)))
        .filter(|&seen| seen > 0.0)
        .unwrap_or(moving);
    let mut parts = by_holders(sides, lost);
    let rest = lost - parts.iter().map(|part| part.2).sum::<f64>();

    let Some(worst) = sides.iter().max_by(|a, b| {
        a.recent
            .stats
            .seconds_lost()
            .total_cmp(&b.recent.stats.seconds_lost())
    }) else {
        return Vec::new();
    };
    let mut stalled = rest * handoff_share(worst);
    let long = long_holds::waiting_caused(sides.iter().map(|side| side.recent), rest - stalled);
    let late = |side: &Case| {
        side.recent
            .stats
            .contended_holds
            .map_or(0.0, |holds| seconds(holds.late_waiting_ns))
    };
    stalled += sides
        .iter()
        .map(late)
        .sum::<f64>()
        .min(rest - stalled - long);
    let time_held =
        |side: &&Case| LongHolds::of(side.recent).seconds + seconds(side.recent.standing_ns);
    let holding = sides
        .iter()
        .max_by(|a, b| time_held(a).total_cmp(&time_held(b)));
    parts.extend([
        (Problem::HandoffStalls, worst, stalled),
        (Problem::LongHold, holding.unwrap_or(worst), long),
        (Problem::Contention, worst, rest - stalled - long),
    ]);

    for part in &mut parts {
        part.2 = part.2 * moving / lost.max(f64::MIN_POSITIVE)
            + standing * f64::from(part.0 == Problem::LongHold);
    }
    if let Some(writers) = starved_writers(sides, thresholds) {
        // Whatever the readers were doing, the writer would not have waited so long under a fair lock.
        let starved = writers.recent.stats.seconds_lost().min(all_lost);
        parts
            .iter_mut()
            .for_each(|part| part.2 *= 1.0 - starved / all_lost);
        parts.push((Problem::WriterStarved, writers, starved));
    }
    let least = least.max(thresholds.min_share * all_lost);
    // Every thread that wakes in an interpreter queues for a moment, however idle the program is.
    let least_for = |problem| match (worst.total.labels.kind.guards, problem) {
        (
            Guards::Interpreter,
            Problem::Contention | Problem::HandoffStalls | Problem::HolderPreempted,
        ) => least.max(INTERPRETER_FACTOR * thresholds.min_threads_waiting * active),
        _ => least,
    };
    parts
        .into_iter()
        .filter(|part| part.2 >= least_for(part.0) && all_lost * certain >= least_for(part.0))
        .map(|(problem, side, seconds)| wording::finding(problem, side, seconds, all_lost))
        .collect()
}

/// What is left of an estimate at the low end of its 95% interval. Waiting is a sum of sightings, so it is its root
/// that errs evenly, and one great sighting takes nothing from the others.
fn certain_share(seconds: f64, variance: f64) -> f64 {
    (1.0 - variance.sqrt() / seconds).max(0.0).powi(2)
}

/// The side that has waited longest for a lock that does not change hands, whoever may hold it.
fn stuck<'a>(sides: &'a [Case<'a>], thresholds: &Thresholds) -> Option<&'a Case<'a>> {
    let still = |side: &&Case| side.recent.standstill.still_ns;
    let longest = sides.iter().max_by_key(still);
    longest.filter(|side| is_stuck(side, thresholds))
}

fn is_stuck(side: &Case, thresholds: &Thresholds) -> bool {
    let standstill = &side.recent.standstill;
    // People start a profiler after the trouble has begun. And some waits are counted only while they are stuck.
    let is_hang = standstill.was_found_so || lending::is_unheld_lock(side);
    let patience = if is_hang {
        thresholds.stuck_after.min(HANG)
    } else {
        thresholds.stuck_after
    };
    u128::from(standstill.still_ns) >= patience.as_nanos()
}

/// The waiting while a holder was off its CPU, could not get one, or awaited, by cause.
fn by_holders<'a>(sides: &'a [Case<'a>], lost: f64) -> Vec<(Problem, &'a Case<'a>, f64)> {
    let caused = |side: &Case, cause: Cause| {
        side.recent.stats.holders.map_or(0.0, |holders| {
            seconds(holders.waiting_caused_ns[cause as usize])
        })
    };
    let mut parts: Vec<_> = sides
        .iter()
        .flat_map(|side| CAUSES.map(|(cause, problem)| (problem, side, caused(side, cause))))
        .collect();
    let mut in_any_hold = 0.0;
    for side in sides {
        if let Some(awaits) = side.recent.stats.awaits {
            parts.push((
                Problem::HolderAwaits,
                side,
                seconds(awaits.waiting_caused_ns),
            ));
            in_any_hold += seconds(awaits.waiting_in_any_hold_ns);
        }
    }
    // The kernel counts a wait as it passes, and the process only when it ends.
    let caused_in_all = parts.iter().map(|part| part.2).sum::<f64>();
    let excess = (caused_in_all.max(in_any_hold) / lost).max(1.0);
    parts.iter_mut().for_each(|part| part.2 /= excess);

    // A quota can also run out between two holders, and stop the waiter whose turn it is.
    let on_quota = |side: &Case| {
        let holders = side.recent.stats.holders.unwrap_or_default();
        seconds(holders.waiting_on_quota_ns) - caused(side, Cause::Throttled)
    };
    let unexplained = lost - parts.iter().map(|part| part.2).sum::<f64>();
    let between_holders = sides.iter().map(on_quota).sum::<f64>().min(unexplained);
    let throttled = parts
        .iter_mut()
        .filter(|part| part.0 == Problem::HolderThrottled);
    if let Some(part) = throttled.max_by(|a, b| a.2.total_cmp(&b.2)) {
        part.2 += between_holders.max(0.0);
    }
    parts
}

/// Of the time that no holder was away, the share that a successor was. Spinners are the witnesses,
/// so a lock whose waiters hardly spin gives no answer.
fn handoff_share(side: &Case) -> f64 {
    let (Some(stalls), Some(usage)) = (side.recent.stats.stalls, side.recent.stats.usage) else {
        return 0.0;
    };
    if seconds(stalls.wasted_on_successor_ns) < 0.01 * side.recent.stats.seconds_lost() {
        return 0.0;
    }
    (stalls.wasted_on_successor_ns as f64
        / usage
            .spin_ns
            .saturating_sub(stalls.wasted_on_holder_ns)
            .max(1) as f64)
        .min(1.0)
}

fn starved_writers<'a>(sides: &'a [Case<'a>], thresholds: &Thresholds) -> Option<&'a Case<'a>> {
    let side = |role| {
        sides
            .iter()
            .find(|side| side.total.labels.kind.role == role)
    };
    let (readers, writers) = (side(Role::Reader)?, side(Role::Writer)?);
    let [read, written] = [readers, writers].map(|side| &side.recent.stats);
    let waited = written
        .mean_wait_seconds()
        .max(writers.total.longest_wait_seconds());
    let readers_go_first = read.seconds_lost() < written.seconds_lost().max(waited) / 4.0;
    let is_starved = waited > thresholds.starved_after_holds * read.mean_hold_seconds()?;
    (readers_go_first && is_starved).then_some(writers)
}

#[cfg(test)]
pub(super) mod tests;
