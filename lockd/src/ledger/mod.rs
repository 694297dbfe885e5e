//! The totals by series. They outlive the processes that fed them, and never fall.

pub mod profile;

use std::collections::{BTreeMap, HashMap};

use profile::Profile;

use crate::clock::SECOND;
use crate::figures::{Figures, Stalls};
use crate::limits::Limits;
use crate::snapshot::{Labels, Lock, seconds};
use crate::symbols::Trace;

/// The label value for what did not fit.
const OTHER: &str = "other";
/// The reason that counts what went to [`OTHER`].
pub const TOO_MANY_SERIES: &str = "too_many_series";
/// Findings look back over the current period and the one before, so that a cure shows.
pub const PERIOD_NS: u64 = 150 * SECOND;

/// One process's contribution to one series.
#[derive(Debug)]
pub struct Feed {
    pub labels: Labels,
    /// The highest readings so far. What they hold at the start is not counted.
    seen: Figures,
    since: u64,
}

impl Feed {
    pub fn new(labels: Labels, baseline: Figures, since: u64) -> Self {
        Self {
            labels,
            seen: baseline,
            since,
        }
    }
}

/// A wait for a lock that does not change hands.
#[derive(Clone, Default)]
pub struct Standstill {
    /// For how long the lock has not, while the thread waited.
    pub still_ns: u64,
    /// For how long the thread has waited.
    pub waited_ns: u64,
    /// Where it waits.
    pub trace: Option<Trace>,
    /// Its process has ended since, with the thread still waiting.
    pub abandoned: bool,
}

impl Standstill {
    fn keep_longer(&mut self, other: &Self) {
        if other.still_ns > self.still_ns {
            self.clone_from(other);
        }
    }
}

/// What a series has done lately.
pub struct Recent {
    pub labels: Labels,
    pub figures: Figures,
    /// For how much of that time a process was feeding it.
    pub active_ns: u64,
    /// The longest.
    pub standstill: Standstill,
}

#[derive(Default)]
struct Period {
    figures: Figures,
    active_ns: u64,
    /// The longest of those that ended with their process.
    abandoned: Standstill,
}

/// What the latest round of readings saw of a series.
#[derive(Default)]
struct Present {
    longest_wait_ns: u64,
    longest_hold_ns: u64,
    standstill: Standstill,
    /// A process that feeds it has lost its uprobes.
    unprobed: bool,
}

#[derive(Default)]
struct Series {
    figures: Figures,
    /// The current period, then the one before.
    periods: [Period; 2],
    present: Present,
    profile: Profile,
    fed_at: u64,
    /// When a process that has fed it was last known to live.
    alive_at: u64,
    /// It has had waits that no uprobe saw.
    missed_stalls: bool,
}

impl Series {
    /// Hides stalls that have stopped being counted, or that are zero for want of counting.
    fn as_known(&self, mut figures: Figures) -> Figures {
        let is_unknown = |stalls: &mut Stalls| {
            self.present.unprobed || (self.missed_stalls && *stalls == Stalls::default())
        };
        figures.stalls.take_if(is_unknown);
        figures
    }
}

/// How much of the ledger one service has.
#[derive(Clone, Copy, Default)]
struct Used {
    series: usize,
    stacks: usize,
}

#[derive(Default)]
pub struct Ledger {
    pub limits: Limits,
    series: BTreeMap<Labels, Box<Series>>,
    by_service: HashMap<String, Used>,
    stacks: usize,
    dropped: BTreeMap<&'static str, u64>,
    /// When the current period began. `None` if there is just one, without end.
    period_since: Option<u64>,
}

impl Ledger {
    /// `reasons` are shown from the start, so that the first drop is an increase.
    pub fn new(
        limits: Limits,
        reasons: impl IntoIterator<Item = &'static str>,
        period_since: Option<u64>,
    ) -> Self {
        let dropped = reasons
            .into_iter()
            .chain([TOO_MANY_SERIES])
            .map(|reason| (reason, 0))
            .collect();
        Self {
            limits,
            dropped,
            period_since,
            ..Self::default()
        }
    }

