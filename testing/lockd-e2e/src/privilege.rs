//! Tests that need root. Without it they are ignored or fail, and never pass.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::sync::{Condvar, Mutex};

use rustix::process::geteuid;

/// Starts a test that needs root. Such tests run one at a time, since they compete for CPUs. A few of
/// those that are `mostly_asleep` run together.
#[macro_export]
macro_rules! needs_root {
    () => {
        let _turn = $crate::privilege::Turn::take($crate::privilege::PLACES);
    };
    (mostly_asleep) => {
        let _turn = $crate::privilege::Turn::take(1);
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

/// How many tests may run together.
pub const PLACES: usize = 3;

static TAKEN: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

/// So many of the [`PLACES`], until it is dropped.
pub struct Turn(usize);

impl Turn {
    pub fn take(places: usize) -> Self {
        assert!(
            geteuid().is_root(),
            "this test needs root; run `cargo xtask test`"
        );
        let is_full = |taken: &mut usize| *taken + places > PLACES;
        *FREED.wait_while(TAKEN.lock().unwrap(), is_full).unwrap() += places;
        Self(places)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *TAKEN.lock().unwrap() -= self.0;
        FREED.notify_all();
    }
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
