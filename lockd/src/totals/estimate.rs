//! Turns the survey's waiting into the figures that the trace would have counted.
//!
//! The survey gives the time. How many waits made it up, and what their holders did, are in the proportions
//! of the *pattern*: what the trace has counted in the latest windows. A window that is opened for a
//! standstill is no fair sample of other times, so standstills have a pattern of their own.

use lockd_common::buckets::{BOUNDS_NS, BUCKETS, bucket_of};
use lockd_common::scheduling::{HoldCounts, HolderCounts};

use super::profile::Stacks;
use crate::model::clock::SECOND;
use crate::model::stats::{self, LONG_WAIT_NS, Stats, Surveyed, Waiting};
use crate::model::{Frame, Location};

/// For so long, waiting is held back for a first window.
const PATIENCE_NS: u64 = 5 * SECOND;
/// An older pattern is not used.
const LASTS_NS: u64 = 300 * SECOND;
/// What a pattern keeps of its weight, when a window adds to it after such a pause.
const FADING: (f64, u64) = (0.25, 3 * SECOND);

#[derive(Default)]
struct Pattern {
    stats: Stats,
    holders: Stacks,
    at: u64,
}

impl Pattern {
    fn waiting_ns(&self) -> u64 {
        self.stats.waiting.waits.sum_ns
    }

    fn is_known(&self, now: u64) -> bool {
        self.waiting_ns() != 0 && now - self.at < LASTS_NS
    }

    fn add(&mut self, more: Self, now: u64) {
        if now - self.at > FADING.1 {
            let factor = if self.is_known(now) { FADING.0 } else { 0.0 };
            let waiting = stats::scaled(self.stats.waiting, factor);
            self.stats = Stats {
                waiting,
                ..self.causes(factor)
            };
            self.holders = self.holders.scaled(factor);
        }
        self.stats.add(&more.stats);
        self.holders.absorb(more.holders, true);
        self.at = now;
    }

    fn causes(&self, factor: f64) -> Stats {
        Stats {
            holders: (self.stats.holders).map(|holders| stats::scaled(holders, factor)),
            contended_holds: (self.stats.contended_holds).map(|holds| stats::scaled(holds, factor)),
            ..Stats::default()
        }
    }

    /// The time that the survey could not divide into waits, in waits like its own. `None` if it has no such ones.
    fn brief_waits(&self, found: &Surveyed) -> Option<[u64; BUCKETS]> {
        let mut buckets = self.stats.waiting.waits.buckets;
        let time_in = |buckets: &[u64]| {
            let middles = BOUNDS_NS
                .iter()
                .chain(&BOUNDS_NS[BUCKETS - 2..])
                .map(|&bound| 0.6 * bound as f64);
            buckets
                .iter()
                .zip(middles)
                .map(|(&count, middle)| count as f64 * middle)
                .sum::<f64>()
        };
        let brief = if found.has_queue {
            BUCKETS
        } else {
            bucket_of(LONG_WAIT_NS) + 1
        };
        let brief_ns = self.waiting_ns() as f64 * time_in(&buckets[..brief]) / time_in(&buckets);
        buckets[brief..].fill(0);
        (brief_ns > 0.0).then(|| stats::scaled(buckets, found.brief_ns as f64 / brief_ns))
    }
}

/// What is to be added to a series.
#[derive(Default)]
pub(super) struct Settled {
    pub stats: Stats,
    pub holders: Stacks,
    /// The part of its waiting of whose holders nothing is known.
    pub unexplained_ns: u64,
}

impl Settled {
    fn leave_unexplained(&mut self, waiting_ns: u64) {
        if waiting_ns != 0 {
            let nowhere = Location::placeholder(Frame::NOT_SAMPLED);
            self.holders.add([nowhere].into(), waiting_ns, true);
        }
    }
}

/// That of one series.
#[derive(Default)]
pub(super) struct Estimator {
    usual: Pattern,
    standing: Pattern,
    /// What the trace has counted in this round of readings.
    traced: Pattern,
    /// What the survey has found and the series does not have yet, and since when.
    held: Surveyed,
    held_since: Option<u64>,
    /// The waiting in standstills that have ended before their waits did.
    overdrawn_ns: u64,
}

impl Estimator {
    pub fn add_counts(&mut self, growth: &Stats) {
        self.traced.stats.add(growth);
    }

    pub fn add_holders(&mut self, holders: &Stacks) {
        self.traced.holders.absorb(holders.clone(), true);
    }

