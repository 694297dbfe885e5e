//! `lockd report`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::commands::cli;
use crate::commands::client::Client;
use crate::output::terminal::{Screen, report};
use crate::output::{folded, json, page};

pub fn report(options: cli::Report) -> Result<ExitCode> {
    let snapshot = Client::new(&options.daemon)?.snapshot()?;
    let text = if options.json {
        json::pretty(&snapshot)?
    } else if options.html {
        page::saved(&snapshot)?
    } else if options.folded {
        folded::render(&snapshot, options.stacks.side())
    } else {
        report::render(&snapshot, Screen::of(&io::stdout()))
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}
