//! Sleeps on futexes, in programs that know nothing of lockd.

mod call;
mod counts;
mod key;

pub use call::{Call, is_release};
pub use counts::{FutexCounts, Hold};
pub use key::{Futex, Shape, owner_in};

use crate::losses::Loss;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(2);
/// How many of a futex's first sleeps have their stack taken, to tell what it is and to name it.
pub const NAMING_SAMPLES: u64 = 4;
/// Of how many futexes that threads have slept on lately the owner is followed, in one process.
pub const CONTENDED: usize = 16;
/// How many of those one thread can be seen to hold.
pub const OWNED: usize = 3;

/// A sleep found the futex map full, or its process's share used.
pub const TOO_MANY_FUTEXES: Loss = Loss::of(ID, 0);
/// A futex with sleepers was pushed out of [`ProcessState::contended`].
pub const OWNER_NOT_FOLLOWED: Loss = Loss::of(ID, 1);

/// A [request](crate::control). Given a thread id and a [`Futex`]: the thread has slept on it since
/// the image was first watched. Returns zero if the kernel knows the thread already.
pub const ASSUME_SLEEPING: u64 = 1;

/// What this source knows of a process that has slept on a futex.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ProcessState {
    /// How many entries it has ever made in the futex map.
    pub futexes: u64,
    /// The futexes whose owners are followed.
    pub contended: [Contended; CONTENDED],
}

/// A futex that a thread has slept on lately.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Contended {
    /// A [`Futex`], or zero.
    pub futex: u64,
    /// When. Zero if this entry has never been used.
    pub at: u64,
}

/// What this source knows of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// Nonzero while it is among the [`Hold::asleep`] of the futex that it waits for.
    pub asleep: u64,
    /// The contended futexes that it holds, then zeros.
    pub owned: [Owned; OWNED],
}

/// A futex whose holder is off its CPU.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Owned {
    /// Which.
    pub futex: u64,
    /// Since when others have waited for it, or zero.
    pub since: u64,
    /// The total of its [`Waiters`](crate::scheduling::Waiters) then. Once the holder is back, what that has grown by.
    pub waited_ns: u64,
}

crate::plain_data!(ProcessState);
