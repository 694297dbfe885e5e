//! The futex view's map: sleeps by address, and what they say about the lock behind it.

mod call;

pub use call::{Call, is_release};

use crate::buckets::BUCKETS;
use crate::maps::{HolderCounts, Waiters};

/// How many of a futex's first sleeps have their stack taken, to tell what it is and to name it.
pub const NAMING_SAMPLES: u64 = 4;
/// A hold is long from here on. It is the bound of a histogram bucket.
pub const LONG_HOLD_NS: u64 = 1_000_000;

/// What the value that a thread sleeps on, and the memory around it, suggest. A condition variable
/// can have any value by chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Nothing.
    Other,
    /// 2 is "locked, with waiters" to the mutexes of glibc, Rust and many more. glibc's owner is 8
    /// bytes on.
    Two,
    /// 3 is what glibc's readers and writers sleep on while a writer has the lock.
    Three,
    /// The word is the owner's thread id: a robust or priority-inheritance mutex.
    Owned,
    /// musl's default mutex, which names no owner. The futex is 4 bytes into it.
    MuslMutex,
    /// Any other mutex of musl's. The word, 4 bytes into it, is the owner's thread id.
    MuslOwned,
    /// musl's reader-writer lock. Both sides sleep on its first word.
    MuslRwlock,
    /// One of musl's own locks, such as `malloc`'s. The word counts the threads that want it.
    MuslInternal,
}

/// A futex's address and [`Shape`]. It is negative, which no [`LockId`](crate::maps::LockId) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Futex(pub u64);

impl Futex {
    const FLAG: u64 = 1 << 63;
    /// The shape is in the top byte, which is no part of an address.
    const SHAPE_SHIFT: u32 = 56;
    const ADDRESS: u64 = (1 << Self::SHAPE_SHIFT) - 1;

    /// The futex at `address`.
    pub const fn new(address: u64, shape: Shape) -> Self {
        Self(Self::FLAG | (shape as u64) << Self::SHAPE_SHIFT | address & Self::ADDRESS)
    }

    /// `Some` if `lock` is a futex, and not a class.
    pub const fn from_lock(lock: u64) -> Option<Self> {
        if lock & Self::FLAG == 0 {
            None
        } else {
            Some(Self(lock))
        }
    }

    /// Its address.
    pub const fn address(self) -> u64 {
        self.0 & Self::ADDRESS
    }

    /// Its shape.
    pub const fn shape(self) -> Shape {
        match self.0 >> Self::SHAPE_SHIFT & 7 {
            1 => Shape::Two,
            2 => Shape::Three,
            3 => Shape::Owned,
            4 => Shape::MuslMutex,
            5 => Shape::MuslOwned,
            6 => Shape::MuslRwlock,
            7 => Shape::MuslInternal,
            _ => Shape::Other,
        }
    }

    /// The start of glibc's `pthread_rwlock_t`, if it is one: its two futexes are at 8 and 12.
    pub const fn rwlock(self) -> u64 {
        (self.address() & !7).wrapping_sub(8)
    }

    /// The start of the lock that its shape suggests.
    pub const fn lock(self) -> u64 {
        match self.shape() {
            Shape::Three => self.rwlock(),
            Shape::MuslMutex | Shape::MuslOwned => self.address().wrapping_sub(4),
            _ => self.address(),
        }
    }

    /// The address of the word that [`owner_in`] finds the holder in, if it is the lock that its
    /// shape suggests.
    pub const fn owner_word(self) -> Option<u64> {
        match self.shape() {
            Shape::Two => Some(self.address() + 8),
            Shape::Three => Some(self.rwlock().wrapping_add(24)),
            Shape::Owned | Shape::MuslOwned => Some(self.address()),
            _ => None,
        }
    }
}

/// The thread id in an owner word, without the kernel's two flags.
pub const fn owner_in(word: u32) -> u32 {
    word & 0x3fff_ffff
}

/// What happened at one [`Futex`].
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
}

crate::plain_data!(FutexCounts, HoldCounts);
