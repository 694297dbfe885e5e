//! Test-and-set.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Algorithm, Cancellable, Lock, Timed};
use crate::machine::AtomicU32;
use crate::wait::{Backoff, GaveUp, Idling, Pause, Policy, Waiter};

/// A spin lock whose waiters swap a flag until they find it clear. Kind `tas`.
///
/// Use it as a baseline, or for a tiny section that is almost never contended. Do not use it under
/// contention: every try takes the cache line from the holder, and a waiter can starve.
pub type TasMutex<T> = Lock<Tas, T>;

/// [`TasMutex`] with exponential back-off.
///
/// Use it for throughput on short sections when every thread has a CPU. Do not use it where the
/// worst wait matters: the longer a thread has waited, the less often it tries.
pub type TasBackoffMutex<T> = Lock<Tas<Backoff>, T>;

/// The algorithm of [`TasMutex`].
pub struct Tas<P = Pause> {
    /// A word, since with a byte a lock and unlock takes nearly twice as long on AMD's Zen 3.
    pub(super) locked: AtomicU32,
    policy: PhantomData<P>,
}

// SAFETY: only one swap finds the flag clear, and it acquires the store that cleared it.
unsafe impl<P: Policy> Algorithm for Tas<P> {
    const KIND: &'static str = "tas";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self {
        locked: AtomicU32::new(0),
        policy: PhantomData,
    };
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        // Pairs with `unlock`.
        (self.locked.swap(1, Acquire) == 0).then_some(())
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.try_lock().ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        loop {
            waiter.idle::<P>(&self.locked, None, || self.is_locked());
            if self.try_lock().is_some() {
                return Ok(());
            }
            waiter.check()?;
        }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // Pairs with `try_lock`.
        self.locked.store(0, Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.locked.load(Relaxed) != 0
    }
}

// SAFETY: a waiter leaves nothing in the lock.
unsafe impl<P: Policy> Timed for Tas<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for Tas<P> {}
