//! Reads watched processes: `/proc`, their memory, their files, and the names in those. A path that
//! a process gives is opened only inside its own root.

mod blocks;
mod command_line;
pub mod descriptors;
pub mod elf;
pub mod file;
pub mod mappings;
pub mod memory;
pub mod pods;
pub mod procfs;
pub mod sections;
pub mod select;
pub mod service;
pub mod suspension;
pub mod symbols;
pub mod threads;
mod unix_peers;
pub mod unseen;
pub mod watchdog;
