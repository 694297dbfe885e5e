//! The guards of the tasks' reader-writer lock.

use std::panic::Location;
use std::sync::Arc;

use super::{READ, ReadHold, RwLock, WriteHold};
use crate::task::guard::{Exclusive, Shared, derefs, maps};

/// Holds a [`RwLock`] for reading until it is dropped.
#[must_use = "if unused the RwLock will immediately unlock"]
pub struct RwLockReadGuard<'a, T: ?Sized> {
    hold: ReadHold<'a>,
    data: Shared<T>,
}

/// Holds a [`RwLock`] for writing until it is dropped.
#[must_use = "if unused the RwLock will immediately unlock"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    hold: WriteHold<'a>,
    data: Exclusive<T>,
}

/// A [`RwLockWriteGuard`] narrowed to a part of the data.
#[must_use = "if unused the RwLock will immediately unlock"]
pub struct RwLockMappedWriteGuard<'a, T: ?Sized> {
    hold: WriteHold<'a>,
    data: Exclusive<T>,
}

/// Holds a [`RwLock`] for reading and keeps it alive until it is dropped.
pub struct OwnedRwLockReadGuard<T: ?Sized, U: ?Sized = T> {
    hold: ReadHold<'static>,
    data: Shared<U>,
    lock: Arc<RwLock<T>>,
}

/// Holds a [`RwLock`] for writing and keeps it alive until it is dropped.
pub struct OwnedRwLockWriteGuard<T: ?Sized> {
    hold: WriteHold<'static>,
    data: Exclusive<T>,
    lock: Arc<RwLock<T>>,
}

/// An [`OwnedRwLockWriteGuard`] narrowed to a part of the data.
pub struct OwnedRwLockMappedWriteGuard<T: ?Sized, U: ?Sized = T> {
    hold: WriteHold<'static>,
    data: Exclusive<U>,
    lock: Arc<RwLock<T>>,
}

derefs!([T: ?Sized] RwLockReadGuard<'_, T> => T);
derefs!(mut [T: ?Sized] RwLockWriteGuard<'_, T> => T);
derefs!(mut [T: ?Sized] RwLockMappedWriteGuard<'_, T> => T);
derefs!([T: ?Sized, U: ?Sized] OwnedRwLockReadGuard<T, U> => U);
derefs!(mut [T: ?Sized] OwnedRwLockWriteGuard<T> => T);
derefs!(mut [T: ?Sized, U: ?Sized] OwnedRwLockMappedWriteGuard<T, U> => U);

/// Gives a write guard the functions that turn it into a `$read`, which takes over the fields in braces.
macro_rules! downgrades {
    ($read:ident<$first:tt> { $($kept:ident),* }) => {
        /// Becomes a reader, with no writer in between. It counts as an uncontended read.
        #[track_caller]
        pub fn downgrade(self) -> $read<$first, T> {
            Self::downgrade_map(self, |data| data)
        }

        /// Becomes a reader of a part of the data.
        #[track_caller]
        pub fn downgrade_map<F: FnOnce(&T) -> &V, V: ?Sized>(this: Self, part: F) -> $read<$first, V> {
            let always = Self::try_downgrade_map(this, |data| Some(part(data)));
            always.unwrap_or_else(|_| unreachable!())
        }

        /// Becomes a reader of a part of the data, or stays a writer if there is none.
        #[track_caller]
        pub fn try_downgrade_map<F: FnOnce(&T) -> Option<&V>, V: ?Sized>(
            this: Self,
            part: F,
        ) -> Result<$read<$first, V>, Self> {
            // SAFETY: the hold moves with it, and still lets it read.
            let Some(data) = part(this.data.get()).map(|part| unsafe { Shared::new(part) }) else {
                return Err(this);
            };
            let hold = this.hold.exchange(READ, Location::caller(), |guard| guard.downgrade());
            Ok($read { hold, data, $($kept: this.$kept),* })
        }
    };
}

impl<'a, T: ?Sized> RwLockReadGuard<'a, T> {
    pub(super) fn new(lock: &'a RwLock<T>, hold: ReadHold<'a>) -> Self {
        // SAFETY: the hold is of this lock.
        let data = unsafe { Shared::new(lock.data.get()) };
        Self { hold, data }
    }

    maps!([F, V: ?Sized] Shared::get(&T) -> &V, RwLockReadGuard<'a, V> { hold });
}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    pub(super) fn new(lock: &'a RwLock<T>, hold: WriteHold<'a>) -> Self {
        // SAFETY: the hold is of this lock.
        let data = unsafe { Exclusive::new(lock.data.get()) };
        Self { hold, data }
    }

    maps!([F, V: ?Sized] Exclusive::get_mut(&mut T) -> &mut V, RwLockMappedWriteGuard<'a, V> { hold });
    downgrades!(RwLockReadGuard<'a> {});

    /// A mapped guard for all of the data.
    pub fn into_mapped(this: Self) -> RwLockMappedWriteGuard<'a, T> {
        Self::map(this, |data| data)
    }
}

impl<'a, T: ?Sized> RwLockMappedWriteGuard<'a, T> {
    maps!([F, V: ?Sized] Exclusive::get_mut(&mut T) -> &mut V, RwLockMappedWriteGuard<'a, V> { hold });
}

impl<T: ?Sized> OwnedRwLockReadGuard<T> {
    pub(super) fn new(lock: Arc<RwLock<T>>, hold: ReadHold<'static>) -> Self {
        // SAFETY: the hold is of this lock.
        let data = unsafe { Shared::new(lock.data.get()) };
        Self { hold, data, lock }
    }
}

impl<T: ?Sized, U: ?Sized> OwnedRwLockReadGuard<T, U> {
    maps!([F, V: ?Sized] Shared::get(&U) -> &V, OwnedRwLockReadGuard<T, V> { hold, lock });

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        &this.lock
    }
}

impl<T: ?Sized> OwnedRwLockWriteGuard<T> {
    pub(super) fn new(lock: Arc<RwLock<T>>, hold: WriteHold<'static>) -> Self {
        // SAFETY: the hold is of this lock.
        let data = unsafe { Exclusive::new(lock.data.get()) };
        Self { hold, data, lock }
    }

    maps!([F, V: ?Sized] Exclusive::get_mut(&mut T) -> &mut V, OwnedRwLockMappedWriteGuard<T, V> { hold, lock });
    downgrades!(OwnedRwLockReadGuard<T> { lock });

    /// A mapped guard for all of the data.
    pub fn into_mapped(this: Self) -> OwnedRwLockMappedWriteGuard<T> {
        Self::map(this, |data| data)
    }

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        &this.lock
    }
}

impl<T: ?Sized, U: ?Sized> OwnedRwLockMappedWriteGuard<T, U> {
    maps!([F, V: ?Sized] Exclusive::get_mut(&mut U) -> &mut V, OwnedRwLockMappedWriteGuard<T, V> { hold, lock });

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        &this.lock
    }
}
