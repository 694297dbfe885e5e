//! The release's sources, from git, and the programs built from them.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use crate::{root, target_dir};

const COMMIT: &str = "b07f87abe6675ec53b89266bb65cd6aac0b3a28f";

/// The top of the release's tree.
pub fn source() -> &'static Path {
    static SOURCE: OnceLock<PathBuf> = OnceLock::new();
    SOURCE.get_or_init(|| {
        let source = target_dir().join("released").join(&COMMIT[..7]);
        if !source.exists() {
            unpack(&source);
        }
        source
    })
}

fn unpack(source: &Path) {
    let found = in_checkout("git").args(["cat-file", "-e", COMMIT]).output();
    assert!(
        found.as_ref().is_ok_and(|found| found.status.success()),
        "git cannot find the released commit {COMMIT}. These tests need a clone with its history: \
         in a shallow one, run `git fetch --unshallow`.\n{found:?}"
    );
    // The folder gets its name only when it is whole.
    let (partial, archive) = (
        source.with_extension("partial"),
        source.with_extension("tar"),
    );
    succeed(in_checkout("mkdir").arg("-p").arg(&partial));
    succeed(
        in_checkout("git")
            .args(["archive", COMMIT, "-o"])
            .arg(&archive),
    );
    succeed(
        in_checkout("tar")
            .arg("-xf")
            .arg(&archive)
            .arg("-C")
            .arg(&partial),
    );
    fs::remove_file(archive).unwrap();
    fs::rename(partial, source).unwrap();
}

/// A command that runs as the same user as [`crate::cargo`].
fn in_checkout(program: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(root());
    let id = |name| env::var(name).ok()?.parse().ok();
    if let (Some(user), Some(group)) = (id("SUDO_UID"), id("SUDO_GID")) {
        command.uid(user).gid(group);
    }
    command
}

#[track_caller]
fn succeed(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} failed");
}

/// Cargo in the release's tree. It shares no build with today's, whose packages have the same names.
pub fn cargo() -> Command {
    let mut cargo = crate::cargo();
    cargo
        .current_dir(source())
        .env("CARGO_TARGET_DIR", source().join("target"))
        .env_remove("LOCKD_EBPF_OBJECT");
    cargo
}

/// The release's `lockd` or `subject`.
pub fn binary(name: &str) -> PathBuf {
    let package = if name == "lockd" { name } else { "lockd-e2e" };
    build(&["-p", package, "--bin", name]);
    source().join("target/debug").join(name)
}

/// The release's `liblockd_preload.so`.
pub fn preload_library() -> PathBuf {
    build(&["-p", "lockd-preload", "--profile", "preload"]);
    source().join("target/preload/liblockd_preload.so")
}

fn build(arguments: &[&str]) {
    succeed(
        cargo()
            .args(["build", "--quiet", "--locked"])
            .args(arguments),
    );
}
