//! The harness for tests of the `lockd` binary against the real kernel.
//!
//! A test starts its own processes, which measure their own truth and print it as JSON, and
//! compares that with lockd's report.

mod binaries;

mod budget;
mod clock;
mod daemon;
mod namespace;
#[doc(hidden)]
pub mod privilege;
mod process;
mod programs;
pub mod release;
mod report;
mod run;
mod steal;

pub use binaries::{build, cargo, compile, compile_musl, in_guest, root, target_dir, tool};

pub use budget::{is_surveyed, usual_budget};
pub use clock::seconds_of;
pub use daemon::Daemon;
pub use namespace::Namespace;
pub use process::{Process, eventually, output};
pub use programs::{copy_program, link_program, write_program};
pub use report::{Figures, Report, assert_count_near, assert_seconds_near};
pub use run::{Run, run, run_together, subject};
pub use steal::{Steal, less_steal, plus_steal};

/// `lockd`, `lockd-lab` or `subject`, freshly built. While pinning, `lockd` is the release's.
pub fn binary(name: &str) -> std::path::PathBuf {
    let pinned = release::pinned_lockd().filter(|_| name == "lockd");
    pinned.unwrap_or_else(|| binaries::binary(name))
}
