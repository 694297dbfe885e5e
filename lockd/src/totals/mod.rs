//! The totals by series. They outlive the processes that fed them, and never fall.

mod blame;
mod estimate;
mod exported;
mod holds;
mod image;
mod leading;
mod pause;
mod profile;
mod series;
mod services;
mod timeline;

use std::collections::{BTreeMap, HashMap};

pub use blame::Blame;
pub use exported::Exported;
pub use holds::Charge;
pub use image::ImageTotals;
use leading::Leading;
use lockd_common::scheduling::STANDSTILL_NS;
pub use profile::{Profile, Stacks};
pub use series::{Abandoned, Contribution, Recent, Standstill, StuckHolder};
use series::{Present, Series};
pub use services::Service;
use services::Services;
pub use timeline::SampledStall;
use timeline::Timeline;

use crate::model::clock::SECOND;
use crate::model::limits::Limits;
use crate::model::losses::{Reason, TOO_MANY_SERIES};
use crate::model::stats::{self, Lending, Stats, Surveyed};
use crate::model::{Api, Clues, Guards, Hold, Kind, Labels, Lock, Wait};

/// The label value for what did not fit.
const OTHER: &str = "other";
/// Findings look back over the current period and the one before, so that a cure shows.
pub const PERIOD_NS: u64 = 150 * SECOND;

/// How much one service has.
#[derive(Clone, Copy, Default)]
struct Used {
    series: usize,
    stacks: usize,
}

#[derive(Default)]
pub struct Totals {
    pub limits: Limits,
    series: BTreeMap<Labels, Box<Series>>,
    by_service: HashMap<String, Used>,
    stacks: usize,
    pub timeline: Timeline,
    pub services: Services,
    dropped: BTreeMap<&'static str, u64>,
    /// When the current period began. `None` if there is just one, without end.
    period_since: Option<u64>,
}

impl Totals {
    pub fn new(limits: Limits, period_since: Option<u64>) -> Self {
        Self {
            limits,
            period_since,
            ..Self::default()
        }
    }

    /// Takes in a contribution's latest reading, which is a total and not an increase.
    pub fn record(
        &mut self,
        contribution: &mut Contribution,
        reading: &Stats,
        is_surveyed: bool,
        now: u64,
    ) {
        let mut growth = Stats::default();
        growth.advance(&mut contribution.seen, reading);
        let series = self.fed_by(contribution, now);
        series.unsettled.add(&growth);
        series.is_explained &= growth.waiting.waits.sum_ns == 0;
        series.missed_stalls |= growth.stalls.is_none() && growth.waiting.contentions != 0;
        if is_surveyed {
            series.estimator.get_or_insert_default().add_counts(&growth);
        }
    }

    pub fn record_survey(&mut self, contribution: &mut Contribution, found: Surveyed, now: u64) {
        let (variance, series) = (found.variance, self.fed_by(contribution, now));
        series
            .estimator
            .get_or_insert_default()
            .add_survey(found, now);
        self.add_variance(&contribution.labels, variance);
    }

    pub fn add_lending(&mut self, labels: &Labels, lending: &Lending) {
        if let Some(series) = self.series.get_mut(labels) {
            stats::add(series.unsettled.lending.get_or_insert_default(), lending);
        }
    }

    /// It makes the series an estimate.
    pub fn add_variance(&mut self, labels: &Labels, variance: f64) {
        if let Some(series) = self.series.get_mut(labels) {
            *series.variance.get_or_insert_default() += variance;
            series.periods[0].variance += variance;
        }
    }

    fn fed_by(&mut self, contribution: &mut Contribution, now: u64) -> &mut Series {
        let since = contribution.since.max(self.period_since.unwrap_or(0));
        if !self.series.contains_key(&contribution.labels) {
            self.admit(&mut contribution.labels);
        }
        let series = self
            .series
            .get_mut(&contribution.labels)
            .expect("it has been admitted");
        series.periods[0].active_ns += now.saturating_sub(series.fed_at.max(since));
        (series.fed_at, series.alive_at) = (now, now);
        series
    }

    /// Whether a window has lately shown what the series' waits and holders are like.
    pub fn has_pattern(&self, labels: &Labels, now: u64) -> bool {
        let estimator = self
            .series
            .get(labels)
            .and_then(|series| series.estimator.as_ref());
        estimator.is_some_and(|estimator| estimator.has_pattern(now))
    }

