//! A condition variable for every mutex of the crate.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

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

    /// Unlocks, sleeps until notified, and locks again.
    pub fn wait<A: Algorithm, T: ?Sized>(&self, guard: &mut LockGuard<'_, A, T>) {
        self.sleep(guard, Limit::None);
    }

    /// Like [`wait`](Self::wait), for at most `timeout` plus the time to lock again.
    pub fn wait_for<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.sleep(guard, Limit::after(timeout))
    }

    /// Like [`wait`](Self::wait), until `deadline` at the latest, plus the time to lock again.
    pub fn wait_until<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        deadline: Instant,
    ) -> WaitTimeoutResult {
        self.sleep(guard, Limit::Until(deadline))
    }

    /// Waits for as long as `condition` holds.
    pub fn wait_while<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        condition: impl FnMut(&mut T) -> bool,
    ) {
        self.sleep_while(guard, condition, Limit::None);
    }

    /// Waits for as long as `condition` holds. It times out if that is still so after `timeout`.
    pub fn wait_while_for<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.sleep_while(guard, condition, Limit::after(timeout))
    }

    /// Waits for as long as `condition` holds. It times out if that is still so at `deadline`.
    pub fn wait_while_until<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        condition: impl FnMut(&mut T) -> bool,
        deadline: Instant,
    ) -> WaitTimeoutResult {
        self.sleep_while(guard, condition, Limit::Until(deadline))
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

    fn sleep_while<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        limit: Limit<'_>,
    ) -> WaitTimeoutResult {
        while condition(guard) {
            if self.sleep(guard, limit).timed_out() {
                return WaitTimeoutResult(condition(guard));
            }
        }
        WaitTimeoutResult(false)
    }
}

impl Default for Condvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}
