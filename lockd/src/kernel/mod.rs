//! The kernel programs: loads them, and gives access to their maps and events.

mod btf;
mod calls;
pub mod checks;
pub mod control;
pub mod events;
mod features;
mod lease;
mod load;
pub mod maps;
pub mod uprobes;

pub use load::{Kernel, Mode};
