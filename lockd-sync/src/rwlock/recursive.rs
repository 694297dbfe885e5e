//! Reads of the sleeping lock that may be inside others. They go past a waiting writer while any
//! reader is in, since that reader may be the same thread.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::sleeping::{CLOSED, FULL, READER, UPGRADED};
use super::{
    Access, Downgrade, MappedReadGuard, MappedWriteGuard, Nested, Read, ReadGuard, RwAlgorithm,
    SharedLock, Sleeping, TimedAccess, Upgradable, UpgradableReadGuard, Upgrade, Write, WriteGuard,
};
use crate::wait::{GaveUp, Idling, Waiter};

impl Access<Nested> for Sleeping {
    const KIND: &'static str = <Self as Access<Read>>::KIND;
    type Token = ();
    type Place = ();

    #[inline]
    fn try_lock(&self) -> Option<()> {
        let join = |state| {
            let has_reader = state >= READER && state & (UPGRADED | FULL) == 0;
            (has_reader || state & CLOSED == 0).then_some(state + READER)
        };
        self.state
            .fetch_update(Acquire, Relaxed, join)
            .ok()
            .map(drop)
    }

    #[inline]
    fn arrive(&self) -> Result<(), ()> {
        Access::<Nested>::try_lock(self).ok_or(())
    }

    /// There was no reader, so this one is inside none.
    unsafe fn wait(&self, (): (), waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        // SAFETY: the caller's promise is the same.
        unsafe { Access::<Read>::wait(self, (), waiter) }
    }

    #[inline]
    unsafe fn unlock(&self, (): ()) {
        // SAFETY: the caller is counted as a reader.
        unsafe { Access::<Read>::unlock(self, ()) }
    }
}

// SAFETY: as for a plain read.
unsafe impl TimedAccess<Nested> for Sleeping {}

/// A [`RwLock`](crate::RwLock) in which every read is recursive. It has the same kinds.
///
/// Use it where reads nest. Do not use it where they overlap without end, which starves writers.
pub type RecursiveRwLock<T> = SharedLock<Recursive, T>;

/// Holds a [`RecursiveRwLock`] for reading until it is dropped.
pub type RecursiveRwLockReadGuard<'a, T> = ReadGuard<'a, Recursive, T>;
/// The same, with the sole right to upgrade.
pub type RecursiveRwLockUpgradableReadGuard<'a, T> = UpgradableReadGuard<'a, Recursive, T>;
/// Holds a [`RecursiveRwLock`] for writing until it is dropped.
pub type RecursiveRwLockWriteGuard<'a, T> = WriteGuard<'a, Recursive, T>;
/// A [`RecursiveRwLockReadGuard`] narrowed to a part of the data.
pub type MappedRecursiveRwLockReadGuard<'a, T> = MappedReadGuard<'a, Recursive, T>;
/// A [`RecursiveRwLockWriteGuard`] narrowed to a part of the data.
pub type MappedRecursiveRwLockWriteGuard<'a, T> = MappedWriteGuard<'a, Recursive, T>;

/// The algorithm of [`RecursiveRwLock`].
pub struct Recursive(Sleeping);

/// Each side is the named one of [`Sleeping`], whose promises are the same.
macro_rules! sides {
    ($($side:ty => $inner:ty),*) => {$(
        impl Access<$side> for Recursive {
            const KIND: &'static str = <Sleeping as Access<$inner>>::KIND;
            type Token = ();
            type Place = <Sleeping as Access<$inner>>::Place;

            #[inline]
            fn try_lock(&self) -> Option<()> {
                Access::<$inner>::try_lock(&self.0)
            }

            #[inline]
            fn arrive(&self) -> Result<(), <Sleeping as Access<$inner>>::Place> {
                Access::<$inner>::arrive(&self.0)
            }

            unsafe fn wait(&self, place: <Sleeping as Access<$inner>>::Place, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
                // SAFETY: see above.
                unsafe { Access::<$inner>::wait(&self.0, place, waiter) }
            }

            #[inline]
            unsafe fn unlock(&self, (): ()) {
                // SAFETY: see above.
                unsafe { Access::<$inner>::unlock(&self.0, ()) }
            }

            unsafe fn unlock_fair(&self, (): ()) {
                // SAFETY: see above.
                unsafe { Access::<$inner>::unlock_fair(&self.0, ()) }
            }
        }

        // SAFETY: see above.
        unsafe impl TimedAccess<$side> for Recursive {}
    )*};
}

sides!(Read => Nested, Write => Write, Upgradable => Upgradable);

// SAFETY: `Sleeping` keeps the promises.
unsafe impl RwAlgorithm for Recursive {
    const IDLING: Idling = Idling::Sleeps;
    const INIT: Self = Self(Sleeping::INIT);

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.0.is_locked_exclusive()
    }
}

// SAFETY: as above.
unsafe impl Downgrade for Recursive {
    unsafe fn downgrade(&self, (): ()) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.downgrade(()) }
    }
}

// SAFETY: as above.
unsafe impl Upgrade for Recursive {
    unsafe fn try_upgrade(&self) -> bool {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.try_upgrade() }
    }

    unsafe fn wait_to_upgrade(&self, waiter: &mut Waiter<'_>) -> Result<(), GaveUp> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.wait_to_upgrade(waiter) }
    }

    unsafe fn give_up_upgrade(&self) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.give_up_upgrade() }
    }

    unsafe fn downgrade_to_upgradable(&self) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.downgrade_to_upgradable() }
    }
}
