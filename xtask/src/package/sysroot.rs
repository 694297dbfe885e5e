//! An older C library to link to. A program runs on the glibc that it was linked to, and on later ones.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::setup;

/// Debian 11, with glibc 2.31.
const SUITE: &str = "bullseye";

/// Unpacks it under `target/`.
pub fn fetch(sh: &Shell) -> Result<PathBuf> {
    let root = setup::tools().join(SUITE);
    if root.exists() {
        return Ok(root);
    }
    let tools = ["mmdebstrap", "debian-archive-keyring"];
    setup::install(sh, "an older glibc", &tools)?;
    let (sudo, partial) = (
        setup::sudo(),
        sh.create_dir(setup::tools())?.join("partial"),
    );
    let archive = partial.with_extension("tar");
    let packages = "--include=libc6-dev,libgcc-s1";
    let source = format!("deb http://deb.debian.org/debian {SUITE} main");
    cmd!(
        sh,
        "env {sudo...} mmdebstrap --quiet --variant=extract {packages} {SUITE} {archive} {source}"
    )
    .run()?;
    sh.create_dir(&partial)?;
    cmd!(sh, "tar -xf {archive} -C {partial} --exclude=./dev/*").run()?;
    sh.remove_path(archive)?;
    // A link that starts with a slash would lead to the host's own library.
    let links = cmd!(sh, "find {partial} -lname /*").read()?;
    for link in links.lines() {
        let target = partial.join(std::fs::read_link(link)?.strip_prefix("/")?);
        cmd!(
            sh,
            "ln --symbolic --relative --force --no-target-directory {target} {link}"
        )
        .quiet()
        .run()?;
    }
    std::fs::rename(partial, &root)?;
    Ok(root)
}

/// For rustc.
pub fn linker_flags(root: &Path) -> Result<[String; 2]> {
    let root = root.to_str().context("the checkout's path is not UTF-8")?;
    let architecture = std::env::consts::ARCH;
    Ok([
        format!("-Clink-arg=--sysroot={root}"),
        format!("-Clink-arg=-B{root}/usr/lib/{architecture}-linux-gnu"),
    ])
}
