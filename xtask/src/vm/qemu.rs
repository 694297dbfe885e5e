//! The guests' emulator. It is only unpacked: Debian 12's conflicts with the `qemu-utils` of its
//! backports, which a host may have.

use std::process::Command;

use anyhow::Result;
use xshell::Shell;

use crate::setup;

#[derive(Clone, Copy)]
pub enum Machine {
    X86_64,
    Aarch64,
}

impl Machine {
    pub fn console(self) -> &'static str {
        match self {
            Self::X86_64 => "ttyS0",
            Self::Aarch64 => "ttyAMA0",
        }
    }
}

/// Unpacks it, and installs the libraries that it links.
pub fn fetch(sh: &Shell, machine: Machine) -> Result<()> {
    let emulator = match machine {
        Machine::X86_64 => "qemu-system-x86",
        Machine::Aarch64 => "qemu-system-arm",
    };
    let needed = setup::dependencies(sh, emulator)?;
    let needed = needed.iter().map(String::as_str);
    let libraries: Vec<_> = needed.filter(|name| name.starts_with("lib")).collect();
    setup::install(sh, "QEMU", &libraries)?;
    [
        emulator,
        "qemu-system-common",
        "qemu-system-data",
        "seabios",
    ]
    .iter()
    .try_for_each(|package| setup::unpack(sh, "the guests", package))
}

/// QEMU, to be ended after `seconds`. It finds its modules and firmware from its own path.
pub fn command(machine: Machine, seconds: u32) -> Command {
    let (name, flags): (_, &[_]) = match machine {
        Machine::X86_64 => ("x86_64", &[]),
        Machine::Aarch64 => ("aarch64", &["-machine", "virt", "-cpu", "neoverse-n1"]),
    };
    let mut command = Command::new("timeout");
    command.arg(seconds.to_string());
    command.arg(setup::tools().join(format!("usr/bin/qemu-system-{name}")));
    command.args(flags);
    command
}
