//! A bit for each process id, set for the processes that are traced.
//!
//! It spares a bystander's context switch two hash look-ups, which would double what lockd costs it.

/// Enough for every id that Linux gives out.
pub const WORDS: u32 = (1 << 22) / u64::BITS;

/// The index of the word that has a process's bit, and the bit.
#[inline(always)]
pub const fn place_of(pid: u32) -> (u32, u64) {
    (pid / u64::BITS % WORDS, 1 << (pid % u64::BITS))
}
