//! The one value that every output is made from. As JSON, it is `/api/v1/locks`.

mod diagnosis;
mod gaps;

use std::collections::BTreeMap;

pub use diagnosis::*;
use lockd_common::maps::Cause;
use serde::{Deserialize, Serialize};

use crate::figures::{self, Figures};
use crate::futex::UNCLASSIFIED;

/// The value of the JSON key `version`. Adding a key does not change it.
pub const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub version: u32,
    /// Worst first.
    pub locks: Vec<Lock>,
    /// Worst first. None means that there is nothing to fix.
    pub findings: Vec<Finding>,
    /// The worst of the recent ones, worst first.
    pub stalls: Vec<Stall>,
    pub deadlocks: Vec<Deadlock>,
    /// For how long lockd has been watching.
    pub uptime_seconds: f64,
    pub health: Health,
}

/// How lockd itself is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    pub processes_watched: u64,
    pub attach_errors: u64,
    /// The last reload was refused, so older settings are in force.
    #[serde(default)]
    pub reload_failed: bool,
    /// Cycles of threads that wait for each other.
    pub deadlocks: u64,
    /// By reason.
    pub dropped_events: BTreeMap<String, u64>,
    /// What the figures leave out, in plain words.
    #[serde(default)]
    pub gaps: Vec<String>,
    /// By the name of the kernel map.
    pub maps: BTreeMap<String, Fill>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    pub entries: u64,
    pub capacity: u64,
}

/// A figure split by its `cause` label.
pub type ByCause<T> = BTreeMap<String, T>;

/// What tells one series from another.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Labels {
    pub service: String,
    pub lock: String,
    pub kind: String,
}

impl Labels {
    /// What the two sides of a reader-writer lock have in common.
    pub fn family(&self) -> (&str, &str, &str) {
        let algorithm = self
            .kind
            .trim_end_matches("_read")
            .trim_end_matches("_write");
        (&self.service, &self.lock, algorithm)
    }
}

/// The locks that share a service, a name and a kind. `None` is what their view cannot see.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    pub service: String,
    pub lock: String,
    pub kind: String,
    pub acquisitions: Option<u64>,
    pub contentions: u64,
    pub timeouts: Option<u64>,
    pub wait_seconds: f64,
    pub hold_seconds_mean: Option<f64>,
    pub spin_seconds: Option<f64>,
    pub holder_preemptions: Option<u64>,
    pub holder_offcpu_seconds: Option<f64>,
    pub handoff_stalls: Option<u64>,
    pub wasted_spin_seconds: Option<f64>,
    pub holder_preemptions_by_cause: Option<ByCause<u64>>,
    pub holder_offcpu_seconds_by_cause: Option<ByCause<f64>>,
    pub wasted_spin_seconds_by_cause: Option<ByCause<f64>>,
    pub wait_histogram: Histogram,
    pub hold_histogram: Option<Histogram>,
    /// The age of the oldest wait that has not ended, or zero.
    pub longest_wait_seconds: f64,
    /// At least how old the oldest hold that has not ended is, or zero.
    pub longest_hold_seconds: Option<f64>,
    /// Where holders were, by the waiting that they caused. Heaviest first; they add up to
    /// [`Lock::seconds_lost`]. Empty if nothing waited, or if stacks were not asked for.
    pub holder_stacks: Vec<Stack>,
    /// Where threads waited, likewise.
    pub waiter_stacks: Vec<Stack>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    pub sum_seconds: f64,
    /// One count for each of `lockd_common::buckets`, not cumulative.
    pub buckets: Vec<u64>,
}

impl Histogram {
    pub fn count(&self) -> u64 {
        self.buckets
            .iter()
            .fold(0, |sum, &count| sum.saturating_add(count))
    }

    fn mean_seconds(&self) -> Option<f64> {
        Some(self.count())
            .filter(|&count| count > 0)
            .map(|count| self.sum_seconds / count as f64)
    }
}

