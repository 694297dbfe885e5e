//! The kernel programs: loads them, and gives access to their maps and events.

mod batch;
mod btf;
mod calls;
pub mod checks;
mod control;
pub mod events;
mod features;
mod job_control;
mod lease;
mod load;
mod maps;
mod object;
mod plan;
mod syscall;
mod tasks;
pub mod uprobes;

pub use btf::Types;
pub use calls::calls;
pub use control::Control;
pub use load::Bpf;
pub use maps::Table;
pub use object::Object;
pub use plan::{Mode, Programs, Reach, lru_entries};
pub use tasks::Tasks;
