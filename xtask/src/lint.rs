//! Formatting and clippy, for every way that the code is built.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::ebpf::Toolchain;

pub fn lint(sh: &Shell) -> Result<()> {
    cmd!(sh, "cargo fmt --all --check").run()?;
    cmd!(
        sh,
        "cargo fmt --check --manifest-path lockd-ebpf/Cargo.toml"
    )
    .run()?;
    let drivers = "testing/lockd-incidents/drivers/rust/Cargo.toml";
    cmd!(sh, "cargo fmt --check --manifest-path {drivers}").run()?;
    let target = crate::target_dir().join("drivers");
    cmd!(
        sh,
        "cargo clippy --locked --manifest-path {drivers} --target-dir {target} -- -D warnings"
    )
    .run()?;
    crate::setup::install(sh, "the benchmark's peers", &["gcc", "libck-dev"])?;
    let features = crate::test::FEATURES;
    cmd!(
        sh,
        "cargo clippy --locked --workspace --all-targets --features {features} -- -D warnings"
    )
    .run()?;
    {
        let _loom = crate::test::under_loom(sh);
        cmd!(sh, "cargo clippy --locked -p lockd-sync --no-default-features --lib --test loom -- -D warnings").run()?;
    }
    cmd!(sh, "cargo clippy --locked -p lockd-sync -p lockd-lab --all-targets --no-default-features --features lockd-sync/tokio -- -D warnings").run()?;
    Ok(Toolchain::install(sh)?
        .cargo(sh, "clippy")
        .args(["--", "-D", "warnings"])
        .run()?)
}
