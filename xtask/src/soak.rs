//! Runs the soaks, which are kernel tests that take too long to run with the others.

use anyhow::Result;
use xshell::{Shell, cmd};

pub fn soak(sh: &Shell, filter: &str) -> Result<()> {
    cmd!(sh, "cargo build --locked --release -p lockd").run()?;
    let _release = sh.push_env("LOCKD_E2E_RELEASE", "1");
    crate::test::build(sh)?;
    crate::test::kernel_tests(
        sh,
        &["--ignored", "--nocapture", &format!("soak::{filter}")],
    )
}
