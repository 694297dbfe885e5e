//! The files of another Debian system, unpacked and not configured.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::setup;

/// Returns its root, under `target/`. `packages` are separated by commas.
pub fn extract(sh: &Shell, suite: &str, architecture: &str, packages: &str) -> Result<PathBuf> {
    let root = setup::tools().join(format!("{suite}-{architecture}"));
    if root.exists() {
        return Ok(root);
    }
    let tools = ["mmdebstrap", "debian-archive-keyring"];
    setup::install(sh, "another Debian system", &tools)?;
    let (sudo, partial) = (
        setup::sudo(),
        sh.create_dir(setup::tools())?.join("partial"),
    );
    let archive = partial.with_extension("tar");
    let mut sources = vec![format!("deb http://deb.debian.org/debian {suite} main")];
    // It has the newer kernels.
    if suite == "bookworm" {
        sources.push(format!(
            "deb http://deb.debian.org/debian-security {suite}-security main"
        ));
    }
    cmd!(
        sh,
        "env {sudo...} mmdebstrap --quiet --variant=extract --skip=check/qemu --architectures={architecture} --include={packages} {suite} {archive} {sources...}"
    )
    .run()?;
    sh.create_dir(&partial)?;
    cmd!(sh, "tar -xf {archive} -C {partial} --exclude=./dev/*").run()?;
    sh.remove_path(archive)?;
    // A link that starts with a slash would lead to the host's own file.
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
