//! `lockd manuals`: the man pages and shell completions, for whoever builds a package.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::commands::cli::Cli;

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "lockd"),
    (Shell::Fish, "fish/vendor_completions.d", "lockd.fish"),
    (Shell::Zsh, "zsh/vendor-completions", "_lockd"),
];

/// Lays them out as in `/usr/share`.
pub fn manuals(share: &Path) -> Result<ExitCode> {
    let folder = |name: &str| {
        let path = share.join(name);
        fs::create_dir_all(&path)
            .with_context(|| format!("cannot create {}", path.display()))
            .map(|()| path)
    };
    clap_mangen::generate_to(Cli::command(), folder("man/man1")?)?;
    for (shell, place, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "lockd", &mut script);
        fs::write(folder(place)?.join(name), script)?;
    }
    Ok(ExitCode::SUCCESS)
}
