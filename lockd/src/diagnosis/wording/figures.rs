//! The sentences that give a finding's figures.

use lockd_common::scheduling::{Cause, LONG_HOLD_NS};

use super::Case;
use super::stuck::stuck_holder;
use crate::diagnosis::long_holds::LongHolds;
use crate::model::Stall;
use crate::model::clock::seconds;
use crate::model::units::{at_least, count, duration};

pub(super) fn absences(case: &Case, cause: Cause) -> Vec<String> {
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

pub(super) fn contention(case: &Case) -> Vec<String> {
    let stats = &case.recent.stats;
    if stats.waiting.contentions == 0 && case.total.longest_wait_ns > 0 {
        return vec![format!(
            "No wait has ended yet. The oldest has lasted {}{}, so the lock may be stuck.",
            at_least(case.total.longest_wait_is_lower_bound),
            duration(case.total.longest_wait_seconds())
        )];
    }
    if stats.waiting.contentions == 0 {
        return vec!["No wait has ended yet.".into()];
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

pub(super) fn long_holds(case: &Case) -> Vec<String> {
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

pub(super) fn holds_for_seconds(case: &Case) -> bool {
    let long = LongHolds::of(case.recent);
    let mean = long.seconds / long.count.max(1) as f64;
    mean >= 1.0 || (long.count == 0 && seconds(case.recent.standstill.still_ns) >= 1.0)
}

/// Where not every hold is seen, of those that kept a sleeper waiting.
pub(super) fn mean_hold(case: &Case) -> Option<f64> {
    let contended = case
        .recent
        .stats
        .contended_holds
        .filter(|holds| holds.count > 0);
    let contended = contended.map(|holds| seconds(holds.running_ns / holds.count));
    case.recent.stats.mean_hold_seconds().or(contended)
}

/// How many wait at present.
pub(super) fn waiters(case: &Case) -> Option<String> {
    match (case.total.waiters, case.recent.abandoned.waiters) {
        (Some(now @ 2..), _) => Some(format!("{} are waiting now.", count(now))),
        (_, ended @ 2..) => Some(format!("{} were waiting at the end.", count(ended))),
        _ => None,
    }
}

/// Whether the survey alone has seen it, which tells nothing of brief holds.
pub(super) fn is_untraced(case: &Case) -> bool {
    let stats = &case.recent.stats;
    let ended_ns = stats.waiting.waits.sum_ns;
    case.total.error.is_some() && (ended_ns == 0 || case.recent.unexplained_ns > ended_ns / 10 * 9)
}

/// Unless the lock's figures are exact.
pub(super) fn estimate(case: &Case) -> Option<String> {
    case.total.error?;
    Some(format!(
        "These are estimates, since lockd keeps to a CPU budget{}.",
        margin(case)
    ))
}

/// The end of a sentence about an estimate, if its error is large.
pub(super) fn margin(case: &Case) -> String {
    let margin =
        2.0 * case.recent.variance.sqrt() / case.recent.stats.seconds_lost().max(f64::MIN_POSITIVE);
    let margin =
        (margin >= 0.05).then(|| format!(", and the waiting may be off by {:.0}%", 100.0 * margin));
    margin.unwrap_or_default()
}

fn how_often(times: u64) -> String {
    match times {
        1 => "once".into(),
        _ => format!("{} times", count(times)),
    }
}
