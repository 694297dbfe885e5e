//! Holds today's daemon to the last release. What takes no privilege is in the test `released`.

mod http;
mod json;
mod metrics;
mod recorder;

use std::path::{Path, PathBuf};
use std::process::Command;

use lockd_e2e::release::source;
use lockd_e2e::{Daemon, Namespace};

/// Compiles one of the release's C programs against the release's `lockd.h`.
fn compile(name: &str, folder: &Path) -> PathBuf {
    let program = folder.join(name);
    let status = Command::new("cc")
        .current_dir(source())
        .args(["-O2", "-g", "-pthread", "-Ilockd-preload/include"])
        // In the release's tree, the package is at the top.
        .arg(format!("lockd-e2e/programs/{name}.c"))
        .arg("-o")
        .arg(&program)
        .status();
    assert!(status.unwrap().success(), "cannot compile {name}");
    program
}

/// Runs a program to its end.
fn play(namespace: &Namespace, program: &Path, arguments: &[&str]) {
    let mut process = namespace.start(Command::new(program).args(arguments));
    assert!(process.finish().success(), "{arguments:?} failed");
}

/// A daemon that has seen holders and waiters of a spin lock, and has nothing more to watch.
fn after_a_stall(namespace: &Namespace, arguments: &[&str]) -> Daemon {
    let subject = lockd_e2e::release::binary("subject");
    let daemon = Daemon::inside(namespace, arguments);
    play(namespace, &subject, &["holder-away", "ticket"]);
    daemon
}
