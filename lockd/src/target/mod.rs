//! Reads watched processes through `/proc`. Nothing that a process says is trusted as a path.

pub mod elf;
pub mod file;
pub mod mappings;
pub mod memory;
pub mod process;
pub mod sections;
pub mod select;
pub mod service;
pub mod threads;
pub mod watchdog;