    /// Takes in a feed's latest reading, which is a total and not an increase.
    pub fn record(&mut self, feed: &mut Feed, reading: &Figures, now: u64) {
        let since = feed.since.max(self.period_since.unwrap_or(0));
        let series = match self.series.get_mut(&feed.labels) {
            Some(series) => series,
            None => self.admit(&mut feed.labels),
        };
        let mut growth = Figures::default();
        growth.advance(&mut feed.seen, reading);
        series.figures.add(&growth);
        series.periods[0].figures.add(&growth);
        series.periods[0].active_ns += now.saturating_sub(series.fed_at.max(since));
        series.missed_stalls |= growth.stalls.is_none() && growth.waiting.contentions != 0;
        (series.fed_at, series.alive_at) = (now, now);
    }

    /// Keeps a series from expiring, for a process that has nothing to add to it.
    pub fn keep(&mut self, labels: &Labels, now: u64) {
        if let Some(series) = self.series.get_mut(labels) {
            series.alive_at = now;
        }
    }

    /// Makes the series, or changes `labels` to those of one that there is room for.
    fn admit(&mut self, labels: &mut Labels) -> &mut Series {
        let of_service = self
            .by_service
            .get(&labels.service)
            .map_or(0, |used| used.series);
        let full = self.series.len() >= self.limits.series;
        if full || of_service >= self.limits.series_per_service {
            self.count_dropped(TOO_MANY_SERIES, 1);
            labels.lock = OTHER.into();
            // Waits that may be idle must not come to pass for contention.
            if labels.kind != crate::futex::UNCLASSIFIED {
                labels.kind = OTHER.into();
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
        })
    }

    pub fn add_stacks(&mut self, labels: &Labels, profile: Profile) {
        let used = self.by_service.get_mut(&labels.service);
        let Some((series, used)) = self.series.get_mut(labels).zip(used) else {
            return;
        };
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

    /// Notes a hold, or else a wait, that has not ended.
    pub fn note_unfinished(&mut self, labels: &Labels, held: bool, age_ns: u64) {
        if let Some(Series { present, .. }) = self.series.get_mut(labels).map(Box::as_mut) {
            let longest = if held {
                &mut present.longest_hold_ns
            } else {
                &mut present.longest_wait_ns
            };
            *longest = age_ns.max(*longest);
        }
    }

    pub fn note_standstill(&mut self, labels: &Labels, standstill: &Standstill) {
        match self.series.get_mut(labels) {
            Some(series) if standstill.abandoned => {
                series.periods[0].abandoned.keep_longer(standstill)
            }
            Some(series) => series.present.standstill.keep_longer(standstill),
            None => {}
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

    pub fn count_dropped(&mut self, reason: &'static str, count: u64) {
        let total = self.dropped.entry(reason).or_default();
        *total = total.saturating_add(count);
    }

    pub fn dropped(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.dropped.iter().map(|(&reason, &count)| (reason, count))
    }

    pub fn locks(&self) -> Vec<Lock> {
        let lock = |(labels, series): (&Labels, &Series)| Lock {
            longest_wait_seconds: seconds(series.present.longest_wait_ns),
            longest_hold_seconds: series
                .figures
                .usage
                .map(|_| seconds(series.present.longest_hold_ns)),
            ..Lock::new(labels, &series.as_known(series.figures))
        };
        self.series
            .iter()
            .map(|(labels, series)| lock((labels, series)))
            .collect()
    }

    pub fn recent(&self) -> Vec<Recent> {
        let recent = self.series.iter().map(|(labels, series)| {
            let [current, before] = &series.periods;
            let mut figures = current.figures;
            figures.add(&before.figures);
            let mut standstill = series.present.standstill.clone();
            standstill.keep_longer(&current.abandoned);
            standstill.keep_longer(&before.abandoned);
            Recent {
                labels: labels.clone(),
                figures: series.as_known(figures),
                active_ns: current.active_ns + before.active_ns,
                standstill,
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
