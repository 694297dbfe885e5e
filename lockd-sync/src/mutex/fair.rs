//! The adaptive mutex, with every release a fair one.

use super::{Adaptive, Algorithm, Cancellable, Lock, LockGuard, MappedLockGuard, Timed};
use crate::wait::{GaveUp, Handoff, Idling, Waiter};

/// A [`Mutex`](crate::Mutex) that always passes to a sleeper if it has one. Kind `fair_mutex`.
///
/// Use it where no sleeper may be overtaken. Under contention the lock idles through every wake-up.
pub type FairMutex<T> = Lock<Fair, T>;

/// Holds a [`FairMutex`] until it is dropped.
pub type FairMutexGuard<'a, T> = LockGuard<'a, Fair, T>;

/// A [`FairMutexGuard`] narrowed to a part of the data.
pub type MappedFairMutexGuard<'a, T> = MappedLockGuard<'a, Fair, T>;

/// The algorithm of [`FairMutex`].
pub struct Fair(Adaptive);

// SAFETY: `Adaptive` keeps the promises.
unsafe impl Algorithm for Fair {
    const KIND: &'static str = "fair_mutex";
    const IDLING: Idling = Idling::Sleeps;
    const INIT: Self = Self(Adaptive::INIT);
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        self.0.try_lock()
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.0.arrive()
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.wait((), waiter) }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.unlock_fair(()) }
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    fn handoff(&self) -> Option<&Handoff> {
        self.0.handoff()
    }
}

// SAFETY: as for `Adaptive`.
unsafe impl Timed for Fair {}
// SAFETY: as for `Adaptive`.
unsafe impl Cancellable for Fair {}
