//! Tests in QEMU guests. Software emulation is slow, so they are no part of `cargo xtask test`.

mod guest;
mod kernels;
mod qemu;
mod service;

use anyhow::Result;
use clap::Subcommand;
use xshell::Shell;

#[derive(Subcommand)]
pub enum Suite {
    /// Run the kernel tests on Debian's 6.1 and 6.12 kernels, with the same binaries
    Kernels {
        /// Only this kernel
        #[arg(long)]
        kernel: Option<guest::Series>,
        /// Only the tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Install the package under systemd, and take the service through its life
    Service {
        /// The guest's kernel
        #[arg(long, default_value = "6.1")]
        kernel: guest::Series,
    },
}

pub fn vm(sh: &Shell, suite: Suite) -> Result<()> {
    match suite {
        Suite::Kernels { kernel, filters } => kernels::test(sh, kernel, &filters),
        Suite::Service { kernel } => service::test(sh, kernel),
    }
}
