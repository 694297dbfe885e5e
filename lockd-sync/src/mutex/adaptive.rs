//! A mutex that spins briefly, then sleeps on a futex.
//!
//! A running thread may take the lock ahead of sleepers, which keeps it busy while they wake.
//! A waiter first polls, so that threads which work between their holds overlap that work. If it loses
//! a race for the free lock, moving the lock's cache line costs more than that work, and it stands back.
//!
//! Sleepers are woken oldest first. One that has waited too long names itself the *heir*, and the
//! next release reserves the lock for it.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Algorithm, Cancellable, Lock, LockGuard, MappedLockGuard, Timed};
use crate::machine::{self, AtomicU32, futex};
use crate::wait::{EventCount, GaveUp, Handoff, Idling, Waiter};

/// The lock to use by default: it spins briefly, then sleeps. Kind `mutex`.
///
/// Use it wherever a holder can be preempted or can sleep, which is nearly everywhere. A thread
/// that has waited for half a millisecond claims the next turn, so none starves. Do not use it
/// where threads must be served strictly in order, or must never enter the kernel.
pub type Mutex<T> = Lock<Adaptive, T>;

/// Holds a [`Mutex`] until it is dropped.
pub type MutexGuard<'a, T> = LockGuard<'a, Adaptive, T>;

/// A [`MutexGuard`] narrowed to a part of the data.
pub type MappedMutexGuard<'a, T> = MappedLockGuard<'a, Adaptive, T>;

const LOCKED: u32 = 1;
/// The next release must wake a sleeper. It clears this; the thread it wakes sets it again.
const SLEEPERS: u32 = 2;
/// Only the heir may take the lock.
const HEIR: u32 = 4;
/// The release must wake the heir.
const HEIR_ASLEEP: u32 = 8;
/// After a fair release: only a thread that has slept may take the lock.
const RESERVED: u32 = 16;

/// How long a thread waits before it claims the next turn.
const PATIENCE_NS: u64 = 500_000;
/// The pauses before each of the first looks at the lock: some microseconds in all.
const POLLS: &[u32] = machine::spins(&[4; 32]);
/// For how long a thread that has lost a race leaves the lock to the others.
const STAND_BACK_NS: u64 = 30_000;
/// A thread that polls yields at least this often. See [`YIELD`].
const TURN_NS: u64 = 200_000;
/// The pauses before each later look. These are few, since each slows the holder.
const SPINS: &[u32] = machine::spins(&[4, YIELD, YIELD, 16, YIELD, YIELD, 64, YIELD, YIELD]);
/// In place of pauses. When threads outnumber CPUs, waiters that only spin keep their CPUs for
/// whole time slices, and one that is preempted then waits out all of theirs. With yields the
/// scheduler's round takes microseconds. With a CPU to spare, a yield is just a longer pause.
const YIELD: u32 = 0;
/// The heir looks often, since the lock idles until it does.
const HEIR_SPINS: &[u32] = machine::spins(&[4; 64]);

/// The algorithm of [`Mutex`].
pub struct Adaptive {
    /// Zero exactly when any thread may take the lock.
    state: AtomicU32,
    heir_events: EventCount,
    handoff: Handoff,
}

impl Adaptive {
    /// Acquire: pairs with the releases in `unlock` and `release`.
    #[inline]
    fn replace(&self, old: u32, new: u32) -> bool {
        self.state
            .compare_exchange(old, new, Acquire, Relaxed)
            .is_ok()
    }

    /// Returns whether it has taken the lock.
    fn poll(&self, waiter: &mut Waiter<'_>) -> bool {
        machine::per_thread!(static YIELDED_AT: Cell<u64> = Cell::new(0));
        let take_turns = || {
            machine::yield_now();
            YIELDED_AT.with(|at| at.set(machine::now()));
        };
        for (look, &pauses) in POLLS.iter().enumerate() {
            waiter.pause(pauses);
            if self.state.load(Relaxed) == 0 {
                let has_won = self.replace(0, LOCKED);
                if !has_won && waiter.check().is_ok() {
                    // On its CPU: another thread there would take up the race.
                    let until = machine::now() + STAND_BACK_NS;
                    while machine::now() < until {
                        waiter.pause(32);
                    }
                    take_turns();
                }
                return has_won;
            } else if waiter.check().is_err() {
                break;
            } else if look == 0 && machine::now() - YIELDED_AT.with(Cell::get) > TURN_NS {
                take_turns();
            }
        }
        false
    }

