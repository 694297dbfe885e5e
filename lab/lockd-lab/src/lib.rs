//! Workloads that put locks under test.
//!
//! [`queue`] runs a request queue under any lock of `lockd-sync`. [`list`] runs it as a doubly
//! linked list, synchronised four ways. Both take their threads from [`crew`] and prove their
//! results with a [`ledger`]. [`sweep`] compares the locks on the queue, and [`primitives`] times
//! the atomic operations that they are made of.

pub mod crew;
mod drain;
pub mod exit;
pub mod fairness;
pub mod flags;
pub mod folder;
pub mod ledger;
pub mod list;
pub mod plot;
pub mod primitives;
pub mod progress;
#[cfg(not(loom))]
pub mod queue;
pub mod spread;
#[cfg(not(loom))]
pub mod sweep;
pub mod table;
pub mod units;
