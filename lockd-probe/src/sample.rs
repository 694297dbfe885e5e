//! Times a random sample of holds.
//!
//! Each acquisition is picked with chance `1 / weight` and then counts `weight` times. The weight
//! depends on the past alone, so sums and buckets are unbiased, and the gaps are geometric, so
//! they cannot alias with a period in the program. A quiet lock has every hold timed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lockd_common::buckets::bucket_of;

use crate::arena::add;
use crate::local::{self, Counters, Local, Sample};
use crate::os;

/// Bounds how long a lock that has turned quiet goes unsampled.
const MAX_WEIGHT: u64 = 4096;
/// A reading of the clock that seems to take longer than this may have been interrupted.
const MAX_READING_NS: u64 = 100;

/// Makes the first acquisition a sample.
pub fn restart(counters: &Counters) {
    counters.next_sample.store(1, Relaxed);
    counters.sample_weight.store(1, Relaxed);
}

#[inline]
pub fn begin(counters: &'static Counters, slot: &'static AtomicU64) {
    let sample = start(counters);
    local::with(|local| {
        if let Some(index) = local.index_of(slot) {
            local.samples[index].set(Some(sample));
        }
    });
}

/// Times the hold that begins now, and picks the next.
#[inline]
pub fn start(counters: &'static Counters) -> Sample {
    local::with(|local| {
        let weight = counters.sample_weight.load(Relaxed);
        let now = os::now();
        if weight < MAX_WEIGHT {
            local.pace.spend(now);
        }
        let (gap, wanted) = (
            now.wrapping_sub(counters.sampled_at.load(Relaxed)),
            local.pace.gap(),
        );
        let next_weight = if gap < wanted {
            weight.saturating_mul(2)
        } else {
            (weight.saturating_mul(wanted) / gap).saturating_add(1)
        }
        .clamp(1, MAX_WEIGHT);
        counters.sample_weight.store(next_weight, Relaxed);
        counters.next_sample.store(
            counters.acquisitions.load(Relaxed) + geometric(local, next_weight),
            Relaxed,
        );
        // Read the clock again, so that the hold excludes the work above. The readings at its two
        // ends add the cost of one reading, so measure that cost and leave it out too.
        let (before, after) = (os::now(), os::now());
        let started = after + after.saturating_sub(before).min(MAX_READING_NS);
        counters.sampled_at.store(after, Relaxed);
        Sample {
            counters,
            weight,
            started,
        }
    })
}

#[inline]
pub fn end(
    Sample {
        counters,
        weight,
        started,
    }: Sample,
) {
    let length = os::now().saturating_sub(started);
    add(&counters.hold_ns, length.saturating_mul(weight));
    add(&counters.holds[bucket_of(length)], weight);
}

/// How many trials it takes to succeed, at a chance of `1 / mean` each.
fn geometric(local: &Local, mean: u64) -> u64 {
    if mean == 1 {
        return 1;
    }
    let uniform = ((local.next_random() >> 11) + 1) as f64 / (1u64 << 53) as f64;
    (uniform.ln() / (-1.0 / mean as f64).ln_1p()) as u64 + 1
}
