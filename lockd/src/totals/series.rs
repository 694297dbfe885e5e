//! What is kept of one series.

use bytemuck::{Pod, Zeroable};

use super::estimate::Estimator;
use super::leading::Leading;
use super::profile::Profile;
use crate::model::stats::{self, Stalls, Stats};
use crate::model::{Clues, Labels, Suspension, Task, Trace};

/// One process's contribution to one series.
#[derive(Debug)]
pub struct Contribution {
    pub labels: Labels,
    /// The highest readings so far. What they hold at the start is not counted.
    pub(super) seen: Stats,
    pub(super) since: u64,
}

impl Contribution {
    pub fn new(labels: Labels, baseline: Stats, since: u64) -> Self {
        Self {
            labels,
            seen: baseline,
            since,
        }
    }
}

#[derive(Clone)]
pub struct StuckHolder {
    pub thread: Task,
    /// Where it is, unless it runs.
    pub trace: Option<Trace>,
}

/// A wait for a lock that does not change hands.
#[derive(Clone, Default)]
pub struct Standstill {
    /// For how long the lock has not, while the thread waited.
    pub still_ns: u64,
    /// For how long the thread has waited.
    pub waited_ns: u64,
    /// It may have waited longer.
    pub is_lower_bound: bool,
    /// The lock may have stood still for longer, unwatched.
    pub predates_watching: bool,
    /// The id of the thread that holds the lock, if that cannot run.
    pub suspended_holder: Option<(u32, Suspension)>,
    /// Where it waits.
    pub trace: Option<Trace>,
    pub holder: Option<StuckHolder>,
    /// The id and the name of another process that holds the lock.
    pub other_holder: Option<(u32, String)>,
    /// Who may hold it, if it names no one.
    pub suspects: Vec<StuckHolder>,
    /// The thread was waiting when lockd came, and the lock has not changed hands since.
    pub was_found_so: bool,
    /// Its process has ended since, with the thread still waiting.
    pub abandoned: bool,
}

impl Standstill {
    pub(super) fn keep_longer(&mut self, other: &Self) {
        if other.still_ns > self.still_ns {
            self.clone_from(other);
        }
    }
}

/// The waits in standstills that lasted until their processes ended.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Abandoned {
    pub waiters: u64,
    pub standing_ns: u64,
}

/// What a series has done lately.
pub struct Recent {
    pub labels: Labels,
    pub stats: Stats,
    /// For how much of that time a process was feeding it.
    pub active_ns: u64,
    /// The longest.
    pub standstill: Standstill,
    /// The waiting in the holds under way that are standstills.
    pub standing_ns: u64,
    pub abandoned: Abandoned,
    /// The other waiting of whose holders nothing is known, or not yet.
    pub unexplained_ns: u64,
    /// Of the survey's estimate, in square seconds.
    pub variance: f64,
    /// If it may be no lock.
    pub clues: Clues,
}

#[derive(Default)]
pub(super) struct Period {
    pub(super) stats: Stats,
    pub(super) active_ns: u64,
    /// The longest of those that ended with their process.
    pub(super) longest_abandoned: Standstill,
    pub(super) abandoned: Abandoned,
    pub(super) leading: Leading,
    pub(super) unexplained_ns: u64,
    pub(super) variance: f64,
}

/// What the latest round of readings saw of a series.
#[derive(Default)]
pub(super) struct Present {
    /// Its age, and whether that is a lower bound.
    pub(super) longest_wait: (u64, bool),
    pub(super) longest_hold_ns: u64,
    pub(super) waiters: u64,
    /// Their waiting that its figures do not have yet.
    pub(super) uncounted_ns: u64,
    /// See [`Recent::standing_ns`].
    pub(super) standing_ns: u64,
    pub(super) standstill: Standstill,
    /// A process that feeds it has lost its uprobes.
    pub(super) unprobed: bool,
}

#[derive(Default)]
pub(super) struct Series {
    pub(super) stats: Stats,
    /// What has been counted since the last round of readings ended.
    pub(super) unsettled: Stats,
    /// The current period, then the one before.
    pub(super) periods: [Period; 2],
    pub(super) present: Present,
    pub(super) profile: Profile,
    pub(super) clues: Clues,
    /// Its sleeps have been found to be idle, or are counted elsewhere.
    pub(super) is_explained: bool,
    pub(super) fed_at: u64,
    /// When a process that has fed it was last known to live.
    pub(super) alive_at: u64,
    /// It has been fed by a process that is surveyed.
    pub(super) estimator: Option<Box<Estimator>>,
    /// Of the survey's part of its waiting, if it has one.
    pub(super) variance: Option<f64>,
    /// The waiting of waits that went uncounted, as their process was let go, and whether the last round found
    /// more of that.
    pub(super) vanished: (u64, bool),
    /// It has had waits that no uprobe saw.
    pub(super) missed_stalls: bool,
    /// When its leader may next be looked for.
    pub(super) leader_due: u64,
}

impl Series {
    fn idle_share(&self) -> f64 {
        let mut leading = self.periods[0].leading;
        stats::add(&mut leading, &self.periods[1].leading);
        leading.idle_share()
    }

    /// A lock whose holder has no work for half of the time holds no one up.
    pub(super) fn is_idle(&self) -> bool {
        self.idle_share() >= 0.5
    }

    /// Counts what this round of readings has found, now that its holders are known.
    pub(super) fn settle(&mut self) {
        let (mut growth, idle_share) = (std::mem::take(&mut self.unsettled), self.idle_share());
        if idle_share > 0.0 {
            let all_ns = growth.waiting.waits.sum_ns;
            growth.waiting = stats::scaled(growth.waiting, 1.0 - idle_share);
            growth.waiting.contentions = growth.waiting.waits.buckets.iter().sum();
            growth.idle_ns = all_ns.saturating_sub(growth.waiting.waits.sum_ns);
        }
        if self.is_idle() {
            self.present = Present::default();
        }
        self.add(&growth);
        self.count_waits_under_way();
    }

    fn add(&mut self, growth: &Stats) {
        self.stats.add(growth);
        self.periods[0].stats.add(growth);
    }

    pub(super) fn held_ns(&self) -> u64 {
        self.estimator
            .as_ref()
            .map_or(0, |estimator| estimator.held_ns())
    }

    /// Brings [`Stats::waiting_ns`] up to date, after a round of readings. It never falls.
    fn count_waits_under_way(&mut self) {
        let held_ns = self.held_ns() * u64::from(!self.is_idle());
        let parts = [held_ns, self.present.uncounted_ns, self.vanished.0];
        let all_ns = parts
            .into_iter()
            .fold(self.stats.waiting.waits.sum_ns, u64::saturating_add);
        let shown_ns = self.stats.waiting_ns;
        // A wait that ends between two reads is missing from one round alone.
        let missing_ns =
            shown_ns.saturating_sub(all_ns.max(self.stats.usage.map_or(0, |usage| usage.spin_ns)));
        if std::mem::replace(&mut self.vanished.1, missing_ns != 0) {
            self.vanished.0 += missing_ns;
        }
        let waiting_ns = all_ns.max(self.stats.lost_ns()) - shown_ns;
        self.add(&Stats {
            waiting_ns,
            ..Stats::default()
        });
    }

    /// Hides stalls that have stopped being counted, or that are zero for want of counting.
    pub(super) fn as_known(&self, mut stats: Stats) -> Stats {
        let is_unknown = |stalls: &mut Stalls| {
            self.present.unprobed || (self.missed_stalls && *stalls == Stalls::default())
        };
        stats.stalls.take_if(is_unknown);
        stats
    }
}
