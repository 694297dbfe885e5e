//! What an algorithm supplies to become a [`Lock`](super::Lock).

use crate::wait::{GaveUp, Handoff, Idling, Waiter};

/// A mutual-exclusion algorithm, with no data and no instrumentation.
///
/// # Safety
///
/// At most one token may be outstanding, and all that precedes an `unlock` must happen before the
/// next token is returned. The lock must be safe to move or drop while a forgotten token holds it.
pub unsafe trait Algorithm: Send + Sync + Sized + 'static {
    /// The `kind` label of the metrics.
    const KIND: &'static str;
    /// Whether the first try comes before the recorder reads the lock's name, which is in the same cache
    /// line. A contended line then moves once and not twice, and the holder is marked a little later.
    const TRIES_FIRST: bool = false;
    /// What [`wait`](Self::wait) does. Saying so makes a wait cheaper to record.
    const IDLING: Idling = Idling::Unknown;
    /// An unlocked lock.
    const INIT: Self;
    /// What the holder keeps until it unlocks.
    type Token;
    /// What a failed first try passes to the wait, such as a ticket.
    type Place;

    /// Takes the lock if that needs no wait.
    fn try_lock(&self) -> Option<Self::Token>;

    /// The first try of a thread that is ready to wait. After a failure it may be in the queue, so
    /// [`wait`](Self::wait) must follow.
    fn arrive(&self) -> Result<Self::Token, Self::Place>;

    /// Waits for the lock. It gives up only when `waiter` says so, and then leaves the queue.
    ///
    /// # Safety
    ///
    /// `place` comes from this thread's last `arrive` on this lock. `waiter` has a deadline only if
    /// the algorithm is [`Timed`], and can be cancelled only if it is [`Cancellable`].
    unsafe fn wait(
        &self,
        place: Self::Place,
        waiter: &mut Waiter<'_>,
    ) -> Result<Self::Token, GaveUp>;

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// `token` comes from this lock, on this thread.
    unsafe fn unlock(&self, token: Self::Token);

    /// Releases the lock to a waiter, ahead of any thread that arrives. A lock that keeps its waiters
    /// in order does so anyway, and one that does not know its waiters cannot.
    ///
    /// # Safety
    ///
    /// As for [`unlock`](Self::unlock).
    #[inline]
    unsafe fn unlock_fair(&self, token: Self::Token) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.unlock(token) }
    }

    /// Whether the lock was held, or promised to a waiter, a moment ago.
    fn is_locked(&self) -> bool;

    /// The hand-off hook of a lock that chooses its next holder.
    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        None
    }
}

/// An algorithm whose waits can time out.
///
/// # Safety
///
/// A wait that gives up must leave the lock sound and usable. `wait` must accept a deadline, unless
/// `wait_timed` is replaced.
pub unsafe trait Timed: Algorithm {
    /// Like [`Algorithm::wait`], for a `waiter` that may have a deadline.
    ///
    /// # Safety
    ///
    /// As for [`Algorithm::wait`].
    #[inline]
    unsafe fn wait_timed(
        &self,
        place: Self::Place,
        waiter: &mut Waiter<'_>,
    ) -> Result<Self::Token, GaveUp> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.wait(place, waiter) }
    }
}

/// An algorithm whose waits another thread can end with a [`CancelToken`](crate::CancelToken).
///
/// # Safety
///
/// As for [`Timed`].
pub unsafe trait Cancellable: Timed {}