    /// Call it after a round of the `note_` methods. With `is_last`, no estimate is held back for a window.
    pub fn settle(&mut self, is_last: bool, now: u64) {
        let mut blamed = Vec::new();
        for (labels, series) in &mut self.series {
            if let Some(estimator) = &mut series.estimator {
                let settled = estimator.settle(is_last, now);
                series.unsettled.add(&settled.stats);
                series.periods[0].unexplained_ns += settled.unexplained_ns;
                blamed.extend(
                    (settled.holders.total() > 0.0).then(|| (labels.clone(), settled.holders)),
                );
            }
            series.settle();
        }
        for (labels, holders) in blamed {
            self.add_stacks(
                &labels,
                Profile {
                    holders,
                    ..Profile::default()
                },
                false,
            );
        }
    }

    /// Keeps a series from expiring, for a process that has nothing to add to it.
    pub fn keep(&mut self, labels: &Labels, now: u64) {
        if let Some(series) = self.series.get_mut(labels) {
            series.alive_at = now;
        }
    }

    /// Makes the series, or changes `labels` to those of one that there is room for.
    fn admit(&mut self, labels: &mut Labels) {
        let of_service = self
            .by_service
            .get(&labels.service)
            .map_or(0, |used| used.series);
        let full = self.series.len() >= self.limits.series;
        if full || of_service >= self.limits.series_per_service {
            self.count_dropped(&TOO_MANY_SERIES, 1);
            labels.lock = OTHER.into();
            // Waits that may be idle must not come to pass for contention.
            if labels.kind.is_lock() {
                labels.kind = Kind::OTHER;
            }
            if full && of_service == 0 {
                labels.service = OTHER.into();
            }
        }
        self.series.entry(labels.clone()).or_insert_with(|| {
            self.by_service
                .entry(labels.service.clone())
                .or_default()
                .series += 1;
            Box::default()
        });
    }

    /// `is_of_window` if they show what the holders are like in the survey's time too.
    pub fn add_stacks(&mut self, labels: &Labels, profile: Profile, is_of_window: bool) {
        let used = self.by_service.get_mut(&labels.service);
        let Some((series, used)) = self.series.get_mut(labels).zip(used) else {
            return;
        };
        if is_of_window {
            series
                .estimator
                .get_or_insert_default()
                .add_holders(&profile.holders);
        }
        let room =
            self.stacks < self.limits.stacks && used.stacks < self.limits.stacks_per_service();
        // Past the limits, each lock still gets a few.
        let before = series.profile.len();
        series.profile.absorb(profile, room || before < 4);
        let added = series.profile.len() - before;
        self.stacks += added;
        used.stacks += added;
    }

    /// Call it before a round of the `note_` methods.
    pub fn forget_present(&mut self) {
        (self.series.values_mut()).for_each(|series| series.present = Present::default());
    }

    pub fn note_wait(&mut self, labels: &Labels, wait: &Wait, standstill: &Standstill) {
        if let Some(Series { present, .. }) = self.series.get_mut(labels).map(Box::as_mut) {
            present.longest_wait = (wait.age_ns, wait.is_lower_bound).max(present.longest_wait);
            present.standstill.keep_longer(standstill);
            stats::add(&mut present.waiters, &wait.waiters());
            stats::add(&mut present.uncounted_ns, &wait.uncounted_ns());
            if wait.still_ns >= STANDSTILL_NS {
                stats::add(&mut present.standing_ns, &wait.standing_ns());
            }
        }
    }

    pub fn note_hold(&mut self, labels: &Labels, hold: &Hold) {
        if let Some(Series { present, .. }) = self.series.get_mut(labels).map(Box::as_mut) {
            present.longest_hold_ns = hold.age_ns.max(present.longest_hold_ns);
        }
    }

    pub fn note_abandoned(&mut self, labels: &Labels, longest: &Standstill, all: &Abandoned) {
        if let Some(series) = self.series.get_mut(labels) {
            series.periods[0].longest_abandoned.keep_longer(longest);
            stats::add(&mut series.periods[0].abandoned, all);
        }
    }

    /// Of several classes in one series, one that resembles a lock has the say.
    pub fn note_clues(&mut self, contribution: &mut Contribution, clues: Clues, now: u64) {
        let series = self.fed_by(contribution, now);
        series.is_explained = false;
        let known = &mut series.clues;
        if (clues.resembles_lock, clues.waker.is_some())
            >= (known.resembles_lock, known.waker.is_some())
        {
            *known = clues;
        }
    }

    pub fn note_explained(&mut self, labels: &Labels) {
        if let Some(series) = self.series.get_mut(labels) {
            series.is_explained = true;
        }
    }

    fn add_leading(&mut self, labels: &Labels, leading: &Leading) {
        if let Some(series) = self.series.get_mut(labels) {
            stats::add(&mut series.periods[0].leading, leading);
        }
    }

