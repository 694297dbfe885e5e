//! The slow path: times a wait, and tells the kernel about long ones.

use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

use lockd_common::buckets::bucket_of;

use crate::arena::add;
use crate::attempt::Attempt;
use crate::held::Held;
use crate::local::{self, Record};
use crate::sites;

/// A wait this long is reported to the kernel. The thread is idle, so the probe costs it nothing.
const LONG_WAIT_NS: u64 = 50_000;
/// A long wait is then reported this often, which is how finely wasted spin is measured.
const REPORT_EVERY_NS: u64 = 100_000;
/// A hand-off that takes this long may have met a successor that was off its CPU.
const SLOW_HANDOFF_NS: u64 = 3_000;
/// The clock is read once in this many pause instructions, so that it does not slow the polling.
const PAUSES_PER_CLOCK: u32 = 128;

/// The part of a fair lock that says that it was handed to a waiter, and when.
///
/// Between the hand-off and the successor's next turn on a CPU, no thread has the lock marked as
/// held, and yet everyone waits. This word is how lockd sees that.
#[derive(Debug, Default)]
pub struct Handoff(AtomicU64);

impl Handoff {
    /// No hand-off is under way.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Call it before the store that grants the lock to a waiter, whose [`Wait::acquired`] clears
    /// it. Relaxed: that store publishes it.
    #[inline]
    pub fn begin(&self) {
        self.0.store(local::now(), Relaxed);
    }

    /// Call it if the lock was not handed over after all, or if its successor takes it without a
    /// [`Wait`].
    #[inline]
    pub fn cancel(&self) {
        self.0.store(0, Relaxed);
    }
}

/// A thread is waiting for a lock. Dropping this counts as giving up.
#[must_use]
#[derive(Debug)]
pub struct Wait<'a> {
    attempt: Attempt,
    /// `None` if the kernel cannot see this wait, as when the record already holds an outer wait.
    record: Option<&'static Record>,
    handoff: Option<&'a Handoff>,
    started: u64,
    /// The time up to which this wait has been added to `waiting_ns`.
    counted_until: u64,
    next_report: u64,
    pauses: u32,
}

impl Attempt {
    /// The first try failed, and the thread begins to wait. A lock that is handed to a chosen
    /// successor passes its [`Handoff`].
    #[inline(always)]
    pub fn wait(self, handoff: Option<&Handoff>) -> Wait<'_> {
        Wait::begin(self, handoff)
    }
}

impl<'a> Wait<'a> {
    fn begin(attempt: Attempt, handoff: Option<&'a Handoff>) -> Self {
        sites::report_if_due();
        let is_idle = |record: &&Record| {
            record.live.wait.mark.load(Relaxed) == 0 || record.live.wait.ended.load(Relaxed) != 0
        };
        let record = local::with(|local| local.record.get())
            .filter(is_idle)
            .filter(|_| attempt.is_recorded());
        let shown = record.map(|record| &record.live.wait);
        if let Some(wait) = shown {
            wait.mark.store(0, Relaxed);
            // The fences in this file pair with the kernel, which reads the record on this CPU.
            compiler_fence(SeqCst);
            wait.ended.store(0, Relaxed);
            wait.handed_at.store(0, Relaxed);
            wait.handoff.store(
                handoff.map_or(0, |handoff| {
                    ptr::from_ref(handoff).expose_provenance() as u64
                }),
                Relaxed,
            );
        }
        let started = local::now();
        if let Some(wait) = shown {
            wait.started.store(started, Relaxed);
            compiler_fence(SeqCst);
            wait.mark.store(attempt.mark, Relaxed);
        }
        Self {
            attempt,
            record,
            handoff,
            started,
            counted_until: started,
            next_report: started + LONG_WAIT_NS,
            pauses: 0,
        }
    }

    /// Call it in every round of spinning, with about the number of pause instructions that the
    /// round took. A sleep needs no call: the kernel sees it.
    #[inline]
    pub fn spun(&mut self, pauses: u32) {
        self.pauses = self.pauses.saturating_add(pauses);
        if self.pauses >= PAUSES_PER_CLOCK {
            self.check_clock();
        }
    }

    #[inline(never)]
    fn check_clock(&mut self) {
        self.pauses = 0;
        let now = local::now();
        if now >= self.next_report {
            self.next_report = now + REPORT_EVERY_NS;
            self.count_until(now);
            if let Some(record) = self.record {
                sites::waiting(record);
            }
        }
    }

    /// The thread has the lock.
    #[inline]
    pub fn acquired(self) -> Held {
        self.attempt.mark_held();
        let mut this = ManuallyDrop::new(self);
        let handed_at = this.handoff.map_or(0, |handoff| {
            let handed_at = handoff.0.load(Relaxed);
            handoff.cancel();
            handed_at
        });
        let report_due = this.end(handed_at);
        let held = this.attempt.count();
        add(&this.attempt.counters.contentions, 1);
        if report_due {
            Held::flagged(this.attempt.slot)
        } else {
            held
        }
    }

    /// The thread timed out or was cancelled.
    pub fn give_up(self) {}

    /// The wait ended in an error, which is neither an acquisition nor a timeout.
    pub fn fail(self) {
        ManuallyDrop::new(self).end(0);
        sites::report_if_due();
    }

    /// Returns whether the kernel must be told.
    fn end(&mut self, handed_at: u64) -> bool {
        let now = local::now().max(self.counted_until);
        if let Some(record) = self.record {
            record.live.wait.handed_at.store(handed_at, Relaxed);
            compiler_fence(SeqCst);
            record.live.wait.ended.store(now, Relaxed);
        }
        let length = now.saturating_sub(self.started);
        self.count_until(now);
        add(&self.attempt.counters.wait_ns, length);
        add(&self.attempt.counters.waits[bucket_of(length)], 1);
        let slow_handoff = handed_at != 0 && now.saturating_sub(handed_at) >= SLOW_HANDOFF_NS;
        let report_due = self.record.is_some() && (length >= LONG_WAIT_NS || slow_handoff);
        if report_due {
            local::with(|local| local.report_due.set(true));
        }
        report_due
    }

    fn count_until(&mut self, now: u64) {
        add(
            &self.attempt.counters.waiting_ns,
            now.saturating_sub(self.counted_until),
        );
        self.counted_until = now;
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        self.end(0);
        add(&self.attempt.counters.timeouts, 1);
        sites::report_if_due();
    }
}
