//! The permits of the tasks' semaphore.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync;

use super::Semaphore;
use crate::task::recorded;

type Hold<'a> = recorded::Hold<'a, sync::SemaphorePermit<'a>>;

/// Permits of a [`Semaphore`], which go back to it when this is dropped.
#[must_use]
#[derive(Debug)]
pub struct SemaphorePermit<'a> {
    ending: Ending<'a>,
    hold: Hold<'a>,
}

/// Tells the semaphore whether its permits come back.
#[derive(Debug)]
struct Ending<'a> {
    semaphore: &'a Semaphore,
    comes_back: bool,
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.semaphore.is_lock.store(self.comes_back, Relaxed);
    }
}

impl<'a> SemaphorePermit<'a> {
    pub(super) fn new(semaphore: &'a Semaphore, hold: Hold<'a>) -> Self {
        let ending = Ending {
            semaphore,
            comes_back: true,
        };
        Self { ending, hold }
    }

    /// Ends them without giving them back.
    pub fn forget(mut self) {
        self.ending.comes_back = false;
        self.hold.end_with(sync::SemaphorePermit::forget);
    }

    /// Takes over those of `other`. It panics if they are another semaphore's.
    #[track_caller]
    pub fn merge(&mut self, other: Self) {
        self.hold.merge(other.hold.end_with(|permit| permit));
    }

    /// Takes so many out, if it has them.
    pub fn split(&mut self, permits: usize) -> Option<Self> {
        let part = sync::SemaphorePermit::split(&mut self.hold, permits)?;
        Some(Self::new(self.ending.semaphore, self.hold.split(part)))
    }

    /// Whose they are.
    pub fn semaphore(&self) -> &Semaphore {
        self.ending.semaphore
    }

    /// How many it has.
    pub fn num_permits(&self) -> usize {
        self.hold.num_permits()
    }
}

/// A [`SemaphorePermit`] that keeps its semaphore alive.
#[must_use]
#[derive(Debug)]
pub struct OwnedSemaphorePermit {
    /// It borrows from the next field, and is dropped first.
    permit: SemaphorePermit<'static>,
    semaphore: Arc<Semaphore>,
}

impl OwnedSemaphorePermit {
    pub(super) fn new(semaphore: Arc<Semaphore>, permit: SemaphorePermit<'static>) -> Self {
        Self { permit, semaphore }
    }

    /// Ends them without giving them back.
    pub fn forget(self) {
        self.permit.forget();
    }

    /// Takes over those of `other`. It panics if they are another semaphore's.
    #[track_caller]
    pub fn merge(&mut self, other: Self) {
        self.permit.merge(other.permit);
    }

    /// Takes so many out, if it has them.
    pub fn split(&mut self, permits: usize) -> Option<Self> {
        Some(Self::new(
            Arc::clone(&self.semaphore),
            self.permit.split(permits)?,
        ))
    }

    /// Whose they are.
    pub fn semaphore(&self) -> &Arc<Semaphore> {
        &self.semaphore
    }

    /// How many it has.
    pub fn num_permits(&self) -> usize {
        self.permit.num_permits()
    }
}
