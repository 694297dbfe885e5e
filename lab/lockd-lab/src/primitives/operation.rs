//! The atomic operations, each in a loop of its own.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::crew::Phase;

/// Operations between two looks at the phase.
const BATCH: u64 = 16;

/// An operation under test.
#[derive(Clone, Copy)]
pub struct Primitive {
    pub name: &'static str,
    /// Whether an attempt can fail. One that succeeds then adds one to the word.
    pub fallible: bool,
    /// Repeats it on the word until the run is over.
    pub repeat: fn(&AtomicU64, &Phase) -> Counts,
}

/// What one thread did.
#[derive(Default)]
pub struct Counts {
    pub operations: u64,
    /// The sum of its changes to the word. Those of all threads add up to the word, if the
    /// operation is atomic.
    pub added: u64,
}

pub const PRIMITIVES: [Primitive; 4] = [
    Primitive {
        name: "swap",
        fallible: false,
        repeat: swap,
    },
    Primitive {
        name: "bit-test-and-set",
        fallible: false,
        repeat: bit_test_and_set,
    },
    Primitive {
        name: "fetch-and-add",
        fallible: false,
        repeat: fetch_and_add,
    },
    Primitive {
        name: "compare-and-swap",
        fallible: true,
        repeat: compare_and_swap,
    },
];

/// `step` returns what it added to the word.
#[inline(always)]
fn repeat(phase: &Phase, mut step: impl FnMut() -> u64) -> Counts {
    let mut counts = Counts::default();
    loop {
        for _ in 0..BATCH {
            counts.added = counts.added.wrapping_add(step());
        }
        counts.operations += BATCH;
        if phase.is_over() {
            return counts;
        }
    }
}

fn swap(word: &AtomicU64, phase: &Phase) -> Counts {
    let mut value = 0u64;
    repeat(phase, || {
        value += 1;
        value.wrapping_sub(word.swap(value, SeqCst))
    })
}

/// The bit stays set, as it is for a waiter. The line is taken for writing all the same.
fn bit_test_and_set(word: &AtomicU64, phase: &Phase) -> Counts {
    // The compiler makes `lock bts` of this on x86-64, since only that bit of the result is used.
    repeat(phase, || !word.fetch_or(1, SeqCst) & 1)
}

fn fetch_and_add(word: &AtomicU64, phase: &Phase) -> Counts {
    let mut fetched = 0;
    let counts = repeat(phase, || {
        fetched ^= word.fetch_add(1, SeqCst);
        1
    });
    // With its result unused, the operation would become a plain locked addition.
    std::hint::black_box(fetched);
    counts
}

/// One attempt to add one to the value last seen.
fn compare_and_swap(word: &AtomicU64, phase: &Phase) -> Counts {
    let mut seen = 0;
    repeat(phase, || {
        let outcome = word.compare_exchange(seen, seen + 1, SeqCst, Relaxed);
        seen = outcome.map_or_else(|found| found, |_| seen + 1);
        outcome.is_ok().into()
    })
}
