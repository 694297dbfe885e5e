//! Builds for aarch64. The standard library comes from Debian's sources, so that rustup need not have
//! the target.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::setup;

const TARGET: &str = "aarch64-unknown-linux-gnu";

/// The folder that has `debug`.
pub fn target_dir() -> PathBuf {
    crate::target_dir().join("aarch64").join(TARGET)
}

/// What it runs, runs under qemu-user.
pub fn cargo<'a>(sh: &'a Shell, words: &str) -> Result<Cmd<'a>> {
    let packages = [
        "qemu-user",
        "gcc-aarch64-linux-gnu",
        "libc6-dev-arm64-cross",
        "cargo-web",
        "rust-web-src",
    ];
    ensure!(
        setup::is_available(sh, "rust-web-src"),
        "the aarch64 tests need Debian's rust-web-src; name the other parts to skip them"
    );
    setup::install(sh, "the aarch64 tests", &packages)?;
    let (words, key) = (
        words.split_whitespace(),
        "CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU",
    );
    Ok(cmd!(
        sh,
        "/usr/bin/cargo {words...} --locked -Zbuild-std --target {TARGET}"
    )
    .env("RUSTC", "/usr/bin/rustc")
    .env("RUSTC_BOOTSTRAP", "1")
    .env("CARGO_TARGET_DIR", crate::target_dir().join("aarch64"))
    .env(format!("{key}_LINKER"), "aarch64-linux-gnu-gcc")
    .env(
        format!("{key}_RUNNER"),
        "qemu-aarch64 -L /usr/aarch64-linux-gnu",
    ))
}