    fn wait_as_heir(&self, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        let mut spins = HEIR_SPINS.iter();
        loop {
            let seen = self.heir_events.read();
            let state = self.state.load(Relaxed);
            let resigned = state & !(HEIR | HEIR_ASLEEP) | LOCKED;
            if state & LOCKED == 0 {
                if self.replace(state, resigned) {
                    return Ok(());
                }
            } else if waiter.check().is_err() {
                if self.replace(state, resigned) {
                    return Err(GaveUp);
                }
            } else if let Some(&pauses) = spins.next() {
                waiter.pause(pauses);
            } else if self.replace(state, state | HEIR_ASLEEP) {
                self.heir_events.wait(seen, &waiter.limit);
            }
        }
    }

    #[cold]
    fn release(&self, mut state: u32) {
        loop {
            let released = if state & HEIR != 0 {
                self.handoff.begin();
                state & !LOCKED
            } else {
                // An heir may have given up since an earlier round.
                self.handoff.cancel();
                0
            };
            // Pairs with `replace`.
            match self
                .state
                .compare_exchange(state, released, Release, Relaxed)
            {
                Ok(_) => break,
                Err(changed) => state = changed,
            }
        }
        if state & HEIR_ASLEEP != 0 {
            self.heir_events.notify(1);
        } else if state & HEIR == 0 && state & SLEEPERS != 0 {
            futex::wake(&self.state, 1);
        }
    }
}

// SAFETY: a token is returned only for setting `LOCKED`, which acquires the write that cleared it.
unsafe impl Algorithm for Adaptive {
    const KIND: &'static str = "mutex";
    const IDLING: Idling = Idling::Sleeps;
    const TRIES_FIRST: bool = true;
    const INIT: Self = Self {
        state: AtomicU32::new(0),
        heir_events: EventCount::new(),
        handoff: Handoff::new(),
    };
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        self.replace(0, LOCKED).then_some(())
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.try_lock().ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        if self.poll(waiter) {
            return Ok(());
        }
        let mut spins = SPINS.iter();
        let mut first_sleep = None;
        loop {
            match spins.next() {
                Some(&YIELD) => machine::yield_now(),
                Some(&pauses) => waiter.pause(pauses),
                None => {}
            }
            let state = self.state.load(Relaxed);
            if state == 0 || (state & RESERVED != 0 && first_sleep.is_some()) {
                // A thread that was woken answers for the sleepers behind it.
                let duty = first_sleep.map_or(0, |_| SLEEPERS);
                if self.replace(state, LOCKED | duty) {
                    return Ok(());
                }
            } else if waiter.check().is_err() {
                if first_sleep.is_none() || self.replace(state, state | SLEEPERS) {
                    return Err(GaveUp);
                }
            } else if state & HEIR == 0
                && first_sleep.is_some_and(|since| machine::now() - since >= PATIENCE_NS)
            {
                if self.replace(state, state | SLEEPERS | HEIR) {
                    return self.wait_as_heir(waiter);
                }
            } else if spins.len() == 0 && self.replace(state, state | SLEEPERS) {
                first_sleep.get_or_insert_with(machine::now);
                waiter.limit.sleep(&self.state, state | SLEEPERS);
                spins = SPINS.iter();
            }
        }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // Pairs with `replace`.
        if let Err(state) = self.state.compare_exchange(LOCKED, 0, Release, Relaxed) {
            self.release(state);
        }
    }

    unsafe fn unlock_fair(&self, (): ()) {
        let reserve = |state| (state == LOCKED | SLEEPERS).then_some(RESERVED);
        // Pairs with `replace`.
        if self.state.fetch_update(Release, Relaxed, reserve).is_err() {
            // SAFETY: the caller's promise is the same. There is an heir, or no sleeper.
            return unsafe { self.unlock(()) };
        }
        if !futex::wake(&self.state, 1) {
            let withdraw = |state| (state & RESERVED != 0).then_some(0);
            // Relaxed: it continues the release above.
            if self.state.fetch_update(Relaxed, Relaxed, withdraw) == Ok(RESERVED | SLEEPERS) {
                futex::wake(&self.state, 1);
            }
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.state.load(Relaxed) != 0
    }

    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        Some(&self.handoff)
    }
}

// SAFETY: a waiter that leaves passes on the wake-up it may have used, and an heir resigns only
// while the lock is held.
unsafe impl Timed for Adaptive {}
// SAFETY: as above.
unsafe impl Cancellable for Adaptive {}

#[cfg(all(test, not(loom)))]
mod tests;
