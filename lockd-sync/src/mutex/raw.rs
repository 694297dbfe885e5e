//! Presents an instrumented algorithm to `lock_api`, whose guards the crate uses.

use std::time::{Duration, Instant};

use lock_api::{RawMutex, RawMutexFair, RawMutexTimed};

use super::{Algorithm, Cancellable, Timed};
use crate::probe::{Hold, Kind, Probed};
use crate::wait::{CancelToken, Limit};

// SAFETY: `Algorithm` makes the same promises, and a `Hold` stays on its thread.
unsafe impl<A: Algorithm> RawMutex for Probed<A> {
    const INIT: Self = Self::named("unnamed", A::INIT);
    type Guard = Hold<A::Token>;

    #[inline(always)]
    fn lock(&self) -> Self::Guard {
        let first_try = A::TRIES_FIRST.then(|| self.algorithm.arrive());
        Hold::certain(self.acquire(
            (Kind::exclusive(A::KIND), A::IDLING),
            |lock| first_try.unwrap_or_else(|| lock.arrive()),
            A::handoff,
            || Limit::None,
            // SAFETY: the place is from `arrive`, and there is no limit.
            |lock, place, waiter| unsafe { lock.wait(place, waiter) },
        ))
    }

    #[inline(always)]
    fn try_lock(&self) -> Option<Self::Guard> {
        self.try_acquire(Kind::exclusive(A::KIND), A::try_lock)
    }

    #[inline(always)]
    unsafe fn unlock(&self, hold: Self::Guard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { self.algorithm.unlock(token) });
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.algorithm.is_locked()
    }
}

// SAFETY: as for `RawMutex`.
unsafe impl<A: Algorithm> RawMutexFair for Probed<A> {
    #[inline]
    unsafe fn unlock_fair(&self, hold: Self::Guard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { self.algorithm.unlock_fair(token) });
    }
}

impl<A: Timed> Probed<A> {
    /// # Safety
    ///
    /// The limit is a cancellation only if `A` is [`Cancellable`].
    #[inline(always)]
    unsafe fn lock_within<'a>(
        &'a self,
        limit: impl FnOnce() -> Limit<'a>,
    ) -> Option<Hold<A::Token>> {
        self.acquire(
            (Kind::exclusive(A::KIND), A::IDLING),
            A::arrive,
            A::handoff,
            limit,
            // SAFETY: the place is from `arrive`, and the caller vouches for the limit.
            |lock, place, waiter| unsafe { lock.wait_timed(place, waiter) },
        )
    }
}

// SAFETY: as for `RawMutex`.
unsafe impl<A: Timed> RawMutexTimed for Probed<A> {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_for(&self, timeout: Duration) -> Option<Self::Guard> {
        // SAFETY: this is no cancellation.
        unsafe { self.lock_within(|| Limit::after(timeout)) }
    }

    #[inline]
    fn try_lock_until(&self, deadline: Instant) -> Option<Self::Guard> {
        // SAFETY: this is no cancellation.
        unsafe { self.lock_within(|| Limit::Until(deadline)) }
    }
}

impl<A: Cancellable> Probed<A> {
    #[inline]
    pub(super) fn lock_cancellable(&self, token: &CancelToken) -> Option<Hold<A::Token>> {
        // SAFETY: `A` is `Cancellable`.
        unsafe { self.lock_within(|| Limit::Cancel(token)) }
    }
}
