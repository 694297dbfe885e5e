//! A condition variable for every mutex of the crate.

pub(crate) mod exact;
mod waits;

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::waits::waits;
use crate::machine::AtomicU32;
use crate::wait::{EventCount, Limit};
use crate::{Algorithm, LockGuard};

/// Lets a thread sleep until another changes the data behind a [`Lock`](crate::Lock).
///
/// As in parking_lot, a wait borrows the guard. As in std, a wait may end without a notification,
/// so check the condition in a loop or use [`wait_while`](Self::wait_while). The sleep is not a
/// contention; taking the lock back is an acquisition like any other.
///
/// ```
/// use lockd_sync::{Condvar, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         *ready.lock() = true;
///         changed.notify_one();
///     });
///     let mut guard = ready.lock();
///     changed.wait_while(&mut guard, |ready| !*ready);
///     assert!(*guard);
/// });
/// ```
pub struct Condvar {
    events: EventCount,
    /// Saves a system call when nobody waits. Relaxed: a waiter counts itself under the lock, and a
    /// notifier has taken that lock to change the condition.
    waiters: AtomicU32,
}

/// How a timed wait on a [`Condvar`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// Whether the time ran out.
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self {
            events: EventCount::new(),
            waiters: AtomicU32::new(0),
        }
    }

    /// Wakes at least one waiter, if there is any.
    pub fn notify_one(&self) {
        self.notify(1);
    }

    /// Wakes every waiter.
    pub fn notify_all(&self) {
        self.notify(i32::MAX);
    }

    fn notify(&self, count: i32) {
        if self.waiters.load(Relaxed) != 0 {
            self.events.notify(count);
        }
    }

    fn sleep<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        limit: Limit<'_>,
    ) -> WaitTimeoutResult {
        self.waiters.fetch_add(1, Relaxed);
        let seen = self.events.read();
        LockGuard::unlocked(guard, || {
            self.events.wait(seen, &limit);
            self.waiters.fetch_sub(1, Relaxed);
            WaitTimeoutResult(limit.is_reached())
        })
    }
}

waits!();
