//! The safe front of every mutex.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lock_api::ArcMutexGuard;

use super::{Algorithm, Cancellable, Timed};
use crate::front::owns_data;
use crate::probe::Probed;
use crate::wait::CancelToken;

/// Data of type `T` behind the algorithm `A`. Every mutex of this crate is an alias of it.
///
/// ```
/// use lockd_sync::{Algorithm, Lock, TicketMutex};
///
/// fn count<A: Algorithm>(lock: &Lock<A, u64>) {
///     *lock.lock() += 1;
/// }
/// count(&TicketMutex::new(0));
/// ```
#[repr(transparent)]
pub struct Lock<A, T: ?Sized>(lock_api::Mutex<Probed<A>, T>);

/// Holds a [`Lock`] until it is dropped. It cannot leave its thread.
pub type LockGuard<'a, A, T> = lock_api::MutexGuard<'a, Probed<A>, T>;

/// A [`LockGuard`] narrowed to a part of the data by `LockGuard::map`.
pub type MappedLockGuard<'a, A, T> = lock_api::MappedMutexGuard<'a, Probed<A>, T>;

owns_data!(Lock, Mutex, Algorithm);

impl<A: Algorithm, T: ?Sized> Lock<A, T> {
    /// Waits for the lock. A thread that already holds it waits forever.
    #[inline(always)]
    pub fn lock(&self) -> LockGuard<'_, A, T> {
        self.0.lock()
    }

    /// Takes the lock if that needs no wait. A failure is neither a contention nor a timeout.
    #[inline(always)]
    pub fn try_lock(&self) -> Option<LockGuard<'_, A, T>> {
        self.0.try_lock()
    }

    /// Like [`lock`](Self::lock), for a guard that keeps the lock alive.
    #[inline]
    pub fn lock_arc(self: &Arc<Self>) -> ArcMutexGuard<Probed<A>, T> {
        self.in_arc().lock_arc()
    }

    /// Like [`try_lock`](Self::try_lock), for a guard that keeps the lock alive.
    #[inline]
    pub fn try_lock_arc(self: &Arc<Self>) -> Option<ArcMutexGuard<Probed<A>, T>> {
        self.in_arc().try_lock_arc()
    }
}

impl<A: Algorithm, T: ?Sized> Lock<A, T> {
    pub(super) fn algorithm(&self) -> &A {
        // SAFETY: no caller unlocks it.
        &unsafe { self.0.raw() }.algorithm
    }
}

impl<A: Timed, T: ?Sized> Lock<A, T> {
    /// Waits in line for the lock, and gives up after `timeout`.
    #[inline]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<LockGuard<'_, A, T>> {
        self.0.try_lock_for(timeout)
    }

    /// Waits in line for the lock, and gives up at `deadline`. A free lock is taken even after it.
    #[inline]
    pub fn try_lock_until(&self, deadline: Instant) -> Option<LockGuard<'_, A, T>> {
        self.0.try_lock_until(deadline)
    }

    /// Like [`try_lock_for`](Self::try_lock_for), for a guard that keeps the lock alive.
    pub fn try_lock_arc_for(
        self: &Arc<Self>,
        timeout: Duration,
    ) -> Option<ArcMutexGuard<Probed<A>, T>> {
        self.in_arc().try_lock_arc_for(timeout)
    }

    /// Like [`try_lock_until`](Self::try_lock_until), for a guard that keeps the lock alive.
    pub fn try_lock_arc_until(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Option<ArcMutexGuard<Probed<A>, T>> {
        self.in_arc().try_lock_arc_until(deadline)
    }
}

impl<A: Cancellable, T: ?Sized> Lock<A, T> {
    /// Waits in line for the lock, and gives up when `token` is cancelled. A free lock is taken
    /// even after that.
    #[inline]
    pub fn lock_cancellable(&self, token: &CancelToken) -> Option<LockGuard<'_, A, T>> {
        // SAFETY: the raw lock is only locked, and its hold goes straight into a guard.
        unsafe {
            let hold = self.0.raw().lock_cancellable(token)?;
            Some(self.0.make_guard_unchecked(hold))
        }
    }
}
