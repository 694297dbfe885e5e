//! What the kernel offers the programs.

pub mod bpf;
pub mod file;
pub mod global;
pub mod maps;
mod namespace;
pub mod policy;
pub mod settings;
pub mod task;
