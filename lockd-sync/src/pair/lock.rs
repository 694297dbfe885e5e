//! The safe front of the two-party locks.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use super::PairAlgorithm;
use crate::probe::{Hold, Idling, Kind, Probed};
use crate::wait::Limit;

/// Data of type `T` behind the two-party algorithm `A`.
///
/// It is locked through a [`Party`], and the borrow checker lets only two exist.
///
/// ```
/// let mut count = lockd_sync::PetersonMutex::new(0);
/// std::thread::scope(|scope| {
///     for mut party in count.parties() {
///         scope.spawn(move || *party.lock() += 1);
///     }
/// });
/// assert_eq!(count.into_inner(), 2);
/// ```
pub struct PairLock<A, T: ?Sized> {
    raw: Probed<A>,
    data: UnsafeCell<T>,
}

// SAFETY: only a guard reaches the data through a shared reference, and there is one at a time.
unsafe impl<A: Sync, T: ?Sized + Send> Sync for PairLock<A, T> {}

impl<A: PairAlgorithm, T> PairLock<A, T> {
    /// An unlocked lock, named after the caller's file and line.
    #[track_caller]
    pub const fn new(value: T) -> Self {
        Self {
            raw: Probed::here(A::INIT),
            data: UnsafeCell::new(value),
        }
    }

    /// An unlocked lock with the given name.
    pub const fn named(name: &'static str, value: T) -> Self {
        Self {
            raw: Probed::named(name, A::INIT),
            data: UnsafeCell::new(value),
        }
    }

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<A: PairAlgorithm, T: ?Sized> PairLock<A, T> {
    /// The two handles, one for each thread.
    pub fn parties(&mut self) -> [Party<'_, A, T>; 2] {
        let lock = &*self;
        [0, 1].map(|me| Party { lock, me })
    }

    /// The data. The borrow proves that no locking is needed.
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }
}

/// One of the two handles of a [`PairLock`]. It can move to another thread, but not be copied.
pub struct Party<'a, A, T: ?Sized> {
    lock: &'a PairLock<A, T>,
    me: usize,
}

impl<A: PairAlgorithm, T: ?Sized> Party<'_, A, T> {
    /// Waits for the lock.
    #[inline]
    pub fn lock(&mut self) -> PartyGuard<'_, A, T> {
        let me = self.me;
        self.guard(Hold::certain(self.lock.raw.acquire(
            (Kind::exclusive(A::KIND), Idling::Unknown),
            |lock| lock.arrive(me).then_some(()).ok_or(()),
            |_| None,
            || Limit::None,
            move |lock, (), waiter| lock.wait(me, waiter),
        )))
    }

    /// Takes the lock if that needs no wait. Two parties that try at once may both fail.
    #[inline]
    pub fn try_lock(&mut self) -> Option<PartyGuard<'_, A, T>> {
        let hold = self
            .lock
            .raw
            .try_acquire(Kind::exclusive(A::KIND), |lock| {
                let entered = lock.arrive(self.me);
                if !entered {
                    lock.leave(self.me);
                }
                entered.then_some(())
            })?;
        Some(self.guard(hold))
    }

    #[inline]
    fn guard(&self, hold: Hold<()>) -> PartyGuard<'_, A, T> {
        PartyGuard {
            party: self,
            hold: ManuallyDrop::new(hold),
            data: PhantomData,
        }
    }
}

/// Holds a [`PairLock`] until it is dropped. It cannot leave its thread.
#[must_use = "the lock is released when the guard is dropped"]
pub struct PartyGuard<'a, A: PairAlgorithm, T: ?Sized> {
    party: &'a Party<'a, A, T>,
    hold: ManuallyDrop<Hold<()>>,
    /// Makes the guard `Sync` only if `T` is.
    data: PhantomData<&'a mut T>,
}

impl<A: PairAlgorithm, T: ?Sized> Deref for PartyGuard<'_, A, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.party.lock.data.get() }
    }
}

impl<A: PairAlgorithm, T: ?Sized> DerefMut for PartyGuard<'_, A, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.party.lock.data.get() }
    }
}

impl<A: PairAlgorithm, T: ?Sized> Drop for PartyGuard<'_, A, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is its last use.
        let hold = unsafe { ManuallyDrop::take(&mut self.hold) };
        hold.release(|()| self.party.lock.raw.algorithm.leave(self.party.me));
    }
}
