//! A mutex that its holder may take again.

use std::fmt;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lock_api::GetThreadId;

use super::{Adaptive, Algorithm};
use crate::RawMutex;
use crate::machine::per_thread;

type Inner<T> = lock_api::ReentrantMutex<RawMutex, RawThreadId, T>;
type ArcGuard<T> = lock_api::ArcReentrantMutexGuard<RawMutex, RawThreadId, T>;

/// A [`Mutex`](crate::Mutex) that the thread which holds it may take again. Kind `mutex`.
///
/// Its guards give only `&T`, so put a `RefCell` inside to change the data. Only the outermost
/// acquisition is counted. The functions that lock it are those of [`lock_api::ReentrantMutex`].
#[repr(transparent)]
pub struct ReentrantMutex<T: ?Sized>(Inner<T>);

/// Holds a [`ReentrantMutex`] until it is dropped.
pub type ReentrantMutexGuard<'a, T> = lock_api::ReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// A [`ReentrantMutexGuard`] narrowed to a part of the data.
pub type MappedReentrantMutexGuard<'a, T> =
    lock_api::MappedReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// Tells threads apart for a [`ReentrantMutex`].
#[derive(Debug)]
pub struct RawThreadId;

// SAFETY: each thread draws a number that no other has had.
unsafe impl GetThreadId for RawThreadId {
    const INIT: Self = Self;

    #[inline]
    fn nonzero_thread_id(&self) -> NonZeroUsize {
        static DRAWN: AtomicUsize = AtomicUsize::new(0);
        per_thread!(static ID: std::cell::OnceCell<NonZeroUsize> = std::cell::OnceCell::new());
        let draw = || {
            let next = DRAWN.fetch_update(Relaxed, Relaxed, |last| last.checked_add(1));
            NonZeroUsize::MIN.saturating_add(next.expect("too many threads"))
        };
        ID.with(|id| *id.get_or_init(draw))
    }
}

impl<T> ReentrantMutex<T> {
    /// An unlocked mutex, named after the caller's file and line.
    #[track_caller]
    pub const fn new(value: T) -> Self {
        Self(Inner::from_raw(
            RawMutex::here(Adaptive::INIT),
            RawThreadId,
            value,
        ))
    }

    /// An unlocked mutex with the given name. Locks that share a name are summed.
    pub const fn named(name: &'static str, value: T) -> Self {
        Self(Inner::from_raw(
            RawMutex::named(name, Adaptive::INIT),
            RawThreadId,
            value,
        ))
    }

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: ?Sized> ReentrantMutex<T> {
    /// The data. The borrow proves that no locking is needed.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    /// Waits for the lock, unless this thread holds it.
    #[inline]
    pub fn lock(&self) -> ReentrantMutexGuard<'_, T> {
        self.0.lock()
    }

    /// Like [`lock`](Self::lock), for a guard that keeps the lock alive.
    pub fn lock_arc(self: &Arc<Self>) -> ArcGuard<T> {
        self.in_arc().lock_arc()
    }

    /// The same if that needs no wait.
    pub fn try_lock_arc(self: &Arc<Self>) -> Option<ArcGuard<T>> {
        self.in_arc().try_lock_arc()
    }

    /// The same, giving up after `timeout`.
    pub fn try_lock_arc_for(self: &Arc<Self>, timeout: Duration) -> Option<ArcGuard<T>> {
        self.in_arc().try_lock_arc_for(timeout)
    }

    /// The same, giving up at `deadline`.
    pub fn try_lock_arc_until(self: &Arc<Self>, deadline: Instant) -> Option<ArcGuard<T>> {
        self.in_arc().try_lock_arc_until(deadline)
    }

    fn in_arc(self: &Arc<Self>) -> Arc<Inner<T>> {
        // SAFETY: it is transparent, and has no destructor of its own.
        unsafe { Arc::from_raw(Arc::into_raw(Arc::clone(self)) as *const _) }
    }
}

impl<T: ?Sized> Deref for ReentrantMutex<T> {
    type Target = Inner<T>;

    fn deref(&self) -> &Inner<T> {
        &self.0
    }
}

impl<T: Default> Default for ReentrantMutex<T> {
    #[track_caller]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for ReentrantMutex<T> {
    #[track_caller]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for ReentrantMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
