//! Programs from conda-forge, for the commands that a plain test run does not need.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::setup;

/// Returns the prefix, under `target/`, that has the packages.
pub fn install(sh: &Shell, name: &str, packages: &[&str]) -> Result<PathBuf> {
    let prefix = setup::tools().join("conda").join(name);
    if !prefix.join("bin").exists() {
        ensure!(
            cmd!(sh, "micromamba --version").quiet().output().is_ok(),
            "this command takes programs from conda-forge, with micromamba, which is not on the path; \
             see https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html"
        );
        cmd!(sh, "micromamba create --quiet --yes --prefix {prefix} --override-channels --channel conda-forge {packages...}").run()?;
    }
    Ok(prefix)
}
