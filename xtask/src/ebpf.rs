//! Builds the kernel programs, with Debian's Rust where it is packaged and nightly elsewhere.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Cmd, Shell, cmd};

use crate::{root, setup, stamp, target_dir};

const LINKER_VERSION: &str = "0.13.0";
const TARGET: &str = "bpfel-unknown-none";

#[derive(Clone, Copy)]
pub enum Toolchain {
    /// Debian's `rustc-web`, which comes with `core` built for BPF.
    Debian,
    Nightly,
}

impl Toolchain {
    pub fn install(sh: &Shell) -> Result<Self> {
        let toolchain = if setup::is_available(sh, "libstd-rust-web-dev-bpf") {
            Self::Debian
        } else {
            Self::Nightly
        };
        let for_debian = ["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];
        match toolchain {
            Self::Debian => setup::install(sh, "the eBPF compiler", &for_debian)?,
            Self::Nightly => cmd!(
                sh,
                "rustup toolchain install nightly --profile minimal --component rust-src,clippy"
            )
            .run()?,
        }
        setup::install(sh, "the eBPF linker", &["llvm-22-dev"])?;
        if !cmd!(sh, "bpf-linker --version")
            .read()
            .is_ok_and(|version| version.contains(LINKER_VERSION))
        {
            println!("Installing, for the eBPF build: bpf-linker {LINKER_VERSION}");
            // LLVM does its work, so it is no slower unoptimised, and builds in half the time.
            cmd!(sh, "cargo install --quiet --locked --debug bpf-linker@{LINKER_VERSION} --no-default-features --features llvm-22")
                .env("LLVM_PREFIX", cmd!(sh, "llvm-config-22 --prefix").read()?)
                .run()?;
        }
        Ok(toolchain)
    }

    /// `cargo build` or `cargo clippy`, for the kernel programs.
    pub fn cargo<'a>(self, sh: &'a Shell, subcommand: &str) -> Cmd<'a> {
        let command = match (self, subcommand) {
            (Self::Debian, "clippy") => cmd!(sh, "/usr/bin/cargo-clippy clippy"),
            (Self::Debian, _) => cmd!(sh, "cargo {subcommand}"),
            (Self::Nightly, _) => {
                cmd!(sh, "rustup run nightly cargo {subcommand} -Zbuild-std=core")
            }
        };
        let command = match self {
            Self::Debian => command
                .env("RUSTC", "/usr/bin/rustc")
                .env("RUSTC_BOOTSTRAP", "1"),
            Self::Nightly => command,
        };
        command
            .args([
                "--locked",
                "--release",
                "--manifest-path",
                "lockd-ebpf/Cargo.toml",
                "--target",
                TARGET,
                "--target-dir",
            ])
            .arg(target_dir().join("ebpf"))
            .env("CARGO_ENCODED_RUSTFLAGS", flags().join("\x1f"))
    }
}

fn flags() -> Vec<String> {
    let home = || Path::new(&env::var_os("HOME").unwrap_or_default()).join(".cargo");
    let registries = env::var_os("CARGO_HOME")
        .map_or_else(home, PathBuf::from)
        .join("registry/src")
        .read_dir();
    let registries = registries
        .into_iter()
        .flatten()
        .flatten()
        .map(|registry| (registry.path(), "crates"));
    // BTF names source files, and the object must not depend on where it was built.
    let remaps = registries
        .chain([(root().to_owned(), "lockd")])
        .map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display()));
    // aya wants an architecture. The programs use none of its bindings, and run on any.
    [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Ctarget-cpu=v3",
        "-Clink-arg=--btf",
    ]
    .map(String::from)
    .into_iter()
    .chain(remaps)
    .collect()
}

/// Returns the path of a new object, without its DWARF.
pub fn build(sh: &Shell) -> Result<PathBuf> {
    Toolchain::install(sh)?.cargo(sh, "build").run()?;
    let directory = target_dir().join("ebpf");
    let (built, stripped) = (
        directory.join(TARGET).join("release/lockd-ebpf"),
        directory.join("lockd.bpf.o"),
    );
    cmd!(
        sh,
        "llvm-objcopy-22 --strip-debug --preserve-dates {built} {stripped}"
    )
    .run()?;
    Ok(stripped)
}

pub fn commit(sh: &Shell) -> Result<()> {
    sh.write_file(stamp::OBJECT, sh.read_binary_file(build(sh)?)?)?;
    Ok(sh.write_file(stamp::STAMP, stamp::current()?)?)
}