impl From<figures::Histogram> for Histogram {
    fn from(histogram: figures::Histogram) -> Self {
        Self {
            sum_seconds: seconds(histogram.sum_ns),
            buckets: histogram.buckets.into(),
        }
    }
}

pub fn seconds(ns: u64) -> f64 {
    ns as f64 / 1e9
}

/// The `cause` labels, in the order of [`Cause`].
pub const CAUSES: [(&str, Cause); 3] = [
    ("preempted", Cause::Preempted),
    ("throttled", Cause::Throttled),
    ("blocked", Cause::Blocked),
];

impl Lock {
    pub fn new(
        labels: &Labels,
        Figures {
            waiting,
            usage,
            holders,
            stalls,
            ..
        }: &Figures,
    ) -> Self {
        let runnable = CAUSES.iter().filter(|(_, cause)| *cause != Cause::Blocked);
        let preemptions: Option<ByCause<u64>> = holders.map(|holders| {
            runnable
                .map(|&(name, cause)| (name.to_owned(), holders.switches[cause as usize]))
                .collect()
        });
        let offcpu = holders.map(|holders| {
            CAUSES
                .map(|(name, cause)| (name.to_owned(), seconds(holders.offcpu_ns[cause as usize])))
                .into()
        });
        let wasted = stalls.map(|stalls| {
            [
                ("holder", stalls.wasted_on_holder_ns),
                ("successor", stalls.wasted_on_successor_ns),
            ]
            .map(|(name, ns)| (name.to_owned(), seconds(ns)))
            .into()
        });
        let sum = |by_cause: &Option<ByCause<f64>>| {
            by_cause.as_ref().map(|by_cause| by_cause.values().sum())
        };
        let holds = usage.map(|usage| Histogram::from(usage.holds));
        Self {
            service: labels.service.clone(),
            lock: labels.lock.clone(),
            kind: labels.kind.clone(),
            acquisitions: usage.map(|usage| usage.acquisitions),
            contentions: waiting.contentions,
            timeouts: usage.map(|usage| usage.timeouts),
            wait_seconds: seconds(waiting.waits.sum_ns),
            hold_seconds_mean: holds.as_ref().and_then(Histogram::mean_seconds),
            spin_seconds: usage.map(|usage| seconds(usage.spin_ns)),
            holder_preemptions: preemptions.as_ref().map(|by_cause| by_cause.values().sum()),
            holder_offcpu_seconds: sum(&offcpu),
            handoff_stalls: stalls.map(|stalls| stalls.handoffs),
            wasted_spin_seconds: sum(&wasted),
            holder_preemptions_by_cause: preemptions,
            holder_offcpu_seconds_by_cause: offcpu,
            wasted_spin_seconds_by_cause: wasted,
            wait_histogram: waiting.waits.into(),
            hold_histogram: holds,
            ..Self::default()
        }
    }

    pub fn labels(&self) -> Labels {
        Labels {
            service: self.service.clone(),
            lock: self.lock.clone(),
            kind: self.kind.clone(),
        }
    }

    /// The time that threads lost to it. Spin can be the greater, since it includes waits that
    /// have not ended.
    pub fn seconds_lost(&self) -> f64 {
        self.wait_seconds.max(self.spin_seconds.unwrap_or(0.0))
    }
}

impl Snapshot {
    /// Ranks `locks`, with the waits that may be idle last. Ties keep their order.
    pub fn new(mut locks: Vec<Lock>, health: Health) -> Self {
        locks.sort_by(|a, b| {
            (a.kind == UNCLASSIFIED)
                .cmp(&(b.kind == UNCLASSIFIED))
                .then(
                    b.seconds_lost()
                        .max(b.longest_wait_seconds)
                        .total_cmp(&a.seconds_lost().max(a.longest_wait_seconds)),
                )
                .then(b.acquisitions.cmp(&a.acquisitions))
        });
        Self {
            version: VERSION,
            locks,
            health,
            ..Self::default()
        }
    }
}
