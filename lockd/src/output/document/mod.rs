//! A snapshot as users see it: in seconds, with labels for its types. As JSON it is `/api/v1/locks`,
//! so its fields are a released interface. The other outputs are made from it, which lets
//! `lockd report` draw them from a daemon's JSON.

mod convert;
mod diagnosis;

use std::collections::BTreeMap;

pub use diagnosis::*;
use serde::{Deserialize, Serialize};

use crate::model::Kind;

/// The value of the JSON key `version`. Adding a key does not change it.
pub const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Document {
    pub version: u32,
    /// Worst first.
    pub locks: Vec<Lock>,
    /// For other programs. The outputs ask [`Document::verdict`], since older daemons have none.
    #[serde(default)]
    pub verdict: Verdict,
    /// Worst first.
    pub findings: Vec<Finding>,
    #[serde(default)]
    pub blind_spots: Vec<BlindSpot>,
    /// The heaviest sleeps that are not known to be on locks.
    #[serde(default)]
    pub other_waits: Vec<OtherWait>,
    /// The busiest first.
    #[serde(default)]
    pub services: Vec<Service>,
    /// The worst of the recent ones, worst first.
    pub stalls: Vec<Stall>,
    pub deadlocks: Vec<Deadlock>,
    /// How to get a better report.
    #[serde(default)]
    pub hints: Vec<String>,
    /// For how long lockd has been watching.
    pub uptime_seconds: f64,
    /// The same in all reports of one lockd process, and in no others. Older daemons have none.
    #[serde(default)]
    pub run_id: Option<String>,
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
    /// By the name of the source.
    #[serde(default)]
    pub sources: BTreeMap<String, SourceState>,
    /// What lockd itself has taken, by its part: `kernel`, `probes` and `daemon`.
    #[serde(default)]
    pub cpu_seconds: BTreeMap<String, f64>,
    /// The share of the host's CPU time that it may take, if that is bounded.
    #[serde(default)]
    pub cpu_budget: Option<f64>,
    /// It has lately taken more than that.
    #[serde(default)]
    pub over_budget: bool,
    /// Under a budget: the mean time between two surveys.
    #[serde(default)]
    pub survey_period_seconds: Option<f64>,
    /// The services whose waiting is surveyed, each with the share of the time that it has lately been traced.
    #[serde(default)]
    pub sampled: BTreeMap<String, f64>,
    /// What the budget is a share of.
    #[serde(default)]
    pub host_cpus: Option<u64>,
    /// How many blind spots each service has, for the metric. A diagnosis lists them instead.
    #[serde(skip)]
    pub blind_spots: BTreeMap<String, u64>,
    /// Whether the Kubernetes API server is being heard, if it is needed.
    #[serde(default)]
    pub kubernetes_up: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    pub entries: u64,
    pub capacity: u64,
}

/// A figure split by its `cause` label.
pub type ByCause<T> = BTreeMap<String, T>;

/// The locks that share a service, a name and a kind. `None` is what their view cannot see.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lock {
    pub service: String,
    pub lock: String,
    pub kind: String,
    /// Some of its figures come from the survey, to keep to the CPU budget, or from the census.
    #[serde(default)]
    pub estimated: bool,
    pub acquisitions: Option<u64>,
    pub contentions: u64,
    pub timeouts: Option<u64>,
    /// Of the waits that have ended.
    pub wait_seconds: f64,
    /// The same with those under way. Older daemons have none.
    #[serde(default)]
    pub waiting_seconds: Option<f64>,
    /// If that is an estimate: by how much it may be off, at two standard errors.
    #[serde(default)]
    pub waiting_seconds_error: Option<f64>,
    /// How many threads or tasks wait now.
    #[serde(default)]
    pub waiters: Option<u64>,
    /// Of a pool: how many are lent while others wait.
    #[serde(default)]
    pub lent: Option<f64>,
    /// The ended waits of idle workers behind a holder that had no work, which the other figures leave out.
    #[serde(default)]
    pub idle_seconds: f64,
    pub hold_seconds_mean: Option<f64>,
    pub spin_seconds: Option<f64>,
    pub holder_preemptions: Option<u64>,
    pub holder_offcpu_seconds: Option<f64>,
    /// For how long tasks held it across an await while others waited. An estimate.
    #[serde(default)]
    pub holder_await_seconds: Option<f64>,
    pub handoff_stalls: Option<u64>,
    pub wasted_spin_seconds: Option<f64>,
    pub holder_preemptions_by_cause: Option<ByCause<u64>>,
    pub holder_offcpu_seconds_by_cause: Option<ByCause<f64>>,
    pub wasted_spin_seconds_by_cause: Option<ByCause<f64>>,
    pub wait_histogram: Histogram,
    pub hold_histogram: Option<Histogram>,
    /// The age of the oldest wait that has not ended, or zero.
    pub longest_wait_seconds: f64,
    /// That wait may be older: it began before lockd came, or its process has been suspended.
    #[serde(default)]
    pub longest_wait_is_lower_bound: bool,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SourceState {
    On,
    Off,
    Unused,
    /// Or one that a newer daemon knows.
    #[serde(other)]
    Failed,
}

impl Lock {
    /// Whether it may be no lock at all.
    pub fn is_unclassified(&self) -> bool {
        self.kind == Kind::UNCLASSIFIED.label
    }

    /// `None` if it may be idle threads that slept.
    pub fn known_seconds_lost(&self) -> Option<f64> {
        (!self.is_unclassified()).then(|| self.seconds_lost())
    }

    /// The time that threads have lost to it. An older daemon's report has only that of the waits which have
    /// ended, and the spin of all.
    pub fn seconds_lost(&self) -> f64 {
        let older = || self.wait_seconds.max(self.spin_seconds.unwrap_or(0.0));
        self.waiting_seconds.unwrap_or_else(older)
    }
}

impl Document {
    pub fn verdict(&self) -> Verdict {
        match (&self.findings[..], &self.blind_spots[..]) {
            ([], []) => Verdict::Clear,
            ([], _) => Verdict::Incomplete,
            _ => Verdict::Findings,
        }
    }

    /// How many threads waited for the lock at once, on average. `None` if they may have been idle.
    pub fn threads_waiting(&self, lock: &Lock) -> Option<f64> {
        let lost = lock.known_seconds_lost()?.max(lock.longest_wait_seconds);
        Some(lost / self.uptime_seconds.max(f64::EPSILON))
    }

    /// Whether it is stuck, or in a deadlock.
    pub fn is_stuck(&self, lock: &Lock) -> bool {
        self.findings.iter().any(|finding| {
            matches!(
                finding.problem,
                Problem::Deadlock | Problem::StuckLock | Problem::PoolLeak
            ) && (&finding.service, &finding.lock) == (&lock.service, &lock.lock)
        })
    }

    #[cfg(test)]
    pub fn new(locks: Vec<Lock>, health: Health) -> Self {
        Self {
            version: VERSION,
            locks,
            health,
            ..Self::default()
        }
    }
}
