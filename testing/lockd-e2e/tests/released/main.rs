//! Holds today's tree to the last release, where that takes no privilege. The rest is in the kernel
//! tests' module `released`.

mod api;
mod cli;
mod config;
mod header;
mod saved_report;

use std::process::Command;

/// The output of a command that must succeed.
#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {errors}");
    String::from_utf8(output.stdout).unwrap()
}
