//! A condition variable that knows whom it has woken.

use std::collections::VecDeque;
use std::fmt;
#[cfg(not(loom))]
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

// So that the model sees how the count orders a wake-up before the freeing of its sleeper.
#[cfg(loom)]
use loom::sync::Arc;

use super::WaitTimeoutResult;
use super::waits::waits;
use crate::machine::AtomicU32;
use crate::wait::{EventCount, Limit};
use crate::{Algorithm, LockGuard};

/// A [`Condvar`](crate::Condvar) with parking_lot's promises: a wait ends only by a notification or
/// its timeout, and a notification says how many it has woken. Each wait allocates.
pub struct Condvar {
    /// Oldest first. Whoever takes a sleeper out decides how its wait ends.
    queue: Mutex<VecDeque<Arc<Sleeper>>>,
}

struct Sleeper {
    is_notified: AtomicU32,
    events: EventCount,
}

impl Sleeper {
    fn wake(&self) {
        self.is_notified.store(1, Release);
        self.events.notify(1);
    }
}

impl Condvar {
    /// A condition variable with no waiter.
    pub const fn new() -> Self {
        Self {
            queue: Mutex::new(VecDeque::new()),
        }
    }

    /// Wakes the oldest waiter. Returns whether there was one.
    pub fn notify_one(&self) -> bool {
        let oldest = self.queue().pop_front();
        oldest.inspect(|sleeper| sleeper.wake()).is_some()
    }

    /// Wakes every waiter, and returns how many there were.
    pub fn notify_all(&self) -> usize {
        let all = std::mem::take(&mut *self.queue());
        all.iter().for_each(|sleeper| sleeper.wake());
        all.len()
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<Arc<Sleeper>>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn sleep<A: Algorithm, T: ?Sized>(
        &self,
        guard: &mut LockGuard<'_, A, T>,
        limit: Limit<'_>,
    ) -> WaitTimeoutResult {
        let own = Arc::new(Sleeper {
            is_notified: AtomicU32::new(0),
            events: EventCount::new(),
        });
        let listed = own.clone();
        self.queue().push_back(listed);
        LockGuard::unlocked(guard, || {
            loop {
                let seen = own.events.read();
                if own.is_notified.load(Acquire) != 0 {
                    return WaitTimeoutResult(false);
                } else if limit.is_reached() {
                    let mut queue = self.queue();
                    let place = queue.iter().position(|other| Arc::ptr_eq(other, &own));
                    return WaitTimeoutResult(place.and_then(|at| queue.remove(at)).is_some());
                }
                own.events.wait(seen, &limit);
            }
        })
    }
}

waits!();
