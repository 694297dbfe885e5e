//! `cargo install`, from the last commit, with stable Rust and the system's linker alone.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lockd_e2e::{Report, binary, cargo, copy_program, needs_root, root, target_dir};

/// Cargo's records of its builds of lockd's own crates.
fn own_fingerprints() -> BTreeSet<PathBuf> {
    let all = fs::read_dir(target_dir().join("debug/.fingerprint"))
        .unwrap()
        .flatten();
    all.filter(|entry| entry.file_name().to_string_lossy().starts_with("lockd"))
        .map(|entry| entry.path())
        .collect()
}

#[test]
fn an_installed_lockd_works_outside_the_checkout() {
    needs_root!();
    let installed = target_dir().join("installed");
    let mut install = cargo();
    install.args([
        "install",
        "--quiet",
        "--force",
        "--debug",
        "--config=profile.dev.debug=false",
        "--locked",
        "--git",
        &format!("file://{}", root().display()),
        "lockd",
    ]);
    install
        .arg("--root")
        .arg(&installed)
        .arg("--target-dir")
        .arg(installed.join("build"));
    // Other people's crates need not be compiled again. lockd's own come from the commit.
    install.env("CARGO_BUILD_BUILD_DIR", target_dir());
    let before = own_fingerprints();
    // No bpf-linker is on this path.
    let status = install
        .env("PATH", "/usr/bin:/bin")
        .env_remove("LOCKD_EBPF_OBJECT")
        .env_remove("RUSTC_BOOTSTRAP")
        .current_dir("/")
        .status();
    // Cargo would take these builds for those of a later commit.
    for fingerprint in own_fingerprints().difference(&before) {
        fs::remove_dir_all(fingerprint).unwrap();
    }
    assert!(status.unwrap().success());

    let elsewhere = tempfile::tempdir().unwrap();
    copy_program(installed.join("bin/lockd"), elsewhere.path().join("lockd"));
    let mut lockd = Command::new(elsewhere.path().join("lockd"));
    lockd
        .env_clear()
        .current_dir(elsewhere.path())
        .args(["run", "--json", "report.json", "--"])
        .arg(binary("subject"))
        .arg("sleeps");
    assert!(lockd.output().unwrap().status.success());
    let lock = Report(
        serde_json::from_slice(&fs::read(elsewhere.path().join("report.json")).unwrap()).unwrap(),
    )
    .lock("subject");
    assert_eq!(lock.count("acquisitions"), 40);
    assert!(lock.seconds("holder_offcpu_seconds_by_cause/blocked") > 0.3);
}
