//! One wait for a lock, from its first sleep to its end. Every source whose waiters sleep uses this.
//!
//! | From | Step | To | What is counted |
//! |---|---|---|---|
//! | `Idle`, `Paused` | [`Wait::sleep`] | `Asleep` | The lock has one more waiter, and a holder. |
//! | `Asleep` | [`Wait::wake`] | `Released` or `Woken` | |
//! | `Asleep`, `Released`, `Woken` | [`Wait::resume`] | `Idle` | The sleep's length, and the wait. |
//! | `Asleep`, `Woken` | the same, if it is *retried* | `Paused` | The sleep's length. |
//! | `Paused` | [`Wait::finish`] | `Idle` | The wait. |
//! | Any | [`Wait::withdraw`] | `Idle` | Nothing: the lock has one waiter less. |
//!
//! A retried wait is made of several sleeps: its thread wakes by a timeout, looks at the lock, and
//! sleeps again.

use core::marker::PhantomData;

use crate::buckets::bucket_of;
use crate::scheduling::{LATE_WAKE_NS, STANDSTILL_NS};
use crate::sleeps::{Queue, SleepCounts};
use crate::waiters::{Waiters, stamp};

/// A thread that sleeps again this soon after a timeout has only looked at the lock. Time in which it was
/// [kept from its CPU](Wait::excuse) is left out.
pub const GAP_NS: u64 = 1_000_000;
/// In [`Wait::word`]: whichever thread wakes it, by a futex, a signal or a pipe, has let go.
pub const ANY_WAKE: u64 = 1;
/// In [`Wait::word`]: no one wakes it, since it [polls](crate::polled).
pub const NO_WAKE: u64 = 2;

/// The instructions by which CPUs share a word. Each returns the value from before.
pub trait Atomics {
    /// Adds, modulo 2^64.
    fn add(word: &mut u64, amount: u64) -> u64;
    /// Stores `new` if the word is `expected`.
    fn exchange(word: &mut u64, expected: u64, new: u64) -> u64;
}

/// Where a wait is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum State {
    /// There is none.
    Idle,
    /// The next release may wake it.
    Asleep,
    /// A timeout or a signal has woken it, and it has no CPU yet.
    Woken,
    /// The same, by a release.
    Released,
    /// It runs between two sleeps of a retried wait, or has given that up.
    Paused,
}

/// The latest wait of a thread, or of a runtime's task.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Wait {
    /// A [`State`].
    pub state: u64,
    /// The source's key for the lock.
    pub lock: u64,
    /// The futex on which a release wakes it, [`ANY_WAKE`], [`NO_WAKE`], or zero.
    pub word: u64,
    /// Nonzero if only a release ends it.
    pub is_retried: u64,
    /// When its first sleep began.
    pub since: u64,
    /// When its latest sleep began. Once that has ended, when it did, plus what has been [excused](Self::excuse).
    pub changed_at: u64,
    /// When that sleep was woken.
    pub woken_at: u64,
    /// How much of it has been counted.
    pub counted_ns: u64,
}

/// The counts of a lock in one image, with its queue in all processes if they share it.
pub struct Lock<'a, A> {
    /// Those of the image.
    pub counts: &'a mut SleepCounts,
    shared: Option<&'a mut Queue>,
    atomics: PhantomData<A>,
}

impl<'a, A: Atomics> Lock<'a, A> {
    /// See the type.
    #[inline(always)]
    pub fn new(counts: &'a mut SleepCounts, shared: Option<&'a mut Queue>) -> Self {
        Self {
            counts,
            shared,
            atomics: PhantomData,
        }
    }

    /// The one that has its hold.
    #[inline(always)]
    pub fn queue(&mut self) -> &mut Queue {
        self.shared.as_deref_mut().unwrap_or(&mut self.counts.queue)
    }

    #[inline(always)]
    fn each_queue(&mut self, change: impl Fn(&mut Waiters)) {
        change(&mut self.counts.queue.waiters);
        if let Some(shared) = &mut self.shared {
            change(&mut shared.waiters);
        }
    }
}

/// A waiter has left its CPU.
#[inline(always)]
pub fn join<A: Atomics>(waiters: &mut Waiters, now: u64) {
    A::add(&mut waiters.away, 1);
    A::add(&mut waiters.offset_ns, stamp(now).wrapping_neg());
}

/// It is back.
#[inline(always)]
pub fn leave<A: Atomics>(waiters: &mut Waiters, now: u64) {
    // It is zero if the entry was evicted and made again.
    if waiters.away != 0 {
        A::add(&mut waiters.away, u64::MAX);
        A::add(&mut waiters.offset_ns, stamp(now));
    }
}

/// Adds a wait to the histogram, and not to its sum.
#[inline(always)]
pub fn count<A: Atomics>(counts: &mut SleepCounts, length_ns: u64) {
    // The optimiser must not drop a bounds check that the verifier needs.
    let bucket = core::hint::black_box(bucket_of(length_ns));
    if let Some(bucket) = counts.waits.get_mut(bucket) {
        A::add(bucket, 1);
    }
    A::add(&mut counts.ended, 1);
}

/// From now on the lock is known to be held.
#[inline(always)]
fn begin_hold(queue: &mut Queue, now: u64) {
    // With no sleeper left, a release can have gone unseen.
    let unattended_at = core::mem::take(&mut queue.hold.unattended_at);
    let is_stale = (unattended_at != 0) & (now.wrapping_sub(unattended_at) > GAP_NS);
    if (queue.hold.since == 0) | is_stale {
        queue.hold.waited_before_ns = queue.waiters.total(now);
        queue.hold.since = now;
    }
}

