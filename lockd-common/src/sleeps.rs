//! What is counted of a lock whose waiters sleep, whichever source knows it.

use crate::buckets::BUCKETS;
use crate::scheduling::{HoldCounts, HolderCounts};
use crate::source::SourceId;
use crate::waiters::Waiters;

/// How many of a lock's first sleeps have their stack taken, to tell what it is and to name it.
pub const NAMING_SAMPLES: u64 = 4;

/// What the threads of one image have done at one lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SleepCounts {
    /// Sleeps that have begun.
    pub begun: u64,
    /// Sleeps that have ended.
    pub ended: u64,
    /// Their length, until the thread had a CPU again.
    pub wait_ns: u64,
    /// The part of that after the wake-up, for tasks. The survey sees a thread then, but no task.
    pub woken_ns: u64,
    /// The sleeps, by length.
    pub waits: [u64; BUCKETS],
    /// What happened, while they slept, to the threads that woke them.
    pub releasers: HolderCounts,
    /// How many of those threads were watched.
    pub releasers_seen: u64,
    /// The waiting that has been put down to those.
    pub explained_ns: u64,
    /// The holds that ended by waking one of them.
    pub holds: HoldCounts,
    /// Nonzero if this stands for many locks, each of which is granted in turn. A release then ends
    /// the hold that its own sleeper has waited for, and no other.
    pub is_many: u64,
    /// The longest that a thread had slept, with no release, when its process ended.
    pub abandoned_ns: u64,
    /// Who sleeps now. A shared lock has a second queue, for all processes, and its hold is there.
    pub queue: Queue,
    /// Which lock it is to other processes.
    pub shared: SharedLock,
    /// The name of its file, up to a zero byte.
    pub file_name: [u64; 8],
}

/// A lock that several processes can wait for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct SharedLock {
    /// The file system that it is in.
    pub device: u64,
    /// The file. Zero for a lock that is not shared.
    pub inode: u64,
    /// Where it is in the file.
    pub offset: u64,
}

/// Who has woken the sleepers of something that may be no lock.
///
/// A *peer* is a thread that has itself slept on it. The waiters for a lock are woken by peers, and
/// threads that wait for work by a producer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Wakes {
    /// The sleepers that another thread has woken.
    pub all: u64,
    /// Those that a peer has.
    pub by_peers: u64,
    /// Those of them that it woke as no unlock does: all at once, or with a semaphore above 1.
    pub surplus: u64,
}

impl Wakes {
    /// Whether peers hand it on, one at a time. A slow holder may never have slept itself, and the
    /// queue behind it still drains through peers.
    #[inline(always)]
    pub const fn is_handed_on(&self) -> bool {
        (self.by_peers >= 3)
            & (self.by_peers.wrapping_mul(5) >= self.all.wrapping_mul(2))
            & (self.surplus.wrapping_mul(10) <= self.by_peers)
    }
}

/// The sleepers of one lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Queue {
    /// Those that are off their CPUs, woken or not.
    pub waiters: Waiters,
    /// The hold that they wait for.
    pub hold: Hold,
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
    /// When a timeout woke the last of the sleepers, or zero.
    pub unattended_at: u64,
    /// When the lock was last released, or zero.
    pub released_at: u64,
}

const SOURCE_SHIFT: u32 = 56;

/// The key of a source's lock in the map that sources share. The top byte of `lock` is dropped.
#[inline(always)]
pub const fn key(source: SourceId, lock: u64) -> u64 {
    (source.0 as u64) << SOURCE_SHIFT | lock & ((1 << SOURCE_SHIFT) - 1)
}

/// What a [`key`] was made from.
pub const fn lock_in(key: u64) -> u64 {
    key & ((1 << SOURCE_SHIFT) - 1)
}

/// The source that made a [`key`].
#[inline(always)]
pub const fn source_of(key: u64) -> SourceId {
    SourceId((key >> SOURCE_SHIFT) as u32)
}

crate::plain_data!(SleepCounts, SharedLock, Wakes, Queue);
