//! The command line: a file for each subcommand, and what only they need.

mod child;
pub mod cli;
mod client;
pub mod doctor;
mod logging;
pub mod manuals;
mod preload;
pub mod report;
pub mod run;
pub mod serve;
mod systemd;
pub mod top;

type Handle = crate::engine::Handle<crate::output::document::Document>;