    pub fn add_survey(&mut self, found: Surveyed, now: u64) {
        let held = &mut self.held;
        stats::add(&mut held.long, &found.long);
        stats::add(&mut held.brief_ns, &found.brief_ns);
        stats::add(&mut held.standstills, &found.standstills);
        stats::add(&mut held.holders, &found.holders);
        held.brief_count += found.brief_count;
        held.has_queue |= found.has_queue;
        held.holder_stacks.extend(found.holder_stacks);
        self.held_since.get_or_insert(now);
    }

    pub fn held_ns(&self) -> u64 {
        self.held.ended_ns()
    }

    pub fn has_pattern(&self, now: u64) -> bool {
        self.usual.is_known(now)
    }

    /// Call it after each round of readings. With `is_last`, nothing is held back.
    pub fn settle(&mut self, is_last: bool, now: u64) -> Settled {
        let traced = std::mem::take(&mut self.traced);
        match traced
            .stats
            .contended_holds
            .map_or(0, |holds| holds.standstills)
        {
            0 if traced.waiting_ns() == 0 && traced.holders.weights.is_empty() => {}
            0 => self.usual.add(traced, now),
            _ => self.standing.add(traced, now),
        }
        let mut settled = Settled::default();
        let is_due = |since: &mut u64| {
            is_last
                || self.usual.is_known(now)
                || self.held.standstills.count != 0
                || now - *since > PATIENCE_NS
        };
        if self.held_since.take_if(is_due).is_some() {
            let found = std::mem::take(&mut self.held);
            settled.stats.waiting = self.waits(&found, now);
            let standing_ns = self.overdrawn_ns + found.standstills.long_waiting_ns;
            self.overdrawn_ns = standing_ns.saturating_sub(found.ended_ns());
            self.explain_usual(
                &mut settled,
                found.ended_ns().saturating_sub(standing_ns),
                now,
            );
            self.explain_standstills(&mut settled, found, now);
        }
        settled
    }

    fn waits(&self, found: &Surveyed, now: u64) -> Waiting {
        let mut waiting = found.long;
        let by_pattern = self
            .usual
            .is_known(now)
            .then(|| self.usual.brief_waits(found));
        let buckets = by_pattern.flatten().unwrap_or_else(|| {
            let (mut buckets, count) = ([0; BUCKETS], found.brief_count.ceil() as u64);
            buckets[bucket_of(found.brief_ns / count.max(1))] = count;
            buckets
        });
        stats::add(&mut waiting.waits.buckets, &buckets);
        waiting.contentions += buckets.iter().sum::<u64>();
        waiting.waits.sum_ns = found.ended_ns();
        waiting
    }

    fn explain_usual(&self, settled: &mut Settled, waiting_ns: u64, now: u64) {
        if self.usual.is_known(now) {
            let factor = waiting_ns as f64 / self.usual.waiting_ns() as f64;
            settled.stats.add(&self.usual.causes(factor));
            settled.holders = self.usual.holders.scaled(factor);
        } else {
            settled.unexplained_ns = waiting_ns;
            settled.leave_unexplained(waiting_ns);
        }
    }

    fn explain_standstills(&self, settled: &mut Settled, found: Surveyed, now: u64) {
        let (mut holds, mut holders) = (found.standstills, found.holders);
        if holds.count == 0 && holds.long_waiting_ns == 0 {
            return;
        }
        let away = |holders: &HolderCounts| holders.waiting_caused_ns.iter().sum::<u64>();
        let unknown_ns = holds.long_waiting_ns.saturating_sub(away(&holders));
        let pattern = Some(&self.standing).filter(|pattern| pattern.is_known(now));
        if let Some(pattern) = pattern {
            let factor = unknown_ns as f64 / pattern.waiting_ns() as f64;
            stats::add(
                &mut holders,
                &pattern.causes(factor).holders.unwrap_or_default(),
            );
            settled.holders.absorb(pattern.holders.scaled(factor), true);
        } else {
            settled.leave_unexplained(unknown_ns);
        }
        for (trace, waiting_ns) in found.holder_stacks {
            settled.holders.add(trace, waiting_ns, true);
        }
        // A hold that is not known to have been spent off a CPU is long, and no more can be said.
        holds = HoldCounts {
            long_waiting_running_ns: holds.long_waiting_ns.saturating_sub(away(&holders)),
            ..holds
        };
        settled.stats.add(&Stats {
            holders: (away(&holders) != 0).then_some(holders),
            contended_holds: Some(holds),
            ..Stats::default()
        });
    }
}

#[cfg(test)]
mod tests;
