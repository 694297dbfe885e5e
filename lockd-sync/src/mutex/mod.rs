//! The mutual-exclusion algorithms, and the front that makes a lock of any of them.

pub(crate) mod adaptive;
mod algorithm;
pub(crate) mod anderson;
pub(crate) mod clh;
mod clh_node;
pub(crate) mod elided;
pub(crate) mod fair;
pub(crate) mod heartbeat;
#[cfg(all(target_arch = "aarch64", not(loom), not(simulated)))]
pub(crate) mod llsc;
mod lock;
pub(crate) mod mcs;
mod queue;
mod raw;
pub(crate) mod reentrant;
mod rtm;
pub(crate) mod tas;
pub(crate) mod ticket;
mod ticket_line;
mod transactions;
pub(crate) mod ttas;

pub use adaptive::Adaptive;
pub use algorithm::{Algorithm, Cancellable, Timed};
pub use anderson::Anderson;
pub use clh::Clh;
pub use elided::Elided;
pub use fair::Fair;
pub use heartbeat::Heartbeat;
#[cfg(all(target_arch = "aarch64", not(loom), not(simulated)))]
pub use llsc::LlSc;
pub use lock::{Lock, LockGuard, MappedLockGuard};
pub use mcs::Mcs;
pub use rtm::Rtm;
pub use tas::Tas;
pub use ticket::Ticket;
pub use transactions::{Abort, Transactions};
pub use ttas::Ttas;
