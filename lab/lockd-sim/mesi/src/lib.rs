//! A deterministic multiprocessor: CPUs with private MESI caches on one snooping bus.
//!
//! [`run`] starts a program on every CPU. What the program does through [`seam`] takes simulated
//! time and moves cache lines; all else is free. The same program always gives the same figures.

mod cpu;
mod machine;
pub mod protocol;
mod scheduler;
pub mod seam;
mod tracking;
pub mod transaction;

pub use machine::{Costs, Traffic};
pub use scheduler::{run, traffic, work};
