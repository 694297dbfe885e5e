//! How much lockd keeps. What passes a limit goes to an `other` series or is counted as dropped.

use std::time::Duration;

use lockd_common::settings::Shares;
use serde::Deserialize;

use crate::values::{count, duration, ring_bytes};

/// The most entries that a map or a table may be given.
const MOST: i64 = 1 << 22;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Limits {
    /// Processes watched at once.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub processes: u32,
    /// Threads of those.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub threads: u32,
    /// Pairs of a process and a lock name that the scheduler has had an effect on.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub locks: u32,
    /// Futexes that threads have slept on lately.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub futexes: u32,
    /// The size of the ring buffer, a power of two. The last copy of an arena may take half.
    #[serde(deserialize_with = "ring_bytes")]
    pub ring_bytes: u32,
    /// Distinct stacks.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub stacks: usize,
    /// Sets of `service`, `lock` and `kind` labels.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub series: usize,
    /// The same, for one service.
    #[serde(deserialize_with = "count::<1, MOST, _, _>")]
    pub series_per_service: usize,
    /// How long a series outlives the last process that fed it.
    #[serde(deserialize_with = "duration::<10_000, _>")]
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
            series_expiry: Duration::from_secs(3600),
        }
    }
}

/// What one user of a table may take, so that there is room left for the others.
impl Limits {
    pub fn per_process(&self) -> Shares {
        Shares {
            threads: self.threads.div_ceil(2),
            locks: (self.locks * 3).div_ceil(8),
            futexes: self.futexes.div_ceil(2),
        }
    }

    pub fn processes_per_service(&self) -> usize {
        (self.processes as usize * 3).div_ceil(4)
    }

    pub fn stacks_per_service(&self) -> usize {
        self.stacks.div_ceil(2)
    }
}

/// What clients may cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct HttpLimits {
    /// Clients served at once. The rest wait.
    #[serde(deserialize_with = "count::<1, 10_000, _, _>")]
    pub connections: usize,
    /// A request's line and headers. hyper takes no less than 8 KiB.
    #[serde(deserialize_with = "count::<8192, 1_048_576, _, _>")]
    pub request_bytes: usize,
    /// From the start of a connection to the end of its request.
    #[serde(deserialize_with = "duration::<100, _>")]
    pub request_timeout: Duration,
    /// From the start of a connection to the end of the answer.
    #[serde(deserialize_with = "duration::<100, _>")]
    pub connection_timeout: Duration,
}

impl Default for HttpLimits {
    fn default() -> Self {
        Self {
            connections: 64,
            request_bytes: 16 << 10,
            request_timeout: Duration::from_secs(5),
            connection_timeout: Duration::from_secs(60),
        }
    }
}
