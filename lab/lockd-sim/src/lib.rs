//! The coherence traffic of `lockd-sync`'s spin locks, on the simulated CPUs of `lockd-mesi`.
//!
//! A [`Lock`] and a [`Setup`] go in and a [`Point`] comes out. [`output`] presents the points.

mod catalogue;
pub mod elision;
mod experiment;
pub mod output;

pub use catalogue::{LOCKS, Lock, MAX_CPUS};
pub use experiment::{Point, Setup, measure};
