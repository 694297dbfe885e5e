//! Threads that work on a shared request queue under a chosen lock.
//!
//! A [`Lock`] and a [`Scenario`] go in and a [`Report`] comes out. Nothing here prints.

mod catalogue;
mod family;
mod ring;
mod scenario;
#[cfg(test)]
mod tests;
mod waits;
mod workload;

pub use catalogue::{LOCKS, Lock};
pub use scenario::{Policy, Scenario};
pub use workload::Report;

/// The name under which lockd reports the queue's lock.
pub const NAME: &str = "queue";
