//! Test-and-test-and-set (Rudolph and Segall, 1984).

use super::{Algorithm, Cancellable, Lock, Tas, Timed};
use crate::wait::{Backoff, GaveUp, Idling, Pause, Policy, Waiter};

/// A spin lock whose waiters read a flag, and swap it only when it looks clear. Kind `ttas`.
///
/// Use it for very short sections among a few threads that each have a CPU. Do not use it with
/// many waiters, which all rush at each release, or where the holder can be preempted or sleep.
pub type TtasMutex<T> = Lock<Ttas, T>;

/// [`TtasMutex`] with exponential back-off.
///
/// Use it for throughput on short sections when every thread has a CPU. Do not use it where the
/// worst wait matters: the longer a thread has waited, the less often it looks.
pub type TtasBackoffMutex<T> = Lock<Ttas<Backoff>, T>;

/// The algorithm of [`TtasMutex`]. It differs from [`Tas`] only in how it waits.
pub struct Ttas<P = Pause>(Tas<P>);

// SAFETY: every token comes from the test-and-set lock inside.
unsafe impl<P: Policy> Algorithm for Ttas<P> {
    const KIND: &'static str = "ttas";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self(Tas::INIT);
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        if self.is_locked() {
            return None;
        }
        self.0.try_lock()
    }

    /// Swaps at once: a test first would fetch a free lock's line twice.
    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.0.arrive()
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        loop {
            waiter.idle::<P>(&self.0.locked, None, || self.is_locked());
            if self.try_lock().is_some() {
                return Ok(());
            }
            waiter.check()?;
        }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock(()) }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

// SAFETY: a waiter leaves nothing in the lock.
unsafe impl<P: Policy> Timed for Ttas<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for Ttas<P> {}
