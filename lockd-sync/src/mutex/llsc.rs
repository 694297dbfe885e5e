//! A lock from load-linked and store-conditional, which aarch64 calls exclusives.

use std::arch::asm;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Algorithm, Cancellable, Lock, Timed};
use crate::wait::{GaveUp, Idling, Monitor, Policy, Waiter};

/// A spin lock taken with `ldaxr` and `stxr`, whose waiters rest in `wfe`. Kind `llsc`.
///
/// Use it on cores without the atomic instructions of Armv8.1, or to compare with them. Do not use
/// it where those exist, since they scale better, or where fairness matters.
pub type LlScMutex<T> = Lock<LlSc, T>;

/// The algorithm of [`LlScMutex`].
pub struct LlSc<P = Monitor> {
    locked: AtomicU32,
    policy: std::marker::PhantomData<P>,
}

// SAFETY: the store succeeds only if nobody wrote the word since the load found it clear.
unsafe impl<P: Policy> Algorithm for LlSc<P> {
    const KIND: &'static str = "llsc";
    const IDLING: Idling = Idling::Spins;
    const INIT: Self = Self {
        locked: AtomicU32::new(0),
        policy: std::marker::PhantomData,
    };
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        let found: u32;
        // SAFETY: it is a compare-and-swap on the lock's own word. `ldaxr` acquires, and pairs with
        // `unlock`. It is one block because a spill between the two could clear the reservation.
        unsafe {
            asm!(
                "2: ldaxr {found:w}, [{word}]",
                "   cbnz {found:w}, 3f",
                "   stxr {failed:w}, {one:w}, [{word}]",
                "   cbnz {failed:w}, 2b",
                "3:",
                word = in(reg) self.locked.as_ptr(),
                one = in(reg) 1u32,
                found = out(reg) found,
                failed = out(reg) _,
                options(nostack, preserves_flags),
            );
        }
        (found == 0).then_some(())
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        self.try_lock().ok_or(())
    }

    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        while self.try_lock().is_none() {
            waiter.spin_while::<P>(&self.locked, || self.is_locked())?;
        }
        Ok(())
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // Pairs with `try_lock`. It also clears the waiters' reservations, which ends their `wfe`.
        self.locked.store(0, Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.locked.load(Relaxed) != 0
    }
}

// SAFETY: a waiter leaves nothing in the lock.
unsafe impl<P: Policy> Timed for LlSc<P> {}
// SAFETY: as above.
unsafe impl<P: Policy> Cancellable for LlSc<P> {}
