//! Tests that need root. Without it they are ignored or fail, and never pass.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::process::geteuid;

/// Starts a test that needs root. Such tests run one at a time, since they compete for CPUs.
#[macro_export]
macro_rules! needs_root {
    () => {
        let _turn = $crate::privilege::take_turn();
    };
}

/// Without root, makes the runner report every test of this binary as ignored, unless `CI` is set.
#[macro_export]
macro_rules! ignore_all_without_root {
    () => {
        // A test that has started can only pass or fail, so this runs before `main`.
        #[used]
        #[unsafe(link_section = ".init_array")]
        static IGNORE_ALL_WITHOUT_ROOT: extern "C" fn() = $crate::privilege::ignore_all;
    };
}

pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    assert!(
        geteuid().is_root(),
        "this test needs root; run `cargo xtask test`"
    );
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the binary again with `--bench`, under which the runner ignores all but benchmarks.
pub extern "C" fn ignore_all() {
    // glibc gives the standard library the arguments before it calls this. Where they are missing,
    // the tests start, and fail.
    let mut arguments = env::args_os();
    let Some(program) = arguments.next() else {
        return;
    };
    let is_settled = env::args_os().any(|flag| flag == "--bench" || flag == "--list");
    if is_settled || geteuid().is_root() || env::var_os("CI").is_some() {
        return;
    }
    eprintln!("NOT RUN: these tests need root; run `cargo xtask test`");
    let mut again = Command::new("/proc/self/exe");
    let error = again.arg0(program).arg("--bench").args(arguments).exec();
    eprintln!("cannot start the test runner again: {error}");
    process::exit(1);
}
