//! The loops that every contender provides, with its lock and unlock inlined into them.
//!
//! `rust.rs` and `loops.h` implement them statement for statement. The work and the clock are
//! function pointers, so both languages run the very same instructions for those.

use std::arch::asm;
use std::sync::atomic::AtomicU32;

/// How many copies of the uncontended loop there are, 16 bytes apart within a cache line.
///
/// Where a loop of a few nanoseconds falls in the instruction cache can change its time by more
/// than the differences under test. Compilers align loops to 16 bytes, so these are all the cases.
pub const PLACEMENTS: usize = 4;

/// The phase in which each wait is timed. It comes first and so doubles as the warm-up.
pub const TIMED: u32 = 0;
/// The phase in which no clock is read, because a reading costs more than most of the locks.
pub const COUNTED: u32 = 1;

/// A lock around a counter.
pub trait Contender: Sync {
    /// Locks, adds one to the counter and unlocks, `count` times.
    fn pairs(&self, placement: usize, count: u64);

    /// Locks, adds one, works, unlocks and works again, for as long as phase [`TIMED`] lasts.
    fn timed(&self, load: &Load) -> Stats;

    /// The same without a clock, for as long as phase [`COUNTED`] lasts.
    fn counted(&self, load: &Load) -> Stats;

    /// The counter, read without an acquisition.
    fn counter(&mut self) -> u64;
}

/// `struct load` in `loops.h`.
#[repr(C)]
pub struct Load<'a> {
    pub phase: &'a AtomicU32,
    pub work: extern "C" fn(u32),
    pub now: extern "C" fn() -> u64,
    pub hold_steps: u32,
    pub think_steps: u32,
}

/// `struct stats` in `loops.h`.
#[derive(Default)]
#[repr(C)]
pub struct Stats {
    pub acquisitions: u64,
    pub worst_wait_nanoseconds: u64,
}

/// A chain of multiplications that touches no memory.
pub extern "C" fn work(steps: u32) {
    let mut x = 3_u64;
    for _ in 0..steps {
        x = x.wrapping_mul(x);
        // SAFETY: no instruction. It only hides the value from the optimiser.
        unsafe { asm!("/* {0} */", inout(reg) x, options(nomem, nostack, preserves_flags)) };
    }
}

/// The monotonic clock in nanoseconds.
pub extern "C" fn now() -> u64 {
    nanoseconds(libc::CLOCK_MONOTONIC)
}

pub fn nanoseconds(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec::default();
    // SAFETY: the pointer is to a live local.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}
