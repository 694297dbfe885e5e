//! An older C library to link to. A program runs on the glibc that it was linked to, and on later ones.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::debian;

/// Debian 11, with glibc 2.31.
pub fn fetch(sh: &Shell) -> Result<PathBuf> {
    let architecture = cmd!(sh, "dpkg --print-architecture").read()?;
    debian::extract(sh, "bullseye", &architecture, "libc6-dev,libgcc-10-dev")
}

/// For rustc.
pub fn linker_flags(root: &Path) -> Result<[String; 4]> {
    let root = root.to_str().context("the checkout's path is not UTF-8")?;
    let architecture = std::env::consts::ARCH;
    Ok([
        format!("-Clink-arg=--sysroot={root}"),
        format!("-Clink-arg=-B{root}/usr/lib/{architecture}-linux-gnu"),
        format!("-Clink-arg=-B{root}/lib/{architecture}-linux-gnu"),
        format!("-Clink-arg=-B{root}/usr/lib/gcc/{architecture}-linux-gnu/10"),
    ])
}
