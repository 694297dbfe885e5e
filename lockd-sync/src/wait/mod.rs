//! How a thread waits: the policies, and the context that an algorithm waits in.
//!
//! A policy is a type parameter of a spinning algorithm:
//!
//! ```
//! use lockd_sync::{Lock, mutex::Ticket, wait::Yield};
//!
//! let polite = Lock::<Ticket<Yield>, _>::new(0);
//! *polite.lock() += 1;
//! ```

mod cancel;
mod event_count;
mod policy;
mod settle;
mod waiter;

pub use crate::probe::{Handoff, Idling};
pub use cancel::CancelToken;
pub(crate) use event_count::EventCount;
pub use policy::{Backoff, Monitor, Pause, Policy, Round, Yield};
pub(crate) use settle::settle;
pub(crate) use waiter::Limit;
pub use waiter::{GaveUp, Waiter};
