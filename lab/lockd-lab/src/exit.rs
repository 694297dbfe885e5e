//! How a command ends.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

/// Prints the text on stdout, or the error on stderr.
pub fn print(outcome: Result<String>) -> ExitCode {
    let printed = outcome.and_then(|text| Ok(writeln!(io::stdout(), "{text}")?));
    if let Err(error) = printed {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
