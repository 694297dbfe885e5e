//! The command line: a file for each subcommand, and what only they need.

mod child;
pub mod cli;
mod client;
mod descriptors;
mod destination;
pub mod diff;
pub mod doctor;
mod logging;
pub mod manuals;
mod once;
mod preload;
pub mod record;
pub mod report;
pub mod run;
mod saved;
pub mod serve;
mod systemd;
pub mod threads;
pub mod top;

type Handle = crate::engine::Handle<crate::output::document::Document>;

/// The exit status when a report passes a threshold that was given.
const OVER_THRESHOLD: u8 = 3;

/// In place of a file: standard input or standard output.
const STANDARD_STREAM: &str = "-";

/// A reader that has gone is no error.
fn print(text: &str) -> std::io::Result<()> {
    match std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error),
        _ => Ok(()),
    }
}
