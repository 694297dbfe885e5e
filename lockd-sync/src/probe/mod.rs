//! Instrumentation, written once: every acquisition and release in the crate passes through here.

#[cfg(not(feature = "probes"))]
mod off;
#[cfg(feature = "probes")]
use lockd_probe as recorder;
#[cfg(not(feature = "probes"))]
use off as recorder;

use recorder::{Attempt, Held, Tag};
pub use recorder::{Handoff, Idling, Kind, Wait};

use crate::wait::{GaveUp, Limit, Waiter};

/// Whether anything is recorded. Work that only serves a [`Handoff`] is skipped if not.
pub const RECORDING: bool = cfg!(feature = "probes");

/// An algorithm and its name: the raw lock behind every guard.
pub struct Probed<A> {
    pub(crate) algorithm: A,
    tag: Tag,
}

/// One acquisition: the algorithm's token and the recorder's mark. It is not `Send`.
pub struct Hold<T> {
    token: T,
    held: Held,
}

impl<A> Probed<A> {
    #[track_caller]
    pub(crate) const fn here(algorithm: A) -> Self {
        let tag = Tag::here();
        Self { algorithm, tag }
    }

    pub(crate) const fn named(name: &'static str, algorithm: A) -> Self {
        let tag = Tag::named(name);
        Self { algorithm, tag }
    }

    /// Records a try that never waits. A failure leaves no trace.
    #[inline(always)]
    pub(crate) fn try_acquire<T>(
        &self,
        kind: Kind,
        try_lock: impl FnOnce(&A) -> Option<T>,
    ) -> Option<Hold<T>> {
        let attempt = self.tag.attempt(kind);
        let token = try_lock(&self.algorithm)?;
        let held = attempt.acquired();
        Some(Hold { token, held })
    }

    /// Records an acquisition that may wait. If `arrive` fails, `wait` gets its place, and only
    /// then are `handoff` and `limit` called.
    #[inline(always)]
    pub(crate) fn acquire<'a, T, P>(
        &'a self,
        (kind, idling): (Kind, Idling),
        arrive: impl FnOnce(&A) -> Result<T, P>,
        handoff: impl FnOnce(&A) -> Option<&Handoff>,
        limit: impl FnOnce() -> Limit<'a>,
        wait: impl FnOnce(&A, P, &mut Waiter<'_>) -> Result<T, GaveUp>,
    ) -> Option<Hold<T>> {
        let attempt = self.tag.attempt(kind);
        match arrive(&self.algorithm) {
            Ok(token) => {
                let held = attempt.acquired();
                Some(Hold { token, held })
            }
            Err(place) => {
                let begin = move |attempt: Attempt, lock| attempt.wait_by(idling, handoff(lock));
                self.contend((attempt, place), begin, limit, wait)
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn contend<'a, T, P>(
        &'a self,
        // As a pair, so that the attempt is written to memory only on this path.
        (attempt, place): (Attempt, P),
        begin: impl FnOnce(Attempt, &'a A) -> Wait<'a>,
        limit: impl FnOnce() -> Limit<'a>,
        wait: impl FnOnce(&A, P, &mut Waiter<'_>) -> Result<T, GaveUp>,
    ) -> Option<Hold<T>> {
        let mut waiter = Waiter::new(begin(attempt, &self.algorithm), limit());
        let outcome = wait(&self.algorithm, place, &mut waiter);
        let record = waiter.finish();
        match outcome {
            Ok(token) => {
                let held = record.acquired();
                Some(Hold { token, held })
            }
            Err(GaveUp) => {
                record.give_up();
                None
            }
        }
    }
}

impl<T> Hold<T> {
    /// The outcome of an acquisition that cannot fail.
    #[inline(always)]
    pub(crate) fn certain(outcome: Option<Self>) -> Self {
        outcome.expect("the algorithm gave up a wait that had no limit")
    }

    #[inline(always)]
    pub(crate) fn release<R>(self, unlock: impl FnOnce(T) -> R) -> R {
        self.held.release(|| unlock(self.token))
    }
}

/// A forgotten guard must not leave its thread marked as the holder of a lock that is gone.
#[cfg(feature = "probes")]
impl<A> Drop for Probed<A> {
    fn drop(&mut self) {
        self.tag.forget();
    }
}

#[cfg(all(test, feature = "probes", not(loom)))]
mod tests;