impl Wait {
    /// Whether it is in that state.
    #[inline(always)]
    pub const fn is(&self, state: State) -> bool {
        self.state == state as u64
    }

    /// Whether it counts among its lock's waiters.
    #[inline(always)]
    pub const fn is_queued(&self) -> bool {
        self.state.wrapping_sub(State::Asleep as u64) < State::Released as u64
    }

    /// Whether a sleep on `lock` that begins `now` is part of it.
    #[inline(always)]
    pub const fn continues(&self, lock: u64, now: u64) -> bool {
        self.is(State::Paused) & (self.lock == lock) & (now.wrapping_sub(self.changed_at) <= GAP_NS)
    }

    /// Its thread could have run for so long, and did not. That is no sign that it has given up.
    #[inline(always)]
    pub const fn excuse(&mut self, time_ns: u64) {
        if self.is(State::Paused) {
            self.changed_at = self.changed_at.wrapping_add(time_ns);
        }
    }

    /// A sleep begins. A paused wait that it does not [continue](Self::continues) must have been
    /// finished. Returns how many sleeps on the lock began before.
    #[inline(always)]
    pub fn sleep<A: Atomics>(&mut self, lock: &mut Lock<A>, now: u64) -> u64 {
        lock.each_queue(|waiters| join::<A>(waiters, now));
        let queue = lock.queue();
        if self.is(State::Paused) {
            // It has found the lock still taken, however long it waited for a CPU after its timeout.
            queue.hold.unattended_at = 0;
        } else {
            (self.since, self.counted_ns) = (now, 0);
        }
        self.changed_at = now;
        A::add(&mut queue.hold.asleep, 1);
        self.state = State::Asleep as u64;
        begin_hold(queue, now);
        A::add(&mut lock.counts.begun, 1)
    }

    /// `how` is [`State::Released`] or [`State::Woken`]. Returns false if it was not asleep.
    #[inline(always)]
    pub fn wake<A: Atomics>(&mut self, queue: &mut Queue, how: State, now: u64) -> bool {
        let asleep = State::Asleep as u64;
        if A::exchange(&mut self.state, asleep, how as u64) != asleep {
            return false;
        }
        self.woken_at = now;
        // It is zero if the entry was evicted and made again.
        if queue.hold.asleep != 0
            && A::add(&mut queue.hold.asleep, u64::MAX) == 1
            && how == State::Woken
        {
            queue.hold.unattended_at = now;
        }
        true
    }

    /// The sleeper runs again. `is_doomed` if its process is ending.
    #[inline(always)]
    pub fn resume<A: Atomics>(&mut self, lock: &mut Lock<A>, now: u64, is_doomed: bool) {
        let is_released = self.is(State::Released);
        if is_released {
            self.count_if_late(lock, now);
        }
        lock.each_queue(|waiters| leave::<A>(waiters, now));
        let queue = lock.queue();
        let was_missed = self.wake::<A>(queue, State::Released, now);
        if is_doomed {
            let still = now.saturating_sub(self.since.max(queue.hold.released_at));
            lock.counts.abandoned_ns = lock.counts.abandoned_ns.max(still);
        } else {
            // It was woken as it fell asleep, before the wake-up could be heard of. But a long sleep of a
            // retried wait has ended by its timeout, in an interrupt that no hook saw.
            let is_long = now.saturating_sub(self.changed_at) >= STANDSTILL_NS;
            if was_missed & !(is_long & (self.is_retried != 0)) {
                (queue.hold.since, queue.hold.released_at) = (0, now);
            }
            // It takes the lock or finds it taken, and either way the next release wakes another.
            if queue.hold.asleep != 0 {
                begin_hold(queue, now);
            }
        }
        let length = now.saturating_sub(core::mem::replace(&mut self.changed_at, now));
        A::add(&mut lock.counts.wait_ns, length);
        self.counted_ns = self.counted_ns.wrapping_add(length);
        self.state = State::Paused as u64;
        if (self.is_retried == 0) | is_released | is_doomed {
            self.finish::<A>(lock.counts);
        }
    }

    /// Threads that take the lock meanwhile do not know of the other sleepers, and wake none.
    #[inline(always)]
    fn count_if_late<A: Atomics>(&self, lock: &mut Lock<A>, now: u64) {
        let late = now.saturating_sub(self.woken_at);
        if late >= LATE_WAKE_NS {
            let hold = lock.queue().hold;
            let is_unheld = (hold.since == 0) & (hold.released_at <= self.woken_at + LATE_WAKE_NS);
            let stranded = hold.asleep * u64::from(is_unheld);
            A::add(&mut lock.counts.holds.late_wakes, 1);
            A::add(
                &mut lock.counts.holds.late_waiting_ns,
                late * (1 + stranded),
            );
        }
    }

    /// Counts a paused wait, which no sleep will continue.
    #[inline(always)]
    pub fn finish<A: Atomics>(&mut self, counts: &mut SleepCounts) {
        count::<A>(counts, self.counted_ns);
        self.state = State::Idle as u64;
    }

    /// Takes it out of the queue, since its end will not be counted here.
    #[inline(always)]
    pub fn withdraw<A: Atomics>(&mut self, lock: &mut Lock<A>, now: u64) {
        if self.is_queued() {
            lock.each_queue(|waiters| leave::<A>(waiters, now));
            self.wake::<A>(lock.queue(), State::Woken, now);
            if lock.counts.begun != 0 {
                A::add(&mut lock.counts.begun, u64::MAX);
            }
        }
        self.state = State::Idle as u64;
    }
}

#[cfg(test)]
mod tests;
