//! What is counted for each futex.

use crate::buckets::BUCKETS;
use crate::scheduling::{HoldCounts, HolderCounts, Waiters};

/// What happened at one [`Futex`](super::Futex).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct FutexCounts {
    /// Sleeps that have begun.
    pub begun: u64,
    /// Sleeps that have ended.
    pub sleeps: u64,
    /// Their length, until the thread had a CPU again.
    pub wait_ns: u64,
    /// The same, by length.
    pub waits: [u64; BUCKETS],
    /// What happened, while others slept, to the thread that the owner word named.
    pub holders: HolderCounts,
    /// The same for the thread that woke them, which needs no owner word.
    pub releasers: HolderCounts,
    /// The holds that ended by waking a sleeper.
    pub holds: HoldCounts,
    /// The current one.
    pub hold: Hold,
    /// The longest that a thread had slept, with no release, when its process ended.
    pub abandoned_ns: u64,
    /// Who sleeps now.
    pub waiters: Waiters,
    /// Sleeps without a timeout that began after another had ended. A condition variable's value
    /// moves on with each wake-up; a mutex's comes back.
    pub repeats: u64,
    /// Sleeps at which the owner word named a thread of the process.
    pub owners_seen: u64,
}

impl FutexCounts {
    /// Whether the owner word named a thread of the process at half of the sleeps or more.
    pub const fn usually_names_owner(&self) -> bool {
        self.owners_seen > 0 && self.owners_seen >= self.begun / 2
    }
}

/// A contended hold. From the moment that a thread sleeps on a lock, the next release must wake it.
/// So until then the lock has one holder, and that is the thread that does the waking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Hold {
    /// The sleepers that have not been woken yet.
    pub asleep: u64,
    /// Since when the lock is known to be held, or zero.
    pub since: u64,
    /// The total of its [`Waiters`] then.
    pub waited_before_ns: u64,
    /// When the lock was last released, or zero.
    pub released_at: u64,
}

crate::plain_data!(FutexCounts);
