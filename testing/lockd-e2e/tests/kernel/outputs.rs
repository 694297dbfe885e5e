//! What a person looks at, in the programs that show it: Chromium, tmux and Go's pprof.
//!
//! A real daemon shows that the parts fit. A mock one gives exact figures, and names that a real
//! one would have cleaned.

mod browser;
mod example;
mod mock;
mod page;
mod profiles;
mod report;
mod tmux;
mod top;

use std::process::Command;

use lockd_e2e::{Daemon, Process, binary, output};

/// A daemon, and the program that it watches, in which one thread has waited for `gate`.
fn watched() -> (Daemon, Process) {
    let mut subject = Process::start(Command::new(binary("subject")).arg("obedient"));
    subject.ask("nap 0");
    let daemon = Daemon::selecting(&["--pid", &subject.pid().to_string()]);
    subject.ask("block");
    subject.ask("release");
    (daemon, subject)
}

/// `lockd report` with `flags`, through a pipe.
#[track_caller]
fn report(url: &str, flags: &[&str]) -> String {
    let mut lockd = Command::new(binary("lockd"));
    output(lockd.args(["report", "--url", url]).args(flags))
}

/// Polls `read` until its text has all of `parts`, and returns that text.
#[track_caller]
fn shown(parts: &[&str], mut read: impl FnMut() -> String) -> String {
    let mut last = String::new();
    lockd_e2e::eventually(&format!("{parts:?} is shown"), || {
        let text = read();
        if text != last {
            // For the test's failure.
            println!("{text}");
            last.clone_from(&text);
        }
        parts.iter().all(|part| text.contains(part)).then_some(text)
    })
}
