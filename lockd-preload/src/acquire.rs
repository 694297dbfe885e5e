//! Records an acquisition, for every type of lock. Results are pthread's error numbers.

use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, EBUSY, EOWNERDEAD, ETIMEDOUT};
use libc::{c_int, clockid_t, timespec};
use lockd_probe::{Attempt, Held, Idling, Wait};

use crate::arch::Caller;
use crate::lock::{Lock, Mode};
use crate::{latest, names, release};

/// A call that may take a lock.
pub struct Acquisition<F> {
    lock: Lock,
    attempt: Attempt,
    is_relock: F,
}

impl<F: FnOnce() -> bool> Acquisition<F> {
    /// `is_relock` is asked once the lock is taken, and says whether the thread held it before.
    #[inline(always)]
    pub fn begin(lock: Lock, caller: Caller, is_relock: F) -> Self {
        Self {
            lock,
            attempt: attempt(lock, caller),
            is_relock,
        }
    }

    /// Records a call that does not wait.
    #[inline(always)]
    pub fn tried(self, result: c_int) -> c_int {
        if is_taken(result) {
            mark(self.lock.address, self.is_relock, || {
                self.attempt.acquired()
            });
        }
        result
    }

    /// Records a call that goes on to `block` if its first try found the lock busy.
    #[inline(always)]
    pub fn or_wait(self, first_try: c_int, block: impl FnOnce(&mut Wait) -> c_int) -> c_int {
        if first_try == EBUSY {
            return Self::wait(self.lock, self.attempt, self.is_relock, block);
        }
        self.tried(first_try)
    }

    #[cold]
    #[inline(never)]
    fn wait(
        lock: Lock,
        attempt: Attempt,
        is_relock: F,
        block: impl FnOnce(&mut Wait) -> c_int,
    ) -> c_int {
        let idling = match lock.mode {
            Mode::Spin => Idling::Spins,
            _ => Idling::Sleeps,
        };
        let mut wait = attempt.wait_by(idling, None);
        let result = block(&mut wait);
        match result {
            _ if is_taken(result) => mark(lock.address, is_relock, || wait.acquired()),
            ETIMEDOUT => wait.give_up(),
            _ => wait.fail(),
        }
        result
    }
}

/// Takes a lock that this thread does not hold, and makes no call in the common case: it has taken the
/// lock before, holds no other, and finds it free. So no register is saved, which would be a store for
/// the atomic instruction to wait on.
///
/// `try_lock` says whether it took the lock, or `None` if it did not try. `otherwise` is told the same,
/// and nothing has been recorded then.
#[inline(always)]
pub fn quickly(
    lock: Lock,
    try_lock: impl FnOnce() -> Option<bool>,
    otherwise: impl FnOnce(Option<bool>) -> c_int,
) -> c_int {
    let ready = latest::thread().zip(names::glance(lock));
    let attempt = ready.and_then(|(thread, class)| thread.attempt(class, lock.address));
    let tried = attempt.as_ref().and_then(|_| try_lock());
    if tried == Some(true)
        && release::is_caught_up()
        && let Some(held) = attempt.and_then(Attempt::acquired_unless_sampled)
    {
        latest::set(lock.address, held);
        return 0;
    }
    otherwise(tried)
}

#[inline(always)]
pub fn attempt(lock: Lock, caller: Caller) -> Attempt {
    Attempt::new(names::class_of(lock, caller), lock.address)
}

/// Counts the acquisition, and leaves the lock with one mark.
#[inline(always)]
pub fn mark(address: usize, is_relock: impl FnOnce() -> bool, acquired: impl FnOnce() -> Held) {
    release::catch_up();
    latest::keep_thread();
    let is_relock = is_relock();
    let held = acquired();
    if is_relock {
        std::hint::cold_path();
        held.release(|| ());
    } else {
        latest::set(address, held);
    }
}

/// A robust mutex whose owner died belongs to the caller, too.
#[inline(always)]
pub fn is_taken(result: c_int) -> bool {
    result == 0 || result == EOWNERDEAD
}

/// Whether glibc waits by this clock. It refuses any other, even if the lock is free.
pub fn is_valid_clock(clock: clockid_t) -> bool {
    matches!(clock, CLOCK_REALTIME | CLOCK_MONOTONIC)
}

/// Whether glibc accepts this deadline, where it checks one before it looks at the lock.
///
/// # Safety
///
/// `deadline` is null or readable.
pub unsafe fn is_valid_deadline(clock: clockid_t, deadline: *const timespec) -> bool {
    // SAFETY: the caller vouches for it.
    let nanoseconds = unsafe { deadline.as_ref() }.map_or(0, |deadline| deadline.tv_nsec);
    is_valid_clock(clock) && (0..1_000_000_000).contains(&nanoseconds)
}
