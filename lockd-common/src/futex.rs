//! The futex view's map: sleeps by address, and what they say about the lock behind it.

use crate::buckets::BUCKETS;
use crate::maps::{HolderCounts, Waiters};

/// How many of a futex's first sleeps have their stack taken, to tell what it is and to name it.
pub const NAMING_SAMPLES: u64 = 4;

/// What the value that a thread sleeps on suggests. A condition variable can have any by chance.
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
}

/// A futex's address and [`Shape`]. It is negative, which no [`LockId`](crate::maps::LockId) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Futex(pub u64);

impl Futex {
    const FLAG: u64 = 1 << 63;

    /// A futex is aligned to four bytes, which leaves room for the shape.
    pub const fn new(address: u64, shape: Shape) -> Self {
        Self(Self::FLAG | address & !3 | shape as u64)
    }

    /// The futex that a call with these arguments sleeps on. `None` for a call that is no wait, and
    /// for `pthread_join`, which waits on a thread id without the flag for a private futex.
    #[inline(always)]
    pub const fn slept_on(address: u64, operation: u32, value: u32, timed: bool) -> Option<Self> {
        const WAIT: u32 = 0;
        const LOCK_PI: u32 = 6;
        const WAIT_BITSET: u32 = 9;
        const LOCK_PI2: u32 = 13;
        const PRIVATE: u32 = 128;
        let shape = match (operation & (PRIVATE - 1), value) {
            (LOCK_PI | LOCK_PI2, _) => Shape::Owned,
            (WAIT | WAIT_BITSET, 2) => Shape::Two,
            (WAIT_BITSET, 3) => Shape::Three,
            // The flag for waiters, and a thread id.
            (WAIT | WAIT_BITSET, 0x8000_0001..0x8040_0000) => Shape::Owned,
            (WAIT_BITSET, 4..0x40_0000) if operation & PRIVATE == 0 && !timed => return None,
            (WAIT | WAIT_BITSET, _) => Shape::Other,
            _ => return None,
        };
        Some(Self::new(address, shape))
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
        self.0 & !Self::FLAG & !3
    }

    /// Its shape.
    pub const fn shape(self) -> Shape {
        match self.0 & 3 {
            1 => Shape::Two,
            2 => Shape::Three,
            3 => Shape::Owned,
            _ => Shape::Other,
        }
    }

    /// The start of the `pthread_rwlock_t`, if it is one: its two futexes are at 8 and 12.
    pub const fn rwlock(self) -> u64 {
        (self.address() & !7).wrapping_sub(8)
    }

    /// The address of the word that [`owner_in`] finds the holder in, if it is the lock that its
    /// shape suggests.
    pub const fn owner_word(self) -> Option<u64> {
        match self.shape() {
            Shape::Other => None,
            Shape::Two => Some(self.address() + 8),
            Shape::Three => Some(self.rwlock().wrapping_add(24)),
            Shape::Owned => Some(self.address()),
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
    /// What happened to the holder while others slept.
    pub holders: HolderCounts,
    /// Who sleeps now.
    pub waiters: Waiters,
    /// Sleeps without a timeout that began after another had ended. A condition variable's value
    /// moves on with each wake-up; a mutex's comes back.
    pub repeats: u64,
    /// Sleeps at which the owner word named a thread of the process.
    pub owners_seen: u64,
}

crate::plain_data!(FutexCounts);
