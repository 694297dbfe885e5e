//! The forms of a snapshot.
//!
//! None of them trusts a name: a snapshot may come from a daemon that did not clean it.

pub mod changes;
pub mod document;
#[cfg(test)]
mod example;
pub mod flame;
pub mod folded;
pub mod json;
pub mod page;
pub mod plain;
pub mod pprof;
pub mod profile;
pub mod prometheus;
pub mod terminal;
pub mod threads;
pub mod top;
