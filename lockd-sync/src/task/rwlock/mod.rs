//! The tasks' reader-writer lock.

mod guards;

use std::cell::UnsafeCell;
use std::panic::Location;
use std::sync::Arc;

pub use guards::{
    OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard,
    RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard,
};
use tokio::sync::{self, TryLockError};

use super::Site;
use super::guard::{certain, kept_by, owns_data};
use super::recorded::{Hold, Probe};
use crate::probe::Kind;

const READ: Kind = Kind::shared("task_rwlock_read");
const WRITE: Kind = Kind::exclusive("task_rwlock_write");

type ReadHold<'a> = Hold<'a, sync::RwLockReadGuard<'a, ()>>;
type WriteHold<'a> = Hold<'a, sync::RwLockWriteGuard<'a, ()>>;

/// [`tokio::sync::RwLock`], visible to lockd. Kinds `task_rwlock_read` and `task_rwlock_write`.
///
/// Use it where a guard must live across an await. Elsewhere [`crate::RwLock`] is faster.
pub struct RwLock<T: ?Sized> {
    raw: Raw,
    data: UnsafeCell<T>,
}

// SAFETY: one writer, or any number of readers, reach the data.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

struct Raw {
    lock: sync::RwLock<()>,
    probe: Probe,
}

impl Raw {
    async fn read(&self, site: Site) -> ReadHold<'_> {
        let lock = async || Ok(self.lock.read().await);
        certain(self.probe.acquire(READ, site, || true, lock).await)
    }

    async fn write(&self, site: Site) -> WriteHold<'_> {
        let lock = async || Ok(self.lock.write().await);
        certain(self.probe.acquire(WRITE, site, || true, lock).await)
    }

    #[track_caller]
    fn try_read(&self) -> Result<ReadHold<'_>, TryLockError> {
        Ok(self
            .probe
            .acquired(READ, Location::caller(), self.lock.try_read()?))
    }

    #[track_caller]
    fn try_write(&self) -> Result<WriteHold<'_>, TryLockError> {
        Ok(self
            .probe
            .acquired(WRITE, Location::caller(), self.lock.try_write()?))
    }
}

owns_data!(RwLock, try_read);

impl<T> RwLock<T> {
    /// An unlocked lock, named after the caller's file and line.
    #[track_caller]
    pub const fn new(value: T) -> Self {
        Self::with(sync::RwLock::const_new(()), Probe::here(), value)
    }

    /// The same as [`new`](Self::new).
    #[track_caller]
    pub const fn const_new(value: T) -> Self {
        Self::new(value)
    }

    /// An unlocked lock with the given name. Locks that share a name are summed.
    pub const fn named(name: &'static str, value: T) -> Self {
        Self::with(sync::RwLock::const_new(()), Probe::named(name), value)
    }

    /// Like [`new`](Self::new), for at most so many readers at once. It panics where tokio's does.
    #[track_caller]
    pub fn with_max_readers(value: T, max_reads: u32) -> Self {
        Self::with(
            sync::RwLock::with_max_readers((), max_reads),
            Probe::here(),
            value,
        )
    }

    /// The same, for a constant.
    #[track_caller]
    pub const fn const_with_max_readers(value: T, max_reads: u32) -> Self {
        Self::with(
            sync::RwLock::const_with_max_readers((), max_reads),
            Probe::here(),
            value,
        )
    }

    const fn with(lock: sync::RwLock<()>, probe: Probe, value: T) -> Self {
        Self {
            raw: Raw { lock, probe },
            data: UnsafeCell::new(value),
        }
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits in line for shared access. Dropping the future gives up the place.
    #[track_caller]
    pub fn read(&self) -> impl Future<Output = RwLockReadGuard<'_, T>> {
        let site = Location::caller();
        async move { RwLockReadGuard::new(self, self.raw.read(site).await) }
    }

    /// Blocks the thread until it has shared access. It panics in asynchronous code.
    #[track_caller]
    pub fn blocking_read(&self) -> RwLockReadGuard<'_, T> {
        let Raw { lock, probe } = &self.raw;
        let (is_busy, lock) = (|| lock.try_read().is_err(), || Ok(lock.blocking_read()));
        RwLockReadGuard::new(
            self,
            certain(probe.block(READ, Location::caller(), is_busy, lock)),
        )
    }

    /// Takes shared access if that needs no wait.
    #[track_caller]
    pub fn try_read(&self) -> Result<RwLockReadGuard<'_, T>, TryLockError> {
        Ok(RwLockReadGuard::new(self, self.raw.try_read()?))
    }

    /// Like [`read`](Self::read), for a guard that keeps the lock alive.
    #[track_caller]
    pub fn read_owned(self: Arc<Self>) -> impl Future<Output = OwnedRwLockReadGuard<T>> {
        let site = Location::caller();
        async move {
            let hold = self.kept().read(site).await;
            OwnedRwLockReadGuard::new(self, hold)
        }
    }

    /// Like [`try_read`](Self::try_read), for a guard that keeps the lock alive.
    #[track_caller]
    pub fn try_read_owned(self: Arc<Self>) -> Result<OwnedRwLockReadGuard<T>, TryLockError> {
        let hold = self.kept().try_read()?;
        Ok(OwnedRwLockReadGuard::new(self, hold))
    }

    /// Waits in line for exclusive access. Dropping the future gives up the place.
    #[track_caller]
    pub fn write(&self) -> impl Future<Output = RwLockWriteGuard<'_, T>> {
        let site = Location::caller();
        async move { RwLockWriteGuard::new(self, self.raw.write(site).await) }
    }

    /// Blocks the thread until it has exclusive access. It panics in asynchronous code.
    #[track_caller]
    pub fn blocking_write(&self) -> RwLockWriteGuard<'_, T> {
        let Raw { lock, probe } = &self.raw;
        let (is_busy, lock) = (|| lock.try_write().is_err(), || Ok(lock.blocking_write()));
        RwLockWriteGuard::new(
            self,
            certain(probe.block(WRITE, Location::caller(), is_busy, lock)),
        )
    }

    /// Takes exclusive access if that needs no wait.
    #[track_caller]
    pub fn try_write(&self) -> Result<RwLockWriteGuard<'_, T>, TryLockError> {
        Ok(RwLockWriteGuard::new(self, self.raw.try_write()?))
    }

    /// Like [`write`](Self::write), for a guard that keeps the lock alive.
    #[track_caller]
    pub fn write_owned(self: Arc<Self>) -> impl Future<Output = OwnedRwLockWriteGuard<T>> {
        let site = Location::caller();
        async move {
            let hold = self.kept().write(site).await;
            OwnedRwLockWriteGuard::new(self, hold)
        }
    }

    /// Like [`try_write`](Self::try_write), for a guard that keeps the lock alive.
    #[track_caller]
    pub fn try_write_owned(self: Arc<Self>) -> Result<OwnedRwLockWriteGuard<T>, TryLockError> {
        let hold = self.kept().try_write()?;
        Ok(OwnedRwLockWriteGuard::new(self, hold))
    }

    fn kept(self: &Arc<Self>) -> &'static Raw {
        // SAFETY: each caller drops its borrow before the `Arc`, or puts both in a guard.
        unsafe { kept_by(self, |lock| &lock.raw) }
    }
}
