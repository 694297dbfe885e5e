//! What is counted for each futex.

use super::key::Shape;
use crate::sleeps::{SleepCounts, Wakes};

/// What happened at one [`Futex`](super::Futex).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct FutexCounts {
    /// What every lock has.
    pub sleeps: SleepCounts,
    /// The first sleeps without a timeout that began after another had ended. A condition variable's value
    /// moves on with each wake-up; a mutex's comes back.
    pub repeats: u64,
    /// Sleeps at which the owner word was read.
    pub owners_sought: u64,
    /// Those at which it named a thread of the process.
    pub owners_seen: u64,
    /// Nonzero once the daemon knows it to be a lock.
    pub is_lock: u64,
    /// Nonzero once it is known whether processes share its memory.
    pub is_located: u64,
    /// The value that the last sleeper expected.
    pub value: u64,
    /// How often that has differed from the one before.
    pub value_changes: u64,
    /// For a futex whose shape is no lock's.
    pub wakes: Wakes,
    /// For how long those had slept that a peer woke.
    pub peer_wait_ns: u64,
}

impl FutexCounts {
    /// Whether the owner word named a thread of the process at half of the sleeps or more.
    pub const fn usually_names_owner(&self) -> bool {
        self.owners_seen > 0 && self.owners_seen >= self.owners_sought / 2
    }

    /// Whether its shape, its use or the daemon says so.
    #[inline(always)]
    pub const fn may_be_lock(&self, shape: Shape) -> bool {
        let is_used_as_one = self.wakes.is_handed_on()
            & (matches!(shape, Shape::Semaphore) | self.has_a_locked_value());
        shape.suggests_lock() | is_used_as_one | (self.is_lock != 0)
    }

    /// Whether its sleepers all expect one value, as "locked". Zero rather means "no work".
    #[inline(always)]
    pub const fn has_a_locked_value(&self) -> bool {
        (self.value != 0) & (self.value_changes <= 1)
    }
}

crate::plain_data!(FutexCounts);
