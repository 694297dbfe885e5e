//! The recorder's thread-local state. It has no destructor, so other thread-local destructors
//! can still take locks.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU64, compiler_fence};

use lockd_common::arena::{self as layout, HELD_SLOTS};

use crate::brief::Brief;
use crate::clock::Clock;
use crate::os;
use crate::pace::Pace;

pub type Record = layout::Record<AtomicU64>;
pub type Counters = layout::Counters<AtomicU64>;

pub struct Local {
    /// The thread's counters, indexed by class, or null for a class that it has not used. The table
    /// is empty until the thread has a record.
    pub counters: Cell<&'static [AtomicPtr<Counters>]>,
    pub record: Cell<Option<&'static Record>>,
    /// A bit for each held slot whose release must also end a timed hold or report a long wait.
    pub flagged: Cell<u16>,
    /// The last wait was long, and the kernel has not been told of its end.
    pub report_due: Cell<bool>,
    pub brief: Brief,
    /// The address of the hand-off word of the lock that the last untimed wait was for.
    pub untimed_handoff: Cell<u64>,
    pub random: Cell<u64>,
    pub clock: Clock,
    pub pace: Pace,
    /// For each held slot, the timing of that hold if it is sampled.
    pub samples: [Cell<Option<Sample>>; HELD_SLOTS],
    busy: Cell<bool>,
}

/// A hold that is being timed.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub counters: &'static Counters,
    /// How many holds this one stands for.
    pub weight: u64,
    pub started: u64,
}

thread_local! {
    static LOCAL: Local = const {
        Local {
            counters: Cell::new(&[]),
            record: Cell::new(None),
            flagged: Cell::new(0),
            report_due: Cell::new(false),
            brief: Brief::new(),
            untimed_handoff: Cell::new(0),
            random: Cell::new(0),
            clock: Clock::new(),
            pace: Pace::new(),
            samples: [const { Cell::new(None) }; HELD_SLOTS],
            busy: Cell::new(false),
        }
    };
}

#[inline(always)]
pub fn with<T>(use_it: impl FnOnce(&Local) -> T) -> T {
    let local = LOCAL.with(ptr::from_ref);
    // SAFETY: it lives as long as the thread. Calling from here and not from inside `LOCAL.with`
    // lets the compiler inline the access.
    use_it(unsafe { &*local })
}

/// Nanoseconds of `CLOCK_MONOTONIC`, to within tens of nanoseconds. A later reading can be that
/// much lower.
#[inline]
pub fn now() -> u64 {
    if cfg!(target_arch = "x86_64") {
        with(|local| local.clock.now())
    } else {
        os::now()
    }
}

/// Runs set-up work, unless this thread is in the middle of some: a signal handler or an
/// allocator that takes a lock can lead back here.
pub fn exclusively<T>(work: impl FnOnce(&Local) -> Option<T>) -> Option<T> {
    with(|local| {
        if local.busy.replace(true) {
            return None;
        }
        // Both fences pair with a signal handler on this thread.
        compiler_fence(SeqCst);
        let result = work(local);
        compiler_fence(SeqCst);
        local.busy.set(false);
        result
    })
}

impl Local {
    /// Knuth's 64-bit linear congruential generator. Use the high bits.
    #[inline]
    pub fn next_random(&self) -> u64 {
        let product = self.random.get().wrapping_mul(6_364_136_223_846_793_005);
        self.random
            .set(product.wrapping_add(1_442_695_040_888_963_407));
        self.random.get()
    }

    /// The index of `slot` among this thread's held slots, if it is one.
    pub fn index_of(&self, slot: &AtomicU64) -> Option<usize> {
        let first = self.record.get()?.live.held.as_ptr().addr();
        Some(ptr::from_ref(slot).addr().wrapping_sub(first) / size_of::<AtomicU64>())
            .filter(|&i| i < HELD_SLOTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn now_keeps_to_the_systems_clock_on_this_machine() {
        const SLACK_NS: u64 = 2000;
        for _ in 0..200_000 {
            let (before, reading, after) = (os::now(), now(), os::now());
            assert!((before - SLACK_NS..after + SLACK_NS).contains(&reading));
        }
    }
}
