//! What the scheduler does to holders and waiters, as every source counts it.

/// Why a thread is off its CPU. It indexes the arrays of [`HolderCounts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Cause {
    /// It could run, and the scheduler chose another.
    Preempted,
    /// It could run, and its cgroup's CPU quota was spent.
    Throttled,
    /// It slept, faulted or yielded.
    Blocked,
}

/// What the scheduler did to the holders of a lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct HolderCounts {
    /// Times that a holder lost its CPU, by [`Cause`].
    pub switches: [u64; 3],
    /// For how long.
    pub offcpu_ns: [u64; 3],
    /// How much others waited meanwhile, summed over them.
    pub waiting_caused_ns: [u64; 3],
    /// The waiting while the process's CPU quota was spent, whether the lock had a holder or not.
    pub waiting_on_quota_ns: u64,
}

/// A hold is long from here on. It is the bound of a histogram bucket.
pub const LONG_HOLD_NS: u64 = 1_000_000;

/// A hold is a *standstill* from here on: long enough for the survey to measure it by itself.
pub const STANDSTILL_NS: u64 = 250_000_000;
/// A thread that gets a CPU this long after it was woken has queued for one.
pub const LATE_WAKE_NS: u64 = 1_000_000;

/// Sums over contended holds. Each counts from its first sleeper, so its length is a lower bound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct HoldCounts {
    /// How many there were.
    pub count: u64,
    /// The time that their holders spent on a CPU.
    pub running_ns: u64,
    /// How many took [`LONG_HOLD_NS`] or more.
    pub long_count: u64,
    /// The length of those.
    pub long_ns: u64,
    /// The waiting during those, summed over the waiters.
    pub long_waiting_ns: u64,
    /// The part of it in which the holder was on a CPU.
    pub long_waiting_running_ns: u64,
    /// How many took [`STANDSTILL_NS`] or more.
    pub standstills: u64,
    /// How many sleepers that a release woke then waited [`LATE_WAKE_NS`] or more for a CPU.
    pub late_wakes: u64,
    /// That time, for them and for the sleepers that no other release would wake meanwhile.
    pub late_waiting_ns: u64,
}

crate::plain_data!(HolderCounts, HoldCounts);
