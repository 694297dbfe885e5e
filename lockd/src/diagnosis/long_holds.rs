//! How much of a lock's waiting is due to holders that compute for long.

use lockd_common::scheduling::LONG_HOLD_NS;

use crate::model::Api;
use crate::model::clock::seconds;
use crate::model::stats::Usage;
use crate::totals::Recent;

/// A busy thread times about one hold of a lock in this long, and at least one in so many.
const SAMPLED_EVERY_NS: f64 = 100e3;
const MAX_SAMPLE_WEIGHT: f64 = 4096.0;

/// The holds of one series that took [`LONG_HOLD_NS`] or more.
#[derive(Clone, Copy, Debug, Default)]
pub struct LongHolds {
    pub count: u64,
    /// Their length in all.
    pub seconds: f64,
}

impl LongHolds {
    pub fn of(recent: &Recent) -> Self {
        match (timed_holds(recent), recent.stats.contended_holds) {
            (Some(usage), _) => Self::in_histogram(&usage),
            (None, Some(holds)) => Self {
                count: holds.long_count,
                seconds: seconds(holds.long_ns),
            },
            (None, None) => Self::default(),
        }
    }

    fn in_histogram(Usage { holds, .. }: &Usage) -> Self {
        Self {
            count: holds.count_over(LONG_HOLD_NS),
            seconds: holds.seconds_over(LONG_HOLD_NS),
        }
    }
}

/// Those of tasks include their awaits, and so say nothing of computing.
fn timed_holds(recent: &Recent) -> Option<Usage> {
    recent
        .stats
        .usage
        .filter(|_| recent.labels.kind.api != Api::Tasks)
}

/// `unexplained` is the waiting for these sides of one lock in which no holder was off its CPU.
pub fn waiting_caused<'a>(sides: impl Iterator<Item = &'a Recent>, unexplained: f64) -> f64 {
    let (mut measured, mut long, mut all) = (0.0, 0.0, 0.0);
    for side in sides {
        let stats = &side.stats;
        if let Some(usage) = timed_holds(side) {
            let absences = stats.holders.unwrap_or_default().offcpu_ns;
            let away: f64 = absences.into_iter().map(seconds).sum();
            long += (certainly_long(side, &usage) - away).max(0.0);
            all += (seconds(usage.holds.sum_ns) - away).max(0.0);
        } else if let Some(holds) = stats.contended_holds {
            // Where the holders' absences are known, they have findings of their own.
            measured += seconds(match stats.holders {
                Some(_) => holds.long_waiting_running_ns,
                None => holds.long_waiting_ns,
            });
        }
    }
    let estimated = if long > 0.0 {
        unexplained * long / all
    } else {
        0.0
    };
    (measured + estimated).min(unexplained)
}

/// The time in long holds, less two standard errors. One preempted hold that happened to be timed
/// can stand for thousands, and must not pass for a habit.
fn certainly_long(side: &Recent, usage: &Usage) -> f64 {
    let long = LongHolds::in_histogram(usage);
    let in_a_gap = usage.acquisitions as f64 * SAMPLED_EVERY_NS / side.active_ns.max(1) as f64;
    let error = (in_a_gap.min(MAX_SAMPLE_WEIGHT) / long.count.max(1) as f64).sqrt();
    long.seconds * (1.0 - 2.0 * error)
}
