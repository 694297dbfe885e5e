//! The tasks' mutex.

use std::cell::UnsafeCell;
use std::panic::Location;
use std::sync::Arc;

use tokio::sync::{self, TryLockError};

use super::Site;
use super::guard::{Exclusive, certain, derefs, kept_by, maps, owns_data};
use super::recorded::{self, Probe};
use crate::probe::Kind;

const KIND: Kind = Kind::exclusive("task_mutex");

type Hold<'a> = recorded::Hold<'a, sync::MutexGuard<'a, ()>>;

/// [`tokio::sync::Mutex`], visible to lockd. Kind `task_mutex`.
///
/// Use it where a guard must live across an await. Elsewhere [`crate::Mutex`] is faster.
pub struct Mutex<T: ?Sized> {
    raw: Raw,
    data: UnsafeCell<T>,
}

// SAFETY: one guard at a time reaches the data.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

struct Raw {
    lock: sync::Mutex<()>,
    probe: Probe,
}

impl Raw {
    async fn lock(&self, site: Site) -> Hold<'_> {
        let lock = async || Ok(self.lock.lock().await);
        certain(self.probe.acquire(KIND, site, || true, lock).await)
    }

    #[track_caller]
    fn blocking_lock(&self) -> Hold<'_> {
        let is_busy = || self.lock.try_lock().is_err();
        let lock = || Ok(self.lock.blocking_lock());
        certain(self.probe.block(KIND, Location::caller(), is_busy, lock))
    }

    #[track_caller]
    fn try_lock(&self) -> Result<Hold<'_>, TryLockError> {
        Ok(self
            .probe
            .acquired(KIND, Location::caller(), self.lock.try_lock()?))
    }
}

owns_data!(Mutex, try_lock);

impl<T> Mutex<T> {
    /// An unlocked mutex, named after the caller's file and line.
    #[track_caller]
    pub const fn new(value: T) -> Self {
        Self::with(Probe::here(), value)
    }

    /// The same as [`new`](Self::new).
    #[track_caller]
    pub const fn const_new(value: T) -> Self {
        Self::new(value)
    }

    /// An unlocked mutex with the given name. Locks that share a name are summed.
    pub const fn named(name: &'static str, value: T) -> Self {
        Self::with(Probe::named(name), value)
    }

    const fn with(probe: Probe, value: T) -> Self {
        let lock = sync::Mutex::const_new(());
        Self {
            raw: Raw { lock, probe },
            data: UnsafeCell::new(value),
        }
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits in line for the lock. Dropping the future gives up the place.
    #[track_caller]
    pub fn lock(&self) -> impl Future<Output = MutexGuard<'_, T>> {
        let site = Location::caller();
        async move { self.guard(self.raw.lock(site).await) }
    }

    /// Blocks the thread until it has the lock. It panics in asynchronous code.
    #[track_caller]
    pub fn blocking_lock(&self) -> MutexGuard<'_, T> {
        self.guard(self.raw.blocking_lock())
    }

    /// Takes the lock if that needs no wait.
    #[track_caller]
    pub fn try_lock(&self) -> Result<MutexGuard<'_, T>, TryLockError> {
        Ok(self.guard(self.raw.try_lock()?))
    }

    /// Like [`lock`](Self::lock), for a guard that keeps the mutex alive.
    #[track_caller]
    pub fn lock_owned(self: Arc<Self>) -> impl Future<Output = OwnedMutexGuard<T>> {
        let site = Location::caller();
        async move {
            let hold = self.kept().lock(site).await;
            self.owned_guard(hold)
        }
    }

    /// Like [`blocking_lock`](Self::blocking_lock), for a guard that keeps the mutex alive.
    #[track_caller]
    pub fn blocking_lock_owned(self: Arc<Self>) -> OwnedMutexGuard<T> {
        let hold = self.kept().blocking_lock();
        self.owned_guard(hold)
    }

    /// Like [`try_lock`](Self::try_lock), for a guard that keeps the mutex alive.
    #[track_caller]
    pub fn try_lock_owned(self: Arc<Self>) -> Result<OwnedMutexGuard<T>, TryLockError> {
        let hold = self.kept().try_lock()?;
        Ok(self.owned_guard(hold))
    }

    fn kept(self: &Arc<Self>) -> &'static Raw {
        // SAFETY: each caller drops its borrow before the `Arc`, or puts both in a guard.
        unsafe { kept_by(self, |lock| &lock.raw) }
    }

    fn guard<'a>(&'a self, hold: Hold<'a>) -> MutexGuard<'a, T> {
        // SAFETY: the hold is of this mutex.
        let data = unsafe { Exclusive::new(self.data.get()) };
        MutexGuard {
            hold,
            data,
            lock: self,
        }
    }

    fn owned_guard(self: Arc<Self>, hold: Hold<'static>) -> OwnedMutexGuard<T> {
        // SAFETY: the hold is of this mutex.
        let data = unsafe { Exclusive::new(self.data.get()) };
        OwnedMutexGuard {
            hold,
            data,
            lock: self,
        }
    }
}

/// Holds a [`Mutex`] until it is dropped.
#[must_use = "if unused the Mutex will immediately unlock"]
pub struct MutexGuard<'a, T: ?Sized> {
    hold: Hold<'a>,
    data: Exclusive<T>,
    lock: &'a Mutex<T>,
}

/// A [`MutexGuard`] narrowed to a part of the data.
#[must_use = "if unused the Mutex will immediately unlock"]
pub struct MappedMutexGuard<'a, T: ?Sized> {
    hold: Hold<'a>,
    data: Exclusive<T>,
}

/// Holds a [`Mutex`] and keeps it alive until it is dropped.
pub struct OwnedMutexGuard<T: ?Sized> {
    hold: Hold<'static>,
    data: Exclusive<T>,
    lock: Arc<Mutex<T>>,
}

/// An [`OwnedMutexGuard`] narrowed to a part of the data.
pub struct OwnedMappedMutexGuard<T: ?Sized, U: ?Sized = T> {
    hold: Hold<'static>,
    data: Exclusive<U>,
    lock: Arc<Mutex<T>>,
}

derefs!(mut [T: ?Sized] MutexGuard<'_, T> => T);
derefs!(mut [T: ?Sized] MappedMutexGuard<'_, T> => T);
derefs!(mut [T: ?Sized] OwnedMutexGuard<T> => T);
derefs!(mut [T: ?Sized, U: ?Sized] OwnedMappedMutexGuard<T, U> => U);

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    maps!([V: ?Sized, F] Exclusive::get_mut(&mut T) -> &mut V, MappedMutexGuard<'a, V> { hold });

    /// The mutex that it holds.
    pub fn mutex(this: &Self) -> &'a Mutex<T> {
        this.lock
    }
}

impl<'a, T: ?Sized> MappedMutexGuard<'a, T> {
    maps!([V: ?Sized, F] Exclusive::get_mut(&mut T) -> &mut V, MappedMutexGuard<'a, V> { hold });
}

impl<T: ?Sized> OwnedMutexGuard<T> {
    maps!([V: ?Sized, F] Exclusive::get_mut(&mut T) -> &mut V, OwnedMappedMutexGuard<T, V> { hold, lock });

    /// The mutex that it holds.
    pub fn mutex(this: &Self) -> &Arc<Mutex<T>> {
        &this.lock
    }
}

impl<T: ?Sized, U: ?Sized> OwnedMappedMutexGuard<T, U> {
    maps!([V: ?Sized, F] Exclusive::get_mut(&mut U) -> &mut V, OwnedMappedMutexGuard<T, V> { hold, lock });
}
