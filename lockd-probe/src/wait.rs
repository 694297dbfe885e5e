//! The slow path: times a wait, and tells the kernel about long ones.

use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use lockd_common::arena::UNTIMED;
use lockd_common::buckets::bucket_of;

use crate::arena::add;
use crate::attempt::Attempt;
use crate::handoff::Handoff;
use crate::held::Held;
use crate::local::{self, Record};
use crate::{brief, sites};

/// A wait this long is reported to the kernel. The thread is idle, so the probe costs it nothing.
const LONG_WAIT_NS: u64 = 50_000;
/// A long wait is then reported this often, which is how finely wasted spin is measured.
const REPORT_EVERY_NS: u64 = 100_000;
/// A hand-off that takes this long may have met a successor that was off its CPU.
const SLOW_HANDOFF_NS: u64 = 3_000;
/// The clock is read once in this many pause instructions, so that it does not slow the polling.
const PAUSES_PER_CLOCK: u32 = 128;

/// What a lock's waiters do, as far as that lets the recorder do less.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Idling {
    /// Anything. Every wait is timed, and every long one is reported to the kernel as it ends.
    Unknown,
    /// They spin, and call [`Wait::spun`] in every round. Brief waits may be timed by sample.
    Spins,
    /// They sleep, after some microseconds of spinning at most. The kernel has then seen all that
    /// matters of a long wait, and needs no report.
    Sleeps,
}

/// A thread is waiting for a lock. Dropping this counts as giving up.
#[must_use]
#[derive(Debug)]
pub struct Wait<'a> {
    attempt: Attempt,
    /// `None` if the kernel cannot see this wait, as when the record already holds an outer wait.
    record: Option<&'static Record>,
    handoff: Option<&'a Handoff>,
    idling: Idling,
    /// [`UNTIMED`] while it is.
    started: u64,
    /// The time up to which this wait has been added to `waiting_ns`.
    counted_until: u64,
    next_report: u64,
    /// How many more pauses may pass before the clock is read.
    pauses_left: u32,
    is_brief: bool,
}

impl Attempt {
    /// The first try failed, and the thread begins to wait. A lock that is handed to a chosen
    /// successor passes its [`Handoff`].
    #[inline(always)]
    pub fn wait(self, handoff: Option<&Handoff>) -> Wait<'_> {
        self.wait_by(Idling::Unknown, handoff)
    }

    /// The same, for a lock that can say how it waits.
    #[inline(always)]
    pub fn wait_by(self, idling: Idling, handoff: Option<&Handoff>) -> Wait<'_> {
        Wait::begin(self, idling, handoff)
    }
}

impl<'a> Wait<'a> {
    #[inline(always)]
    fn begin(attempt: Attempt, idling: Idling, handoff: Option<&'a Handoff>) -> Self {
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
            wait.handoff
                .store(handoff.map_or(0, Handoff::address), Relaxed);
        }
        let is_brief = idling == Idling::Spins && record.is_some();
        let name = ptr::from_ref(attempt.counters).addr();
        let started = if is_brief && local::with(|local| local.brief.skips(name)) {
            UNTIMED
        } else {
            local::now()
        };
        if let Some(wait) = shown {
            wait.started.store(started, Relaxed);
            compiler_fence(SeqCst);
            wait.mark.store(attempt.mark, Relaxed);
        }
        Self {
            attempt,
            record,
            handoff,
            idling,
            started,
            counted_until: started,
            next_report: started.saturating_add(LONG_WAIT_NS),
            pauses_left: if is_brief {
                brief::PAUSES
            } else {
                PAUSES_PER_CLOCK
            },
            is_brief,
        }
    }

    /// Call it in every round of spinning, with about the number of pause instructions that the
    /// round took. A sleep needs no call: the kernel sees it.
    #[inline]
    pub fn spun(&mut self, pauses: u32) {
        self.pauses_left = self.pauses_left.saturating_sub(pauses.max(1));
        if self.pauses_left == 0 {
            self.check_clock();
        }
    }

    #[inline(never)]
    fn check_clock(&mut self) {
        self.pauses_left = PAUSES_PER_CLOCK;
        let now = local::now();
        if std::mem::take(&mut self.is_brief) {
            self.stop_being_brief(now);
        }
        if now >= self.next_report {
            self.next_report = now + REPORT_EVERY_NS;
            self.count_until(now);
            if let Some(record) = self.record {
                sites::waiting(record);
            }
        }
    }

    fn stop_being_brief(&mut self, now: u64) {
        if self.started != UNTIMED {
            return local::with(|local| local.brief.note_lead(now.saturating_sub(self.started)));
        }
        let started = now.saturating_sub(local::with(|local| local.brief.lead()));
        (self.started, self.counted_until) = (started, started);
        self.next_report = started + LONG_WAIT_NS;
        if let Some(record) = self.record {
            record.live.wait.started.store(started, Relaxed);
        }
    }

    /// The thread has the lock.
    #[inline(always)]
    pub fn acquired(self) -> Held {
        self.attempt.mark_held();
        let mut this = ManuallyDrop::new(self);
        let handed_at = this.handoff.map_or(0, Handoff::take);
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
    #[inline(always)]
    fn end(&mut self, handed_at: u64) -> bool {
        if self.started == UNTIMED {
            self.end_untimed();
            return false;
        }
        self.end_timed(handed_at)
    }

    #[inline(always)]
    fn end_untimed(&self) {
        if let Some(record) = self.record {
            record.live.wait.mark.store(0, Relaxed);
        }
        let (length, bucket) = local::with(|local| {
            local
                .untimed_handoff
                .set(self.handoff.map_or(0, Handoff::address));
            local.brief.stand_in()
        });
        let counters = self.attempt.counters;
        add(&counters.waiting_ns, length);
        add(&counters.wait_ns, length);
        if let Some(bucket) = counters.waits.get(bucket) {
            add(bucket, 1);
        }
    }

    fn end_timed(&mut self, handed_at: u64) -> bool {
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
        let is_long = length >= LONG_WAIT_NS && self.idling != Idling::Sleeps;
        let report_due = self.record.is_some() && (is_long || slow_handoff);
        local::with(|local| {
            local.report_due.set(local.report_due.get() | report_due);
            local.brief.note_length(now, length);
            if self.is_brief {
                let name = ptr::from_ref(self.attempt.counters).addr();
                let random = || local.next_random();
                (local.brief).note_brief(name, (now, length), sites::is_probed(), random);
            }
        });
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
