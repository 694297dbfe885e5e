//! Instrumentation, written once: every acquisition and release of a task's lock passes through here.

use std::future::poll_fn;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::task::Poll;

use lockd_probe::Tag;
use lockd_probe::task::{TaskHold, TaskTag, TaskWait};
use tokio::task::coop;

use super::Site;
use super::turn::Turn;
use crate::probe::Kind;

#[derive(Debug)]
pub struct Probe(TaskTag);

impl Probe {
    #[track_caller]
    pub const fn here() -> Self {
        Self(TaskTag::new(Tag::here()))
    }

    pub const fn named(name: &'static str) -> Self {
        Self(TaskTag::new(Tag::named(name)))
    }

    /// `guard` was had without a wait.
    #[inline]
    pub fn acquired<G>(&self, kind: Kind, site: Site, guard: G) -> Hold<'_, G> {
        Hold::new(self.0.acquired(kind, site), guard)
    }

    /// `lock` makes the future, so that this one has room for it only once. A wait is recorded only
    /// if `is_contention`.
    #[inline]
    pub async fn acquire<G, E, F: Future<Output = Result<G, E>>>(
        &self,
        kind: Kind,
        site: Site,
        is_contention: impl Fn() -> bool,
        lock: impl FnOnce() -> F,
    ) -> Result<Hold<'_, G>, E> {
        let (mut lock, mut wait) = (pin!(lock()), None);
        let outcome = poll_fn(|cx| {
            let outcome = lock.as_mut().poll(cx);
            if wait.is_some() || outcome.is_pending() {
                Turn::end();
            }
            // tokio also makes a task yield at a free lock, once it has used up its budget.
            if wait.is_none()
                && matches!(outcome, Poll::Pending)
                && is_contention()
                && (coop::has_budget_remaining() || self.0.seems_busy())
            {
                wait = Some(self.0.wait(kind, site));
            }
            outcome
        })
        .await;
        self.finish(kind, site, wait, outcome)
    }

    /// For a call that blocks its thread, which it will do if the lock `is_busy`.
    pub fn block<G, E>(
        &self,
        kind: Kind,
        site: Site,
        is_busy: impl FnOnce() -> bool,
        lock: impl FnOnce() -> Result<G, E>,
    ) -> Result<Hold<'_, G>, E> {
        let wait = is_busy().then(|| self.0.wait(kind, site));
        self.finish(kind, site, wait, lock())
    }

    #[inline]
    fn finish<'a, G, E>(
        &'a self,
        kind: Kind,
        site: Site,
        wait: Option<TaskWait<'a>>,
        outcome: Result<G, E>,
    ) -> Result<Hold<'a, G>, E> {
        match (outcome, wait) {
            (Ok(guard), None) => Ok(self.acquired(kind, site, guard)),
            (Ok(guard), Some(wait)) => Ok(Hold::new(wait.acquired(), guard)),
            (Err(error), wait) => {
                wait.into_iter().for_each(TaskWait::fail);
                Err(error)
            }
        }
    }
}

/// One of tokio's guards, and the record of its hold.
#[derive(Debug)]
pub struct Hold<'a, G> {
    guard: ManuallyDrop<G>,
    record: TaskHold<'a>,
    turn: Turn,
}

impl<'a, G> Hold<'a, G> {
    #[inline]
    fn new(record: TaskHold<'a>, guard: G) -> Self {
        Self {
            guard: ManuallyDrop::new(guard),
            record,
            turn: Turn::current(),
        }
    }

    /// Ends this hold, and begins one of another kind without a wait.
    pub fn exchange<H>(self, kind: Kind, site: Site, exchange: impl FnOnce(G) -> H) -> Hold<'a, H> {
        let tag = self.record.tag();
        let guard = self.end_with(exchange);
        Hold::new(tag.acquired(kind, site), guard)
    }

    /// `guard` was a part of this hold's.
    pub fn split(&self, guard: G) -> Self {
        Self {
            guard: ManuallyDrop::new(guard),
            record: self.record.split(),
            turn: self.turn,
        }
    }

    /// Ends the hold, and gives its guard to `end`.
    pub fn end_with<R>(self, end: impl FnOnce(G) -> R) -> R {
        // SAFETY: it is not dropped.
        unsafe { ManuallyDrop::new(self).release(end) }
    }

    /// # Safety
    ///
    /// The hold is not used again.
    #[inline]
    unsafe fn release<R>(&mut self, end: impl FnOnce(G) -> R) -> R {
        // SAFETY: by the caller's promise.
        let (guard, turn) = (unsafe { ManuallyDrop::take(&mut self.guard) }, self.turn);
        self.record.release(|| turn.activity(), || end(guard))
    }
}

impl<G> Drop for Hold<'_, G> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is its last use.
        unsafe { self.release(drop) }
    }
}

impl<G> Deref for Hold<'_, G> {
    type Target = G;

    fn deref(&self) -> &G {
        &self.guard
    }
}

impl<G> DerefMut for Hold<'_, G> {
    fn deref_mut(&mut self) -> &mut G {
        &mut self.guard
    }
}
