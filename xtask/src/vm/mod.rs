//! Tests in QEMU guests. Software emulation is slow, so they are no part of `cargo xtask test`.

mod aarch64;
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
        /// The guest's CPUs. They take turns on one of the host's
        #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(2..=64))]
        cpus: u16,
        /// Only the tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Build the daemon for aarch64, and run kernel tests on Debian's 6.12 for it
    Aarch64 {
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
        Suite::Kernels {
            kernel,
            cpus,
            filters,
        } => kernels::test(sh, kernel, cpus, &filters),
        Suite::Aarch64 { filters } => aarch64::test(sh, &filters),
        Suite::Service { kernel } => service::test(sh, kernel),
    }
}
