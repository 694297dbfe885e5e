//! Bounds what the probes cost a process, by taking them off for a while. The figures of that time are
//! extrapolated from the time just before.

use lockd_common::cost::PROBE_HIT_NS;

use crate::model::clock::SECOND;
use crate::model::stats::Stats;

/// The probes may cost this share of the process's CPU time, or of one CPU's if that is more.
const BUDGET: f64 = 0.02;
const SHORTEST_WINDOW_NS: u64 = 9 * SECOND / 10;
const LONGEST_REST_NS: u64 = 30 * SECOND;

/// What has been spent so far.
#[derive(Clone, Copy, Default)]
pub struct Spent {
    pub at: u64,
    pub hits: u64,
    pub cpu_ns: u64,
}

/// A *window* is a stretch of time with the probes on, and a *rest* one without.
pub struct Duty {
    /// At the start of this window, or as last seen in this rest.
    before: Spent,
    /// The start of the rest, and its end.
    pub rest: Option<(u64, u64)>,
    /// How many windows have ended, and the length of the last.
    windows: u64,
    window_ns: u64,
    rested_ns: u64,
    /// A window has ended since the last rest did.
    has_watched: bool,
}

impl Duty {
    pub fn new(before: Spent) -> Self {
        Self {
            before,
            rest: None,
            windows: 0,
            window_ns: 0,
            rested_ns: 0,
            has_watched: true,
        }
    }

    pub fn has_watched_lately(&self) -> bool {
        self.has_watched
    }

    /// Call it before each reading.
    pub fn advance(&mut self, now: Spent) {
        let elapsed = now.at - self.before.at;
        if let Some((_, until)) = self.rest {
            self.rested_ns += elapsed;
            self.rest.take_if(|_| now.at >= until);
        } else if elapsed >= SHORTEST_WINDOW_NS {
            let cost = now.hits.saturating_sub(self.before.hits) as f64 * PROBE_HIT_NS as f64;
            let allowed =
                BUDGET * elapsed.max(now.cpu_ns.saturating_sub(self.before.cpu_ns)) as f64;
            let length = ((elapsed as f64 * (cost / allowed - 1.0)) as u64).min(LONGEST_REST_NS);
            self.rest = (length > 0).then_some((now.at, now.at + length));
            self.has_watched = self.rest.is_none();
            (self.windows, self.window_ns) = (self.windows + 1, elapsed);
        } else {
            return;
        }
        self.before = now;
    }
}

/// What one lock is taken to have done in the rests.
#[derive(Default)]
pub struct Estimate {
    /// As of the [`Duty`] at the last reading. `None` before the first.
    read: Option<(u64, u64)>,
    /// The counts at the end of the last window, and their growth in it.
    seen: Stats,
    pace: Stats,
    total: Stats,
}

impl Estimate {
    /// Adds it to what has been `counted`.
    pub fn complete(&mut self, duty: &Duty, mut counted: Stats) -> Stats {
        let before = self.read.replace((duty.windows, duty.rested_ns));
        let (windows, rested_ns) = before.unwrap_or((u64::MAX, duty.rested_ns));
        if windows != duty.windows {
            self.pace = Stats::default();
            self.pace.advance(&mut self.seen, &counted);
        }
        let share = (duty.rested_ns - rested_ns) as f64 / duty.window_ns.max(1) as f64;
        self.total.add(&self.pace.scaled(share));
        counted.add(&self.total);
        counted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the share of a minute in which the probes were on, and the waits that were reported.
    fn watch(waits_each_second: u64) -> (f64, u64) {
        let (mut duty, mut estimate) = (Duty::new(Spent::default()), Estimate::default());
        let (mut counted, mut reported) = (Stats::default(), Stats::default());
        for at in (1..=60).map(|second| second * SECOND) {
            counted.waiting.contentions += if duty.rest.is_none() {
                waits_each_second
            } else {
                0
            };
            duty.advance(Spent {
                at,
                hits: 3 * counted.waiting.contentions,
                cpu_ns: 2 * at,
            });
            reported = estimate.complete(&duty, counted);
        }
        let probed = counted.waiting.contentions as f64 / (60 * waits_each_second) as f64;
        (probed, reported.waiting.contentions)
    }

    #[test]
    fn only_a_saturated_lock_rests_the_probes_and_its_total_stays_right() {
        assert_eq!(watch(6000), (1.0, 360_000));
        let (probed, reported) = watch(60_000);
        assert!(
            probed < 0.12 && reported == 3_600_000,
            "{probed} {reported}"
        );
    }
}
