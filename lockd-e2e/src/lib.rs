//! The harness for tests of the `lockd` binary against the real kernel.
//!
//! A test starts its own processes, which measure their own truth and print it as JSON, and
//! compares that with lockd's report.

mod binaries;
mod cgroup;
mod clock;
mod daemon;
mod namespace;
mod process;
mod report;
mod run;
mod steal;

use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use binaries::{binary, build, cargo, compile, compile_musl, in_guest, root, target_dir, tool};
pub use cgroup::Cgroup;
pub use clock::seconds_of;
pub use daemon::Daemon;
pub use namespace::Namespace;
pub use process::{Process, eventually};
pub use report::{Figures, Report, assert_count_near, assert_seconds_near};
pub use run::{Run, run, subject};
pub use steal::{Steal, less_steal, plus_steal};

/// Starts a test that needs root. Such tests run one at a time, since they compete for CPUs.
#[macro_export]
macro_rules! needs_root {
    () => {
        let Some(_turn) = $crate::take_turn() else {
            return;
        };
    };
}

#[doc(hidden)]
pub fn take_turn() -> Option<MutexGuard<'static, ()>> {
    static TURN: Mutex<()> = Mutex::new(());
    if rustix::process::geteuid().is_root() {
        return Some(TURN.lock().unwrap_or_else(PoisonError::into_inner));
    }
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} needs root");
    // Straight to stderr, which the test runner does not capture.
    let _ = writeln!(
        std::io::stderr(),
        "SKIPPED, NOT PASSED: {test} needs root; run `cargo xtask test`"
    );
    None
}
