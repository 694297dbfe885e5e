//! File locks that are polled: a waiter tries for one, naps if it is refused, and tries again.
//!
//! Here a *file* is the kernel's address of an inode, with [`FCNTL`] set for the locks of `fcntl`.

use crate::sleeps::{self, SharedLock};
use crate::source::SourceId;

/// The bit that tells a file's `fcntl` locks from its `flock`.
pub const FCNTL: u64 = 1;

/// What a thread has done with the locks of files.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Polled {
    /// The file that it has been refused since it last waited, or zero.
    pub refused: u64,
    /// When that was.
    pub refused_at: u64,
    /// How often it had slept by then.
    pub slept_before: u64,
    /// How often it has been granted a lock on any file.
    pub grants: u64,
    /// The file on which it last took a write lock, or zero once it has let go.
    pub held: u64,
    /// The first byte of that lock.
    pub start: u64,
    /// When it took that.
    pub taken_at: u64,
    /// A source's key for that lock, once others are known to poll for it, or zero.
    pub lock: u64,
    /// How many they were when it was last looked at.
    pub waiters: u64,
    /// Their waiting so far as it left its CPU. Once it is back, what that has grown by.
    pub waited_ns: u64,
    /// Their waiting so far as it took the lock.
    pub waited_before_ns: u64,
    /// For how long it has been off its CPU since then, while they waited.
    pub away_ns: u64,
}

/// What all processes agree on for a file's lock.
#[inline(always)]
pub const fn shared(file: u64) -> SharedLock {
    SharedLock {
        device: sleeps::key(SourceId(SourceId::MOST), 0),
        inode: file,
        offset: 0,
    }
}

/// Whether a lock is one of these.
pub const fn is_polled(lock: &SharedLock) -> bool {
    lock.device == shared(0).device
}

/// Whether a system call is a nap as between two tries. A thread that sleeps for longer has given up, or
/// stands by. `naps` are the numbers of `nanosleep` and `clock_nanosleep`, and `read` gives a `timespec`.
#[inline(always)]
pub fn is_short_nap(
    naps: [i32; 2],
    call: i32,
    arguments: [u64; 3],
    now: u64,
    read: impl Fn(u64) -> Option<[u64; 2]>,
) -> bool {
    const LONGEST_NS: u64 = 1_000_000_000;
    const TIMER_ABSTIME: u64 = 1;
    let (time, from) = match call {
        _ if call == naps[0] => (arguments[0], 0),
        _ if call == naps[1] => (arguments[2], now * (arguments[1] & TIMER_ABSTIME)),
        _ => return false,
    };
    read(time).is_some_and(|[seconds, nanoseconds]| {
        let time = seconds.min(u32::MAX.into()) * 1_000_000_000;
        time.wrapping_add(nanoseconds).saturating_sub(from) <= LONGEST_NS
    })
}
