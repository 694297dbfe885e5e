//! Builds the preload library, for the binary to embed.
//!
//! Stable Cargo cannot depend on another package's `cdylib`, so this runs a Cargo of its own. The
//! library is loaded into other people's programs: it is always optimised, and takes none of the
//! flags that lockd itself is built with.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SOURCES: [&str; 9] = [
    "Cargo.toml",
    "lockd-common/Cargo.toml",
    "lockd-common/src",
    "lockd-preload/Cargo.toml",
    "lockd-preload/build.rs",
    "lockd-preload/src",
    "lockd-preload/versions.map",
    "lockd-probe/Cargo.toml",
    "lockd-probe/src",
];

pub fn embed() {
    let workspace = Path::new(&variable("CARGO_MANIFEST_DIR")).join("..");
    for source in SOURCES {
        println!(
            "cargo::rerun-if-changed={}",
            workspace.join(source).display()
        );
    }
    let out = PathBuf::from(variable("OUT_DIR"));
    // `cargo xtask package` gives one that it has linked to an older glibc.
    println!("cargo::rerun-if-env-changed=LOCKD_PRELOAD_LIBRARY");
    let given = env::var("LOCKD_PRELOAD_LIBRARY").map(|path| {
        println!("cargo::rerun-if-changed={path}");
        fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
    });
    let library =
        (given.or_else(|_| build(&workspace, &out.join("target")))).unwrap_or_else(|reason| {
            // The rest of lockd is of use without it, and `--preload` says that it is missing.
            for line in format!("`lockd run --preload` will not work: {reason}").lines() {
                println!("cargo::warning={line}");
            }
            // A file that does not exist makes the next build try again.
            println!("cargo::rerun-if-changed={}", out.join("retry").display());
            Vec::new()
        });
    fs::write(out.join("liblockd_preload.so"), library).expect("OUT_DIR is writable");
}

fn build(workspace: &Path, target_dir: &Path) -> Result<Vec<u8>, String> {
    let target = variable("TARGET");
    let output = Command::new(variable("CARGO"))
        .args([
            "build",
            "--quiet",
            "--package=lockd-preload",
            "--profile=preload",
        ])
        .args(["--target", &target])
        .current_dir(workspace)
        // Sharing either folder with the outer Cargo would wait for its lock for ever.
        .env("CARGO_TARGET_DIR", target_dir)
        .env("CARGO_BUILD_BUILD_DIR", target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        // This is how clippy takes the compiler's place.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .output()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let library = target_dir.join(target).join("preload/liblockd_preload.so");
    fs::read(&library).map_err(|error| format!("{}: {error}", library.display()))
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}
