//! Which of a thread's brief waits are timed.
//!
//! A wait is *brief* if it ends within [`PAUSES`] pause instructions. Reading the clock at its two ends
//! can cost as much as the wait. So a thread that has one after another times one in some, at random,
//! and each of the others counts as being as long as the last that was timed. Every wait is still
//! counted, a wait that goes on is timed from then, and the kernel adds what an untimed one spends off
//! its CPU.

use std::cell::Cell;

use lockd_common::buckets::bucket_of;

pub const PAUSES: u32 = 32;
/// While lockd watches, waits that come further apart than this are all timed.
const FREQUENT_NS: u64 = 2_000;
/// A brief wait that took longer was interrupted, and stands for no other.
const INTERRUPTED_NS: u64 = 10_000;
/// A wait this long suggests that threads lose their CPUs. Every wait is then timed for a while, so
/// that those which do are in the right bucket.
const DISTURBED_NS: u64 = 1_000_000;
const WARY_NS: u64 = 100_000_000;
/// The lock name that has had no timed wait for this long gives way to another.
const STALE_NS: u64 = 100_000;
/// About how many waits go untimed in a row, with lockd and without.
const UNTIMED: u64 = 16;
const UNTIMED_IF_UNWATCHED: u64 = 128;

/// One thread's. It serves one lock name at a time, which it knows by the address of its counters.
pub struct Brief {
    name: Cell<usize>,
    /// How many more waits go untimed, and how many have.
    credit: Cell<u64>,
    spent: Cell<u64>,
    timed_at: Cell<u64>,
    wary_until: Cell<u64>,
    length: Cell<u64>,
    bucket: Cell<usize>,
    /// How long the last timed wait took to outlast the pauses.
    lead: Cell<u64>,
}

impl Brief {
    pub const fn new() -> Self {
        // SAFETY: it is made of integers.
        unsafe { std::mem::zeroed() }
    }

    /// Whether the wait that begins now goes untimed.
    #[inline(always)]
    pub fn skips(&self, name: usize) -> bool {
        let skips = self.credit.get() != 0 && self.name.get() == name;
        if skips {
            self.credit.set(self.credit.get().saturating_sub(1));
            self.spent.set(self.spent.get().wrapping_add(1));
        }
        skips
    }

    /// What an untimed wait counts as: its length, and the bucket of that.
    #[inline(always)]
    pub fn stand_in(&self) -> (u64, usize) {
        (self.length.get(), self.bucket.get())
    }

    /// How long an untimed wait is taken to have lasted, as it outlasts the pauses.
    pub fn lead(&self) -> u64 {
        self.lead.get()
    }

    /// A timed wait has outlasted the pauses after this long.
    pub fn note_lead(&self, lead: u64) {
        if lead < INTERRUPTED_NS {
            self.lead.set(lead);
        }
    }

    /// Any wait has ended at `now`, after this long.
    #[inline]
    pub fn note_length(&self, now: u64, length: u64) {
        if length >= DISTURBED_NS {
            self.credit.set(0);
            self.wary_until.set(now + WARY_NS);
        }
    }

    /// A timed wait has ended at `now`, and was brief.
    #[inline]
    pub fn note_brief(
        &self,
        name: usize,
        (now, length): (u64, u64),
        is_watched: bool,
        random: impl FnOnce() -> u64,
    ) {
        let elapsed = now.saturating_sub(self.timed_at.get());
        let is_same = self.name.get() == name;
        if length >= INTERRUPTED_NS || (!is_same && self.credit.get() != 0 && elapsed < STALE_NS) {
            return;
        }
        let is_frequent = is_same && elapsed / FREQUENT_NS <= self.spent.get();
        let mean = if !is_watched {
            UNTIMED_IF_UNWATCHED
        } else if is_frequent && now >= self.wary_until.get() {
            UNTIMED
        } else {
            0
        };
        self.name.set(name);
        self.timed_at.set(now);
        self.spent.set(0);
        self.length.set(length);
        self.bucket.set(bucket_of(length));
        // At random, so that it cannot keep step with the program.
        self.credit.set(match mean {
            0 => 0,
            _ => mean / 2 + (random() >> 32) % mean,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAITS: u64 = 100_000;

    /// Of brief waits that end `period` apart from `start` on: how many are timed, and the sum of all.
    fn follow(
        brief: &Brief,
        (start, period): (u64, u64),
        is_watched: bool,
        length: impl Fn(u64) -> u64,
    ) -> (u64, u64) {
        let (mut timed, mut sum, mut random) = (0, 0, fastrand::Rng::with_seed(1));
        for nth in 0..WAITS {
            if brief.skips(1) {
                sum += brief.stand_in().0;
            } else {
                (timed, sum) = (timed + 1, sum + length(nth));
                let wait = (start + nth * period, length(nth));
                brief.note_brief(1, wait, is_watched, || random.u64(..));
            }
        }
        (timed, sum)
    }

    #[test]
    fn frequent_waits_are_timed_by_sample_and_a_rhythm_does_not_fool_it() {
        let rhythm = |nth| if nth % 4 == 0 { 500 } else { 100 };
        let (timed, sum) = follow(&Brief::new(), (0, 600), true, rhythm);
        assert!((WAITS / 20..WAITS / 14).contains(&timed), "{timed}");
        assert!(sum.abs_diff(200 * WAITS) < 6 * WAITS, "{sum}");
    }

    #[test]
    fn rare_waits_are_all_timed_but_only_while_lockd_watches() {
        let timed = |is_watched| follow(&Brief::new(), (0, 5_000), is_watched, |_| 100).0;
        assert_eq!(timed(true), WAITS);
        assert!(timed(false) < WAITS / 100);
    }

    #[test]
    fn after_a_long_wait_all_are_timed_for_a_while() {
        let brief = Brief::new();
        follow(&brief, (0, 100), true, |_| 50);
        brief.note_length(10_000_000, DISTURBED_NS);
        assert_eq!(follow(&brief, (10_000_000, 100), true, |_| 50).0, WAITS);
        assert!(follow(&brief, (10_000_000 + WARY_NS, 100), true, |_| 50).0 < WAITS / 10);
    }

    #[test]
    fn an_interrupted_wait_and_another_locks_stand_for_none() {
        let brief = Brief::new();
        brief.note_brief(1, (1_000, 70), false, || 0);
        brief.note_brief(1, (1_100, INTERRUPTED_NS), false, || 0);
        brief.note_brief(2, (1_200, 900), false, || 0);
        assert!(brief.skips(1) && !brief.skips(2));
        assert_eq!(brief.stand_in(), (70, 0));
    }
}
