//! What an algorithm supplies to become a [`SharedLock`](super::SharedLock).

use crate::wait::{GaveUp, Handoff, Idling, Waiter};

/// Shared access.
#[derive(Debug)]
pub enum Read {}

/// Exclusive access.
#[derive(Debug)]
pub enum Write {}

/// Shared access that one thread at a time can have, and turn into exclusive access.
#[derive(Debug)]
pub enum Upgradable {}

/// Shared access for a thread that may have it already.
#[derive(Debug)]
pub enum Nested {}

/// A reader-writer algorithm, with no data and no instrumentation.
///
/// # Safety
///
/// While a write token is outstanding no other token may be, and each release must happen before
/// the acquisitions that it held back. The lock must be safe to move or drop while a forgotten
/// token holds it.
pub unsafe trait RwAlgorithm:
    Access<Read> + Access<Write> + Send + Sync + Sized + 'static
{
    /// What its waits do. Saying so makes one cheaper to record.
    const IDLING: Idling = Idling::Unknown;
    /// An unlocked lock.
    const INIT: Self;

    /// Whether anyone held the lock, or was promised it, a moment ago.
    fn is_locked(&self) -> bool;

    /// Whether a writer held the lock, or kept new readers out, a moment ago.
    fn is_locked_exclusive(&self) -> bool;

    /// The hand-off hook of a lock that chooses its next holder.
    #[inline]
    fn handoff(&self) -> Option<&Handoff> {
        None
    }
}

/// One side of a [`RwAlgorithm`], where `M` is [`Read`], [`Write`] or one of their kin. Its items mirror those of
/// [`Algorithm`](crate::Algorithm).
pub trait Access<M> {
    /// The `kind` label of the metrics.
    const KIND: &'static str;
    /// What a holder keeps until it unlocks.
    type Token;
    /// What a failed first try passes to the wait.
    type Place;

    /// Takes the lock if that needs no wait.
    fn try_lock(&self) -> Option<Self::Token>;

    /// The first try of a thread that is ready to wait. [`wait`](Self::wait) must follow a failure.
    fn arrive(&self) -> Result<Self::Token, Self::Place>;

    /// Waits for the lock.
    ///
    /// # Safety
    ///
    /// `place` comes from this thread's last `arrive` on this side of this lock. `waiter` cannot be
    /// cancelled, and has a deadline only if the side is a [`TimedAccess`].
    unsafe fn wait(
        &self,
        place: Self::Place,
        waiter: &mut Waiter<'_>,
    ) -> Result<Self::Token, GaveUp>;

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// `token` comes from this side of this lock, on this thread.
    unsafe fn unlock(&self, token: Self::Token);

    /// As [`Algorithm::unlock_fair`](crate::Algorithm::unlock_fair).
    ///
    /// # Safety
    ///
    /// As for [`unlock`](Self::unlock).
    #[inline]
    unsafe fn unlock_fair(&self, token: Self::Token) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.unlock(token) }
    }
}

/// A side whose waits can time out.
///
/// # Safety
///
/// As for [`Timed`](crate::Timed).
pub unsafe trait TimedAccess<M>: Access<M> {
    /// Like [`Access::wait`], for a `waiter` that may have a deadline.
    ///
    /// # Safety
    ///
    /// As for [`Access::wait`].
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

/// An algorithm whose writer can become a reader with no other writer in between.
///
/// # Safety
///
/// The read token must keep the promises of [`RwAlgorithm`].
pub unsafe trait Downgrade: RwAlgorithm {
    /// Trades a write token for a read token.
    ///
    /// # Safety
    ///
    /// `token` comes from this lock, on this thread.
    unsafe fn downgrade(
        &self,
        token: <Self as Access<Write>>::Token,
    ) -> <Self as Access<Read>>::Token;
}

/// An algorithm with an [`Upgradable`] side. Its tokens carry nothing, so the functions take none.
///
/// # Safety
///
/// Each function trades the caller's token for another, with no writer in between, and keeps the
/// promises of [`RwAlgorithm`].
pub unsafe trait Upgrade:
    Downgrade
    + TimedAccess<Read, Token = ()>
    + TimedAccess<Write, Token = ()>
    + TimedAccess<Upgradable, Token = ()>
{
    /// Becomes the writer if that needs no wait.
    ///
    /// # Safety
    ///
    /// The caller is the upgradable reader.
    unsafe fn try_upgrade(&self) -> bool;

    /// Waits to become the writer. If it gives up, it is still the upgradable reader.
    ///
    /// # Safety
    ///
    /// The caller is the upgradable reader.
    unsafe fn wait_to_upgrade(&self, waiter: &mut Waiter<'_>) -> Result<(), GaveUp>;

    /// Becomes a plain reader.
    ///
    /// # Safety
    ///
    /// The caller is the upgradable reader.
    unsafe fn give_up_upgrade(&self);

    /// Becomes the upgradable reader.
    ///
    /// # Safety
    ///
    /// The caller is the writer.
    unsafe fn downgrade_to_upgradable(&self);
}
