//! The `[http]` table: what clients may cost.

use std::time::Duration;

use serde::Deserialize;

use super::values::{count, duration};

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
