//! Sleeps that a rule calls a wait for a lock, by a function on the sleeper's stack.
//!
//! The kernel programs cannot unwind. So the daemon unwinds the first sleep at each *site*, which is a
//! system call at one depth of the stack, and says where on such a stack a few return addresses are.
//! A hash of those tells the call chains of one site apart, and the daemon gives a verdict for each.

use crate::losses::Loss;
use crate::sleeps;
use crate::source::SourceId;

/// This source's number.
pub const ID: SourceId = SourceId(10);

/// A sleep at an unknown site sent no stack, since its process had sent too many.
pub const NOT_ASKED: Loss = Loss::of(ID, 0);

/// How many return addresses are hashed.
pub const PROBES: usize = 4;

/// A verdict: no rule applies. Any other is [`IDLE`], or a lock's number and some of the flags.
pub const NO_RULE: u64 = 0;
/// The sleep is no wait for a lock.
pub const IDLE: u64 = 1;
/// The lock is a file's, which its users [poll](crate::polled) for with `fcntl`.
pub const BY_FILE: u64 = 2;
/// See [`SleepCounts::is_many`](crate::sleeps::SleepCounts::is_many).
pub const MANY: u64 = 4;
/// The lock's number is above the flags, and below this bit.
pub const VERDICT_BITS: u32 = 24;

/// What this source knows of a process in which some rule's function is. A fork has a copy.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ProcessState {
    /// What its sites are filed under. It changes with the rules.
    pub family: u64,
    /// The verdict of its rule that goes [`BY_FILE`], or zero.
    pub file_verdict: u64,
    /// When it last began to count the stacks that it sends for verdicts, and that count.
    pub asked: [u64; 2],
    /// The [file](crate::polled) on which it last took a write lock with `fcntl`, or zero.
    pub last_file: u64,
}

/// The key of a site in the map that also has the verdicts. Its value has the offsets of the return
/// addresses from the stack pointer, in words, 16 bits each.
#[inline(always)]
pub const fn site(family: u64, instruction: u64, depth: u64) -> u64 {
    mix(mix(family, instruction), depth)
}

/// The key of a call chain at that site. `read` gives the word at an offset from the stack pointer.
#[inline(always)]
pub fn chain(site: u64, offsets: u64, read: impl Fn(u64) -> u64) -> u64 {
    (0..PROBES).fold(site, |hash, probe| {
        mix(hash, read(8 * (offsets >> (16 * probe) & 0xffff)))
    })
}

#[inline(always)]
const fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .rotate_left(29)
}

/// The key of a verdict's lock. `file` is the address of its inode, or zero.
#[inline(always)]
pub const fn key(verdict: u64, file: u64) -> u64 {
    sleeps::key(ID, verdict | (file >> 6) << VERDICT_BITS)
}

/// The verdict in a [`key`].
pub const fn verdict_in(key: u64) -> u64 {
    key & ((1 << VERDICT_BITS) - 1)
}

crate::plain_data!(ProcessState);
