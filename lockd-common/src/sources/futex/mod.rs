//! Sleeps on futexes, in programs that know nothing of lockd.

mod call;
mod counts;
mod key;
mod parked;

pub use call::{Call, WAIT_CALL, WAITV_CALL, WAKE_CALL, is_release, is_wait};
pub use counts::FutexCounts;
pub use key::{Futex, Shape, owner_in};

use crate::losses::Loss;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(2);
/// At so many of a futex's first sleeps, its owner word is read.
pub const OWNERS_SOUGHT: u64 = 32;

/// A sleep found the futex map full, or its process's share used.
pub const TOO_MANY_FUTEXES: Loss = Loss::of(ID, 0);

/// A [request](crate::control). Given a [`Futex`]: it is a lock, whatever its shape.
pub const MARK_LOCK: u64 = 1;

/// What this source knows of a process that has slept on a futex.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ProcessState {
    /// How many entries it has ever made in the futex map.
    pub futexes: u64,
}

/// What this source knows of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// The addresses that it last slept on, each rounded down to 8 bytes, which joins the two futexes
    /// of glibc's condition variable.
    pub slept_on: [u64; 4],
    /// Since when it has done next to nothing but yield, or zero.
    pub yielding_since: u64,
}

crate::plain_data!(ProcessState);
