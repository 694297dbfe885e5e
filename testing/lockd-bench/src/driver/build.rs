//! The executables that the parts run, all release builds.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use lockd_bench::target_dir;

/// The ELF section that describes probe sites.
const PROBE_NOTES: &[u8] = b".note.stapsdt";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Executable {
    /// The worker without probes.
    Bare,
    /// The worker with probes.
    Instrumented,
    /// The bare worker, with hotpath.
    Hotpath,
    Load,
    /// The same without probes.
    BareLoad,
    /// The programs on tokio, with probes and with hotpath.
    Tasks,
    Lab,
    Lockd,
}

impl Executable {
    /// Its package, its name and its features.
    fn recipe(self) -> (&'static str, &'static str, &'static str) {
        let (package, worker) = ("lockd-bench", "lockd-bench-worker");
        match self {
            Self::Bare => (package, worker, "c-peers"),
            Self::Instrumented => (package, worker, "c-peers,probes"),
            Self::Hotpath => (package, worker, "hotpath-peer"),
            Self::Load => (package, "lockd-bench-load", "c-peers,probes"),
            Self::BareLoad => (package, "lockd-bench-load", "c-peers"),
            Self::Tasks => (package, "lockd-bench-tasks", "hotpath-peer,probes"),
            Self::Lab => ("lockd-lab", "lockd-lab", "probes"),
            Self::Lockd => ("lockd", "lockd", ""),
        }
    }

    /// A copy, since Cargo gives every build of the worker the same path.
    pub fn path(self) -> PathBuf {
        target_dir()
            .join("bench")
            .join(format!("{self:?}").to_lowercase())
    }

    pub fn build(self) -> Result<()> {
        let ((package, name, features), copy) = (self.recipe(), self.path());
        eprintln!("building {}", copy.display());
        // If the build fails, no part may measure an older one.
        let _ = fs::remove_file(&copy);
        let status = Command::new(env!("CARGO"))
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            // rustup's own rustc would obey a toolchain file that a dependency ships.
            .env("RUSTC", Path::new(env!("CARGO")).with_file_name("rustc"))
            .args([
                "build",
                "--quiet",
                "--release",
                "--package",
                package,
                "--bin",
                name,
            ])
            .args((self != Self::Lockd).then_some("--no-default-features"))
            .args(["--features", features, "--target-dir"])
            .arg(target_dir())
            .status()
            .context("cannot start cargo")?;
        ensure!(status.success(), "{name} did not build");

        // Any dependency could switch `probes` on, and a lock would be compared with itself.
        let built = target_dir().join("release").join(name);
        let has_probes = fs::read(&built)?
            .windows(PROBE_NOTES.len())
            .any(|at| at == PROBE_NOTES);
        ensure!(
            self == Self::Lockd || has_probes == features.contains("probes"),
            "{name} with the features `{features}` {} probes; see `cargo tree -e features -i lockd-sync`",
            if has_probes { "has" } else { "lacks" }
        );
        fs::create_dir_all(target_dir().join("bench"))?;
        fs::copy(built, copy)?;
        Ok(())
    }

    pub fn command(self) -> Command {
        Command::new(self.path())
    }
}
