//! All that lockd knows at one moment. Every output is made from it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use lockd_common::scheduling::Cause;

use super::census::Division;
use super::clock::seconds;
use super::identity::Labels;
use super::stack::{Frame, Stack};
use super::stats::Stats;

#[derive(Debug, Default)]
pub struct Snapshot {
    /// Worst first.
    pub locks: Vec<Lock>,
    /// Worst first.
    pub findings: Vec<Finding>,
    /// With none of these and no findings, there is nothing to fix.
    pub blind_spots: Vec<BlindSpot>,
    /// The heaviest sleeps that are not known to be on locks.
    pub other_waits: Vec<OtherWait>,
    /// How the time of each service's tasks has lately been divided.
    pub divisions: Vec<(String, Division)>,
    /// The worst of the recent ones, worst first.
    pub stalls: Vec<Stall>,
    pub deadlocks: Vec<Deadlock>,
    /// How to get a better report, a sentence or two each.
    pub hints: Vec<String>,
    /// For how long lockd has been watching.
    pub uptime_ns: u64,
    pub health: Health,
}

impl Snapshot {
    /// Ranks `locks`, with the waits that may be idle last. Ties keep their order.
    pub fn new(mut locks: Vec<Lock>, health: Health) -> Self {
        locks.sort_by_cached_key(|lock| {
            let lost = lock.stats.lost_ns();
            let acquisitions = lock.stats.usage.map(|usage| usage.acquisitions);
            std::cmp::Reverse((lock.labels.kind.is_lock(), lost, acquisitions))
        });
        Self {
            locks,
            health,
            ..Self::default()
        }
    }
}

/// One series.
#[derive(Debug)]
pub struct Lock {
    pub labels: Labels,
    /// Since lockd started.
    pub stats: Stats,
    /// If some of that is the survey's estimate: the standard error of its waiting, in seconds.
    pub error: Option<f64>,
    /// How many wait now, if that can be seen.
    pub waiters: Option<u64>,
    /// The age of the oldest wait that has not ended, or zero.
    pub longest_wait_ns: u64,
    /// That wait may be older.
    pub longest_wait_is_lower_bound: bool,
    /// At least how old the oldest hold that has not ended is, or zero.
    pub longest_hold_ns: Option<u64>,
    /// Where holders were, by the waiting that they caused. Heaviest first. Empty if nothing waited,
    /// or if stacks were not asked for.
    pub holder_stacks: Vec<Stack>,
    /// Where threads waited, likewise.
    pub waiter_stacks: Vec<Stack>,
}

impl Lock {
    pub fn longest_wait_seconds(&self) -> f64 {
        seconds(self.longest_wait_ns)
    }
}

/// Something that may hide a lock.
#[derive(Clone, Debug)]
pub struct BlindSpot {
    /// `None` if it concerns all.
    pub service: Option<String>,
    /// What lockd could not see, and what to do about it: a sentence or two each.
    pub unseen: String,
    pub advice: String,
}

/// A runtime or a library whose locks no source understands.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unseen {
    /// What is not seen, to follow "lockd does not see".
    pub locks: Cow<'static, str>,
    pub advice: &'static str,
    /// It schedules the program's threads or code, and spins for reasons of its own.
    pub is_runtime: bool,
}

#[derive(Debug)]
pub struct OtherWait {
    pub labels: Labels,
    pub sleeps: u64,
    pub wait_ns: u64,
    pub resembles_lock: bool,
    /// Innermost first. Empty if no stack was taken.
    pub sleeper: Vec<Frame>,
    pub waker: Vec<Frame>,
    /// One that would make a lock of it.
    pub rule: Option<String>,
}

