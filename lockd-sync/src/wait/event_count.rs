//! Sleeping until something has happened, without missing it.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::Limit;
use crate::machine::{AtomicU32, futex};

/// An event count. A sleeper reads the count, checks its condition, then waits; a waker changes the
/// condition, then notifies.
pub struct EventCount(AtomicU32);

impl EventCount {
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub fn read(&self) -> u32 {
        // Pairs with `notify`: a thread that reads the new count sees the change before it.
        self.0.load(Acquire)
    }

    /// Sleeps unless the count has changed since `read` returned `seen`. It may return early.
    pub fn wait(&self, seen: u32, limit: &Limit<'_>) {
        limit.sleep(&self.0, seen);
    }

    /// Advances the count, and wakes up to `count` sleepers.
    pub fn notify(&self, count: i32) {
        // Pairs with `read`.
        self.0.fetch_add(1, Release);
        futex::wake(&self.0, count);
    }
}
