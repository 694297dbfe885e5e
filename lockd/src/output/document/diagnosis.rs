//! The diagnosis in a document: findings, stacks, stalls and deadlocks.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Findings,
    /// There is no finding, and lockd could see.
    Clear,
    /// There is no finding, but there are blind spots.
    #[default]
    #[serde(other)]
    Incomplete,
}

/// Something that may hide a lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlindSpot {
    /// `None` if it concerns all.
    pub service: Option<String>,
    pub unseen: String,
    pub advice: String,
}

/// Sleeps that are not known to be on a lock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OtherWait {
    pub service: String,
    pub name: String,
    pub sleeps: u64,
    pub seconds: f64,
    /// It is used as a lock is, and not as threads wait for work.
    pub resembles_lock: bool,
    /// Innermost first. Empty if no stack was taken.
    pub sleeper: Vec<Frame>,
    pub waker: Vec<Frame>,
    /// A wait rule that would make a lock of it, as TOML.
    #[serde(default)]
    pub rule: Option<String>,
}

/// How the time of one service's threads has lately been divided. Goroutines count in place of Go's threads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub service: String,
    pub running_seconds: f64,
    /// They could run, and waited for a CPU.
    pub queued_seconds: f64,
    pub lock_seconds: f64,
    pub pool_seconds: f64,
    pub io_seconds: f64,
    pub rest_seconds: f64,
    pub unexplained_seconds: f64,
}

impl Service {
    /// Each with its name.
    pub fn parts(&self) -> [(&'static str, f64); 7] {
        [
            ("running", self.running_seconds),
            ("queued for a CPU", self.queued_seconds),
            ("locks", self.lock_seconds),
            ("pools", self.pool_seconds),
            ("I/O", self.io_seconds),
            ("unexplained", self.unexplained_seconds),
            ("rest", self.rest_seconds),
        ]
    }

    /// The time in which they ran, or were held up.
    pub fn busy_seconds(&self) -> f64 {
        self.running_seconds
            + self.queued_seconds
            + self.lock_seconds
            + self.pool_seconds
            + self.unexplained_seconds
    }
}

/// What is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
    /// One that a newer daemon knows.
    #[serde(other)]
    Other,
}

/// Something to fix.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub problem: Problem,
    pub service: String,
    pub lock: String,
    pub kind: String,
    /// The waiting, summed over threads, that is put down to it.
    pub seconds_lost: f64,
    /// It is a hang that may have lasted longer.
    #[serde(default)]
    pub is_lower_bound: bool,
    /// The service's CPU time over the same period, if that is known.
    #[serde(default)]
    pub service_cpu_seconds: Option<f64>,
    /// One line, which names the lock.
    pub title: String,
    /// The measurements that show it, a sentence each.
    pub evidence: Vec<String>,
    /// What to change.
    pub cure: String,
}

/// A function in a stack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Frame {
    /// Demangled. Without a symbol, the module and the file offset.
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The file name of the executable or library.
    pub module: String,
    /// It was inlined into the next frame.
    pub inlined: bool,
    /// It is the program's own: not a runtime's, a lock's or a stand-in for missing stacks.
    pub own: bool,
}

/// A stack, and the waiting that it stands for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stack {
    pub seconds: f64,
    /// Innermost first, and never empty.
    pub frames: Vec<Frame>,
}

impl Stack {
    /// The innermost frame that is the program's own.
    pub fn own_frame(&self) -> Option<&Frame> {
        self.frames.iter().find(|frame| frame.own)
    }

    /// The heaviest stack of the program's heaviest function, and that function's share of `stacks`.
    pub fn heaviest(stacks: &[Self]) -> Option<(&Self, f64)> {
        crate::model::heaviest(stacks, |stack| {
            let frame = stack.own_frame().or(stack.frames.first());
            (frame.map(|frame| frame.function.as_str()), stack.seconds)
        })
    }
}

/// A thread, named for people.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    pub name: String,
    /// In its own PID namespace.
    pub tid: u32,
}

/// One time that a holder was off its CPU while others waited.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stall {
    pub service: String,
    pub lock: String,
    pub kind: String,
    /// How long before the snapshot it began.
    pub seconds_ago: f64,
    pub seconds: f64,
    /// `preempted`, `throttled` or `blocked`.
    pub cause: String,
    /// Summed over the waiters.
    pub waiting_caused_seconds: f64,
    pub holder: Task,
    /// Where the holder was, innermost first.
    pub frames: Vec<Frame>,
    /// What got its CPU. `None` if the CPU went idle.
    pub replaced_by: Option<Task>,
    /// When waiters spun. One that slept has none.
    pub spins: Vec<Spin>,
}

/// A stretch of a stall that one waiter spent on a CPU.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spin {
    pub waiter: Task,
    /// From the start of the stall.
    pub offset_seconds: f64,
    pub seconds: f64,
}

/// Threads that each wait for a lock that the next one holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Deadlock {
    pub service: String,
    pub pid: u32,
    /// Since the last of them began to wait.
    pub seconds: f64,
    /// It may have lasted longer.
    #[serde(default)]
    pub is_lower_bound: bool,
    pub threads: Vec<Deadlocked>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Deadlocked {
    #[serde(default)]
    pub pid: u32,
    pub thread: Task,
    /// The names of the two locks.
    pub holds: String,
    pub waits_for: String,
    /// The kind of the second.
    pub kind: String,
    /// Where it waits, innermost first, if a stack was taken.
    pub frames: Vec<Frame>,
}
