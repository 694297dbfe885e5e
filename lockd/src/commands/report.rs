//! `lockd report`.

use std::io;
use std::process::ExitCode;

use anyhow::Result;

use super::client::Client;
use super::{cli, print, saved};
use crate::output::terminal::{Screen, report};
use crate::output::{folded, json, page};

pub fn report(options: cli::Report) -> Result<ExitCode> {
    let snapshot = match &options.file {
        Some(file) => saved::read(file)?,
        None => Client::new(&options.daemon)?.snapshot()?,
    };
    let text = if options.json {
        json::pretty(&snapshot)?
    } else if options.html {
        page::saved(&snapshot)?
    } else if options.folded {
        folded::render(&snapshot, options.stacks.side())
    } else {
        report::render(&snapshot, Screen::of(&io::stdout()))
    };
    print(&text)?;
    Ok(ExitCode::SUCCESS)
}
