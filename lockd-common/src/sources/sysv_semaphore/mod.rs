//! Sleeps in `semop` and `semtimedop`. Of several operations in one call, the first gets the wait.

use crate::sleeps;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(11);

/// The bits of a [`key`] that have the semaphore's number in its set.
const NUMBER_BITS: u32 = 16;

/// What this source knows of a thread.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ThreadState {
    /// The keys of the last two semaphores that it has slept on.
    pub slept_on: [u64; 2],
}

/// The key of one semaphore of a set.
#[inline(always)]
pub const fn key(set: u32, number: u16) -> u64 {
    sleeps::key(ID, (set as u64) << NUMBER_BITS | number as u64)
}

/// The id of the set in a [`key`].
#[inline(always)]
pub const fn set_in(key: u64) -> u32 {
    (key >> NUMBER_BITS) as u32
}