/// How lockd itself is doing.
#[derive(Debug, Default)]
pub struct Health {
    pub processes_watched: u64,
    pub attach_errors: u64,
    /// The last reload was refused, so older settings are in force.
    pub reload_failed: bool,
    /// Cycles of threads that wait for each other.
    pub deadlocks: u64,
    /// By reason.
    pub dropped: BTreeMap<&'static str, u64>,
    /// What the figures leave out, in plain words.
    pub gaps: Vec<String>,
    /// By the name of the kernel map.
    pub maps: BTreeMap<&'static str, Fill>,
    /// By the name of the source.
    pub sources: BTreeMap<&'static str, SourceState>,
    pub cost: Cost,
    /// The share of the host's CPU time that lockd may take, if that is bounded.
    pub cpu_budget: Option<f64>,
    /// lockd has lately taken more than that.
    pub is_over_budget: bool,
    /// The services whose waiting is surveyed, each with the share of the time that it has lately been traced.
    pub sampled: BTreeMap<String, f64>,
    /// The mean time between two surveys, if there are any.
    pub survey_period_ns: Option<u64>,
    /// What the budget is a share of.
    pub host_cpus: u64,
    /// How many blind spots each service has. Those that concern all are under the empty name.
    pub blind_spots: BTreeMap<String, u64>,
    /// Whether the API server is being heard, if it is needed.
    pub kubernetes_up: Option<bool>,
}

/// The CPU time that lockd has taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// In the scheduler's hooks.
    pub kernel_ns: u64,
    /// In uprobes.
    pub probes_ns: u64,
    pub daemon_ns: u64,
}

impl Cost {
    pub fn total_ns(&self) -> u64 {
        self.kernel_ns + self.probes_ns + self.daemon_ns
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Fill {
    pub entries: u64,
    pub capacity: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SourceState {
    On,
    /// The configuration file has turned it off.
    Off,
    /// It watches selected processes only, and there is no selector.
    Unused,
    /// The kernel lacks what it needs, or has refused one of its programs.
    Failed(String),
}

/// What is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    Deadlock,
    StuckLock,
    HolderPreempted,
    HolderThrottled,
    HolderBlocked,
    HolderAwaits,
    HandoffStalls,
    WriterStarved,
    LongHold,
    Contention,
    SpinLoop,
    PoolTooSmall,
    PoolHeldAcrossCall,
    PoolLeak,
    SlowWork,
}

/// Something to fix.
#[derive(Debug)]
pub struct Finding {
    pub problem: Problem,
    pub labels: Labels,
    /// The waiting, summed over threads, that is put down to it.
    pub seconds_lost: f64,
    /// It is a hang that may have lasted longer.
    pub is_lower_bound: bool,
    /// The service's CPU time over the same period, if that is known.
    pub service_cpu_ns: Option<u64>,
    /// One line, which names the lock.
    pub title: String,
    /// The measurements that show it, a sentence each.
    pub evidence: Vec<String>,
    /// What to change.
    pub cure: String,
}

/// A thread, named for people.
#[derive(Clone, Debug)]
pub struct Task {
    pub name: String,
    /// In its own PID namespace.
    pub tid: u32,
}

/// What keeps a thread from running, from outside its process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspension {
    Signal,
    Debugger,
    Freezer,
}

/// One time that a holder was off its CPU while others waited.
#[derive(Clone, Debug)]
pub struct Stall {
    pub labels: Labels,
    /// How long before the snapshot it began.
    pub age_ns: u64,
    pub absence: Absence,
    /// Where the holder was, innermost first.
    pub frames: Vec<Frame>,
}

#[derive(Clone, Debug)]
pub struct Absence {
    pub length_ns: u64,
    pub cause: Cause,
    /// Summed over the waiters.
    pub waiting_caused_ns: u64,
    pub holder: Task,
    /// What got its CPU. `None` if the CPU went idle.
    pub replaced_by: Option<Task>,
    /// When waiters spun. One that slept has none.
    pub spins: Vec<Spin>,
}

/// A stretch of a stall that one waiter spent on a CPU.
#[derive(Clone, Debug)]
pub struct Spin {
    pub waiter: Task,
    /// From the start of the stall.
    pub offset_ns: u64,
    pub length_ns: u64,
}

/// Threads that each wait for a lock that the next one holds.
#[derive(Clone, Debug)]
pub struct Deadlock {
    /// That of the first thread.
    pub pid: u32,
    /// Since the last of them began to wait.
    pub age_ns: u64,
    /// It may have lasted longer.
    pub is_lower_bound: bool,
    /// Never empty.
    pub threads: Vec<Deadlocked>,
}

#[derive(Clone, Debug)]
pub struct Deadlocked {
    pub pid: u32,
    pub thread: Task,
    pub holds: Labels,
    pub waits_for: Labels,
    /// Where it waits, innermost first, if a stack was taken.
    pub frames: Vec<Frame>,
}
