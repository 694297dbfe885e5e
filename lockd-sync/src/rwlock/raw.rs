//! Presents an instrumented reader-writer algorithm to `lock_api`, whose guards the crate uses.

use std::time::{Duration, Instant};

use lock_api::{RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed};

use super::{Access, Downgrade, Nested, Read, RwAlgorithm, TimedAccess, Upgradable, Write};
use crate::probe::{Hold, Kind, Probed};
use crate::wait::Limit;

type HoldOf<A, M> = Hold<<A as Access<M>>::Token>;

pub trait Mode {
    const IS_SHARED: bool = true;
}

impl Mode for Read {}
impl Mode for Upgradable {}
impl Mode for Nested {}
impl Mode for Write {
    const IS_SHARED: bool = false;
}

#[inline(always)]
pub fn kind<M: Mode, A: Access<M>>() -> Kind {
    if M::IS_SHARED {
        Kind::shared(A::KIND)
    } else {
        Kind::exclusive(A::KIND)
    }
}

#[inline(always)]
pub fn try_lock<M: Mode, A: Access<M>>(raw: &Probed<A>) -> Option<HoldOf<A, M>> {
    raw.try_acquire(kind::<M, A>(), Access::<M>::try_lock)
}

/// Records a hold that was had by trading another for it, as an uncontended acquisition.
pub fn traded<M: Mode, A: Access<M>>(raw: &Probed<A>, token: A::Token) -> HoldOf<A, M> {
    Hold::certain(raw.try_acquire(kind::<M, A>(), |_| Some(token)))
}

#[inline(always)]
pub fn lock<M: Mode, A: RwAlgorithm + Access<M>>(raw: &Probed<A>) -> HoldOf<A, M> {
    Hold::certain(raw.acquire(
        (kind::<M, A>(), A::IDLING),
        Access::<M>::arrive,
        A::handoff,
        || Limit::None,
        // SAFETY: the place is from `arrive`, and there is no limit.
        |lock, place, waiter| unsafe { Access::<M>::wait(lock, place, waiter) },
    ))
}

#[inline(always)]
pub fn lock_until<M: Mode, A: RwAlgorithm + TimedAccess<M>>(
    raw: &Probed<A>,
    deadline: impl FnOnce() -> Option<Instant>,
) -> Option<HoldOf<A, M>> {
    raw.acquire(
        (kind::<M, A>(), A::IDLING),
        Access::<M>::arrive,
        A::handoff,
        || deadline().map_or(Limit::None, Limit::Until),
        // SAFETY: the place is from `arrive`, and the side takes a deadline.
        |lock, place, waiter| unsafe { TimedAccess::<M>::wait_timed(lock, place, waiter) },
    )
}

// SAFETY: `RwAlgorithm` makes the same promises, and a `Hold` stays on its thread.
unsafe impl<A: RwAlgorithm> RawRwLock for Probed<A> {
    const INIT: Self = Self::named("unnamed", A::INIT);
    type SharedGuard = HoldOf<A, Read>;
    type ExclusiveGuard = HoldOf<A, Write>;

    #[inline(always)]
    fn lock_shared(&self) -> Self::SharedGuard {
        lock::<Read, A>(self)
    }

    #[inline(always)]
    fn try_lock_shared(&self) -> Option<Self::SharedGuard> {
        try_lock::<Read, A>(self)
    }

    #[inline(always)]
    unsafe fn unlock_shared(&self, hold: Self::SharedGuard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { Access::<Read>::unlock(&self.algorithm, token) });
    }

    #[inline(always)]
    fn lock_exclusive(&self) -> Self::ExclusiveGuard {
        lock::<Write, A>(self)
    }

    #[inline(always)]
    fn try_lock_exclusive(&self) -> Option<Self::ExclusiveGuard> {
        try_lock::<Write, A>(self)
    }

    #[inline(always)]
    unsafe fn unlock_exclusive(&self, hold: Self::ExclusiveGuard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { Access::<Write>::unlock(&self.algorithm, token) });
    }

    fn is_locked(&self) -> bool {
        self.algorithm.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.algorithm.is_locked_exclusive()
    }
}

// SAFETY: as for `RawRwLock`.
unsafe impl<A: RwAlgorithm + TimedAccess<Read> + TimedAccess<Write>> RawRwLockTimed for Probed<A> {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_shared_for(&self, timeout: Duration) -> Option<Self::SharedGuard> {
        lock_until::<Read, A>(self, || Instant::now().checked_add(timeout))
    }

    #[inline]
    fn try_lock_shared_until(&self, deadline: Instant) -> Option<Self::SharedGuard> {
        lock_until::<Read, A>(self, || Some(deadline))
    }

    #[inline]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> Option<Self::ExclusiveGuard> {
        lock_until::<Write, A>(self, || Instant::now().checked_add(timeout))
    }

    #[inline]
    fn try_lock_exclusive_until(&self, deadline: Instant) -> Option<Self::ExclusiveGuard> {
        lock_until::<Write, A>(self, || Some(deadline))
    }
}

// SAFETY: as for `RawRwLock`.
unsafe impl<A: RwAlgorithm> RawRwLockFair for Probed<A> {
    unsafe fn unlock_shared_fair(&self, hold: Self::SharedGuard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { Access::<Read>::unlock_fair(&self.algorithm, token) });
    }

    unsafe fn unlock_exclusive_fair(&self, hold: Self::ExclusiveGuard) {
        // SAFETY: the caller got `hold` from this lock.
        hold.release(|token| unsafe { Access::<Write>::unlock_fair(&self.algorithm, token) });
    }
}

// SAFETY: `Downgrade` makes the same promise.
unsafe impl<A: Downgrade> RawRwLockDowngrade for Probed<A> {
    /// Recorded as the end of a write and an uncontended read.
    unsafe fn downgrade(&self, hold: Self::ExclusiveGuard) -> Self::SharedGuard {
        // SAFETY: the caller got `hold` from this lock.
        let token = hold.release(|token| unsafe { self.algorithm.downgrade(token) });
        traded::<Read, A>(self, token)
    }
}
