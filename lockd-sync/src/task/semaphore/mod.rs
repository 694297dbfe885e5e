//! The tasks' semaphore.

mod permit;

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use permit::{OwnedSemaphorePermit, SemaphorePermit};
use tokio::sync::{self, AcquireError, TryAcquireError};

use super::Site;
use super::guard::kept_by;
use super::recorded::Probe;
use crate::probe::Kind;

const KIND: Kind = Kind::shared("task_semaphore");

/// [`tokio::sync::Semaphore`], visible to lockd. Kind `task_semaphore`.
///
/// Tasks that wait for a signal or for work are idle. So waits are not recorded while the latest
/// permit to end was forgotten, or while a semaphore that began with none has had none back.
#[derive(Debug)]
pub struct Semaphore {
    permits: sync::Semaphore,
    probe: Probe,
    is_lock: AtomicBool,
}

impl Semaphore {
    /// The most that one can have.
    pub const MAX_PERMITS: usize = sync::Semaphore::MAX_PERMITS;

    /// One with so many permits, named after the caller's file and line.
    #[track_caller]
    pub const fn new(permits: usize) -> Self {
        Self::with(Probe::here(), permits)
    }

    /// The same as [`new`](Self::new).
    #[track_caller]
    pub const fn const_new(permits: usize) -> Self {
        Self::new(permits)
    }

    /// One with the given name. Semaphores that share a name are summed.
    pub const fn named(name: &'static str, permits: usize) -> Self {
        Self::with(Probe::named(name), permits)
    }

    const fn with(probe: Probe, permits: usize) -> Self {
        Self {
            permits: sync::Semaphore::const_new(permits),
            probe,
            is_lock: AtomicBool::new(permits > 0),
        }
    }

    /// How many were free a moment ago.
    pub fn available_permits(&self) -> usize {
        self.permits.available_permits()
    }

    /// Adds so many.
    pub fn add_permits(&self, permits: usize) {
        self.permits.add_permits(permits);
    }

    /// Removes up to so many free ones, and returns how many that was.
    pub fn forget_permits(&self, permits: usize) -> usize {
        self.permits.forget_permits(permits)
    }

    /// Makes every wait fail, now and later. That is no timeout.
    pub fn close(&self) {
        self.permits.close();
    }

    /// Whether [`close`](Self::close) was called.
    pub fn is_closed(&self) -> bool {
        self.permits.is_closed()
    }

    /// Waits in line for a permit. It fails once the semaphore is closed.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = Result<SemaphorePermit<'_>, AcquireError>> {
        self.acquire_many(1)
    }

    /// The same for several permits at once.
    #[track_caller]
    pub fn acquire_many(
        &self,
        permits: u32,
    ) -> impl Future<Output = Result<SemaphorePermit<'_>, AcquireError>> {
        let site = Location::caller();
        self.take(permits, site)
    }

    /// Blocks the thread until it has a permit. It panics in asynchronous code.
    #[track_caller]
    pub fn blocking_acquire(&self) -> Result<SemaphorePermit<'_>, AcquireError> {
        self.blocking_acquire_many(1)
    }

    /// The same for several permits at once.
    #[track_caller]
    pub fn blocking_acquire_many(&self, permits: u32) -> Result<SemaphorePermit<'_>, AcquireError> {
        let is_busy = || self.is_lock.load(Relaxed) && self.available_permits() < permits as usize;
        let acquire = || self.permits.blocking_acquire_many(permits);
        let hold = self
            .probe
            .block(KIND, Location::caller(), is_busy, acquire)?;
        Ok(SemaphorePermit::new(self, hold))
    }

    /// Takes a permit if that needs no wait.
    #[track_caller]
    pub fn try_acquire(&self) -> Result<SemaphorePermit<'_>, TryAcquireError> {
        self.try_acquire_many(1)
    }

    /// The same for several permits at once.
    #[track_caller]
    pub fn try_acquire_many(&self, permits: u32) -> Result<SemaphorePermit<'_>, TryAcquireError> {
        let permit = self.permits.try_acquire_many(permits)?;
        let hold = self.probe.acquired(KIND, Location::caller(), permit);
        Ok(SemaphorePermit::new(self, hold))
    }

    /// Like [`acquire`](Self::acquire), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn acquire_owned(
        self: Arc<Self>,
    ) -> impl Future<Output = Result<OwnedSemaphorePermit, AcquireError>> {
        self.acquire_many_owned(1)
    }

    /// Like [`acquire_many`](Self::acquire_many), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn acquire_many_owned(
        self: Arc<Self>,
        permits: u32,
    ) -> impl Future<Output = Result<OwnedSemaphorePermit, AcquireError>> {
        let site = Location::caller();
        async move {
            let permit = self.kept().take(permits, site).await?;
            Ok(OwnedSemaphorePermit::new(self, permit))
        }
    }

    /// Like [`blocking_acquire`](Self::blocking_acquire), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn blocking_acquire_owned(self: Arc<Self>) -> Result<OwnedSemaphorePermit, AcquireError> {
        self.blocking_acquire_many_owned(1)
    }

    /// Like [`blocking_acquire_many`](Self::blocking_acquire_many), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn blocking_acquire_many_owned(
        self: Arc<Self>,
        permits: u32,
    ) -> Result<OwnedSemaphorePermit, AcquireError> {
        let permit = self.kept().blocking_acquire_many(permits)?;
        Ok(OwnedSemaphorePermit::new(self, permit))
    }

    /// Like [`try_acquire`](Self::try_acquire), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn try_acquire_owned(self: Arc<Self>) -> Result<OwnedSemaphorePermit, TryAcquireError> {
        self.try_acquire_many_owned(1)
    }

    /// Like [`try_acquire_many`](Self::try_acquire_many), for permits that keep the semaphore alive.
    #[track_caller]
    pub fn try_acquire_many_owned(
        self: Arc<Self>,
        permits: u32,
    ) -> Result<OwnedSemaphorePermit, TryAcquireError> {
        let permit = self.kept().try_acquire_many(permits)?;
        Ok(OwnedSemaphorePermit::new(self, permit))
    }

    async fn take(&self, permits: u32, site: Site) -> Result<SemaphorePermit<'_>, AcquireError> {
        let (is_lock, acquire) = (
            || self.is_lock.load(Relaxed),
            || self.permits.acquire_many(permits),
        );
        let hold = self.probe.acquire(KIND, site, is_lock, acquire).await?;
        Ok(SemaphorePermit::new(self, hold))
    }

    fn kept(self: &Arc<Self>) -> &'static Self {
        // SAFETY: each caller drops its borrow before the `Arc`, or puts both in a permit.
        unsafe { kept_by(self, |semaphore| semaphore) }
    }
}
