//! Builds and finds the programs that the tests run.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;

/// The top of the checkout.
pub fn root() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.ancestors().nth(2).unwrap()
}

/// Cargo's output directory.
pub fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Cargo, as the user who ran `sudo` if someone did, so that root owns nothing in the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(root())
        .env("RUSTC", Path::new(env!("CARGO")).with_file_name("rustc"));
    // What cargo sets for this test would make build scripts run again.
    for (name, _) in env::vars_os().filter(|(name, _)| {
        ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
    }) {
        cargo.env_remove(name);
    }
    let id = |name| env::var(name).ok()?.parse().ok();
    if let (Some(user), Some(group)) = (id("SUDO_UID"), id("SUDO_GID")) {
        cargo.uid(user).gid(group);
    }
    cargo
}

/// Whether this is one of the emulated guests of `cargo xtask vm kernels`.
pub fn in_guest() -> bool {
    env::var_os("LOCKD_E2E_GUEST").is_some()
}

/// Runs `cargo build`, unless this is a guest for which the host has done so.
pub fn build(arguments: &[&str]) {
    if !in_guest() {
        assert!(
            cargo()
                .args(["build", "--quiet"])
                .args(arguments)
                .status()
                .unwrap()
                .success(),
            "cannot build {arguments:?}"
        );
    }
}

/// `lockd`, `lockd-lab`, `subject` or another file of the build, freshly built.
pub fn binary(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    // `cargo xtask test` has built them with the other tests, whose dependencies they then share.
    if env::var_os("LOCKD_E2E_BINARIES_BUILT").is_none() {
        BUILD.call_once(|| {
            build(&[
                "-p",
                "lockd",
                "-p",
                "lockd-lab",
                "-p",
                "lockd-e2e",
                "-p",
                "lockd-bench",
                "--bins",
                "--examples",
            ])
        });
    }
    // For the soak's figures, and for emulated guests, which are slow.
    let optimised = name == "lockd" && env::var_os("LOCKD_E2E_RELEASE").is_some();
    target_dir()
        .join(if optimised { "release" } else { "debug" })
        .join(name)
}

/// Compiles a C or C++ file of `testing/lockd-e2e/programs` as a release would be: optimised, and
/// without frame pointers. The result is in `directory`, named after the source.
pub fn compile(source: &str, flags: &[&str], directory: &Path) -> PathBuf {
    let compiler = if source.ends_with(".c") { "cc" } else { "c++" };
    compile_with(compiler, source, flags, directory)
}

/// The same for a C file, against musl.
pub fn compile_musl(source: &str, flags: &[&str], directory: &Path) -> PathBuf {
    compile_with("musl-gcc", source, flags, directory)
}

fn compile_with(compiler: &str, source: &str, flags: &[&str], directory: &Path) -> PathBuf {
    let source = root().join("testing/lockd-e2e/programs").join(source);
    let output = directory.join(source.file_stem().unwrap());
    let mut command = Command::new(compiler);
    command
        .args([
            "-O2",
            "-g",
            "-fomit-frame-pointer",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-pthread",
            "-I",
        ])
        .arg(root().join("lockd-preload/include"));
    assert!(
        command
            .arg(&source)
            .args(flags)
            .arg("-o")
            .arg(&output)
            .status()
            .unwrap()
            .success(),
        "cannot compile {}",
        source.display()
    );
    output
}

/// A program that `cargo xtask test` has unpacked, or else one on the path.
pub fn tool(name: &str) -> PathBuf {
    Some(target_dir().join("tools/usr/bin").join(name))
        .filter(|path| path.exists())
        .unwrap_or_else(|| name.into())
}
