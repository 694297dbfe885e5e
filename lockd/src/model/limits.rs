//! How much lockd keeps. What passes a limit goes to an `other` series or is counted as dropped.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Processes watched at once.
    pub processes: u32,
    /// Threads of those.
    pub threads: u32,
    /// Pairs of a process and a lock name that the scheduler has had an effect on.
    pub locks: u32,
    /// Futexes that threads have slept on lately.
    pub futexes: u32,
    /// The size of the ring buffer, a power of two. The last copy of an arena may take half.
    pub ring_bytes: u32,
    /// Distinct stacks.
    pub stacks: usize,
    /// Sets of `service`, `lock` and `kind` labels.
    pub series: usize,
    /// The same, for one service.
    pub series_per_service: usize,
    /// Samples in one scrape, if that is bounded.
    pub samples: Option<usize>,
    /// How long a series outlives the last process that fed it.
    pub series_expiry: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            processes: 4096,
            threads: 32_768,
            locks: 32_768,
            futexes: 16_384,
            ring_bytes: 8 << 20,
            stacks: 50_000,
            series: 50_000,
            series_per_service: 12_500,
            samples: None,
            series_expiry: Duration::from_secs(3600),
        }
    }
}

/// What one user of a table may take, so that there is room left for the others.
impl Limits {
    pub fn threads_per_process(&self) -> u32 {
        self.threads.div_ceil(2)
    }

    pub fn processes_per_service(&self) -> usize {
        (self.processes as usize * 3).div_ceil(4)
    }

    pub fn stacks_per_service(&self) -> usize {
        self.stacks.div_ceil(2)
    }
}
