//! The guests' emulator. It is only unpacked: Debian 12's conflicts with the `qemu-utils` of its
//! backports, which a host may have.

use std::process::Command;

use anyhow::Result;
use xshell::Shell;

use crate::setup;

const PACKAGES: [&str; 4] = [
    "qemu-system-x86",
    "qemu-system-common",
    "qemu-system-data",
    "seabios",
];

/// Unpacks it, and installs the libraries that it links.
pub fn fetch(sh: &Shell) -> Result<()> {
    let needed = setup::dependencies(sh, PACKAGES[0])?;
    let needed = needed.iter().map(String::as_str);
    let libraries: Vec<_> = needed.filter(|name| name.starts_with("lib")).collect();
    setup::install(sh, "QEMU", &libraries)?;
    PACKAGES
        .iter()
        .try_for_each(|package| setup::unpack(sh, "the guests", package))
}

/// QEMU, to be ended after `seconds`. It finds its modules and firmware from its own path.
pub fn command(seconds: u32) -> Command {
    let mut command = Command::new("timeout");
    command.arg(seconds.to_string());
    command.arg(setup::tools().join("usr/bin/qemu-system-x86_64"));
    command
}