    /// Whether it is time to look for the leader of a lock that has stood still for so long. That is
    /// done ever less often, but in every period.
    pub fn wants_leader(&mut self, labels: &Labels, still_ns: u64, now: u64) -> bool {
        let due = self
            .series
            .get_mut(labels)
            .map(|series| &mut series.leader_due);
        let due = due.filter(|due| now >= **due);
        due.map(|due| *due = now + (still_ns / 4).min(PERIOD_NS / 2))
            .is_some()
    }

    /// Its holder has been found waiting for work, behind which others have waited so long.
    pub fn note_leader(&mut self, labels: &Labels, waiting_ns: u64) {
        if let Some(series) = self.series.get_mut(labels) {
            let known = &mut series.periods[0].leading.for_work_ns;
            *known = waiting_ns.max(*known);
        }
    }

    pub fn note_unprobed(&mut self, labels: &Labels) {
        if let Some(series) = self.series.get_mut(labels) {
            series.present.unprobed = true;
        }
    }

    /// Starts a new period when one is due, and forgets the series whose processes are long gone.
    pub fn age(&mut self, now: u64) {
        if let Some(since) = self
            .period_since
            .as_mut()
            .filter(|since| now - **since >= PERIOD_NS)
        {
            *since = now;
            self.services.start_period();
            self.series
                .values_mut()
                .for_each(|series| series.periods[1] = std::mem::take(&mut series.periods[0]));
        }
        self.series.retain(|labels, series| {
            let keep = self.period_since.is_none()
                || u128::from(now - series.alive_at) < self.limits.series_expiry.as_nanos();
            if !keep && let Some(used) = self.by_service.get_mut(&labels.service) {
                used.series -= 1;
                used.stacks -= series.profile.len();
                self.stacks -= series.profile.len();
            }
            keep
        });
        self.by_service.retain(|_, used| used.series > 0);
    }

    pub fn count_dropped(&mut self, reason: &Reason, count: u64) {
        let total = self.dropped.entry(reason.label).or_default();
        *total = total.saturating_add(count);
    }

    pub fn dropped(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.dropped.iter().map(|(&reason, &count)| (reason, count))
    }

    pub fn locks(&self) -> Vec<Lock> {
        let lock = |labels: &Labels, series: &Series| Lock {
            labels: labels.clone(),
            stats: series.as_known(series.stats),
            error: series.variance.map(f64::sqrt),
            waiters: (labels.kind.is_lock() && labels.kind.guards != Guards::Unknown)
                .then_some(series.present.waiters),
            longest_wait_ns: series.present.longest_wait.0,
            longest_wait_is_lower_bound: series.present.longest_wait.1,
            longest_hold_ns: (series.stats.usage.is_some() && labels.kind.api != Api::Tasks)
                .then_some(series.present.longest_hold_ns),
            holder_stacks: Vec::new(),
            waiter_stacks: Vec::new(),
        };
        Vec::from_iter(
            self.series
                .iter()
                .map(|(labels, series)| lock(labels, series)),
        )
    }

    pub fn recent(&self, is_wanted: impl Fn(&Labels) -> bool) -> Vec<Recent> {
        let wanted = (self.series.iter()).filter(|(labels, series)| {
            is_wanted(labels) && !series.is_idle() && !series.is_explained
        });
        let recent = wanted.map(|(labels, series)| {
            let [current, before] = &series.periods;
            let mut stats = current.stats;
            stats.add(&before.stats);
            let mut standstill = series.present.standstill.clone();
            standstill.keep_longer(&current.longest_abandoned);
            standstill.keep_longer(&before.longest_abandoned);
            let mut abandoned = current.abandoned;
            stats::add(&mut abandoned, &before.abandoned);
            Recent {
                labels: labels.clone(),
                stats: series.as_known(stats),
                active_ns: current.active_ns + before.active_ns,
                standstill,
                standing_ns: series.present.standing_ns,
                abandoned,
                unexplained_ns: (current.unexplained_ns + before.unexplained_ns + series.held_ns())
                    .saturating_add(
                        series
                            .present
                            .uncounted_ns
                            .saturating_sub(series.present.standing_ns),
                    ),
                variance: current.variance + before.variance,
                clues: series.clues.clone(),
            }
        });
        recent.collect()
    }

    pub fn profiles(&self) -> HashMap<Labels, Profile> {
        self.series
            .iter()
            .filter(|(_, series)| series.profile.len() > 0)
            .map(|(labels, series)| (labels.clone(), series.profile.clone()))
            .collect()
    }
}

#[cfg(test)]
mod tests;
