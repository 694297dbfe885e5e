//! How bad waiting must be to become a finding.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// A cause matters if it keeps this many threads waiting on average,
    pub min_threads_waiting: f64,
    /// for this long in all,
    pub min_time_lost: Duration,
    /// and is this part of its lock's waiting.
    pub min_share: f64,
    /// A lock that has not changed hands for this long, with a thread waiting, is stuck.
    pub stuck_after: Duration,
    /// A writer that waits for this many readers' holds in a row is starved, and not just queued.
    pub starved_after_holds: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self {
            min_threads_waiting: 0.05,
            min_time_lost: Duration::from_millis(50),
            min_share: 0.15,
            stuck_after: Duration::from_secs(5),
            starved_after_holds: 10.0,
        }
    }
}
