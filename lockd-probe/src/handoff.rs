//! Says when a fair lock was handed to a waiter.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::{local, sites};

/// The part of a fair lock that says that it was handed to a waiter, and when.
///
/// Between the hand-off and the successor's next turn on a CPU, no thread has the lock marked as
/// held, and yet everyone waits. This word is how lockd sees that.
#[derive(Debug, Default)]
pub struct Handoff(AtomicU64);

impl Handoff {
    /// No hand-off is under way.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Call it before the store that grants the lock to a waiter, whose
    /// [`Wait::acquired`](crate::Wait::acquired) clears it. Relaxed: that store publishes it.
    ///
    /// It notes nothing while lockd is not watching, or if this thread's own wait for the lock was
    /// too brief and too frequent to time.
    #[inline]
    pub fn begin(&self) {
        let is_brisk = local::with(|local| local.untimed_handoff.take() == self.address());
        if !is_brisk && sites::is_probed() {
            self.0.store(local::now(), Relaxed);
        }
    }

    /// Call it if the lock was not handed over after all, or if its successor takes it without a
    /// [`Wait`](crate::Wait).
    #[inline]
    pub fn cancel(&self) {
        self.0.store(0, Relaxed);
    }

    /// Ends a hand-off, and returns when it began, or zero.
    #[inline(always)]
    pub(crate) fn take(&self) -> u64 {
        let began = self.0.load(Relaxed);
        if began != 0 {
            self.cancel();
        }
        began
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> u64 {
        std::ptr::from_ref(self).expose_provenance() as u64
    }
}
