//! From totals and samples to what is wrong. Nothing here reads the kernel or a process.

pub mod blind_spots;
mod cures;
pub mod deadlocks;
mod evidence;
mod findings;
mod full_cpus;
mod hints;
mod long_holds;
mod steal;
mod tasks;
mod thresholds;
mod wording;

pub use evidence::Evidence;
pub use thresholds::Thresholds;
