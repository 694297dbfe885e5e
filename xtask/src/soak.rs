//! Runs the soak, which is a kernel test that takes too long to run with the others.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::setup;

pub fn soak(sh: &Shell) -> Result<()> {
    cmd!(sh, "cargo build --locked --release -p lockd").run()?;
    let _release = sh.push_env("LOCKD_E2E_RELEASE", "1");
    let runner = setup::sudo().map(|_| "--config=target.'cfg(unix)'.runner='sudo --preserve-env'");
    Ok(cmd!(
        sh,
        "cargo test --locked -p lockd-e2e --test kernel {runner...} -- --ignored --nocapture soak::"
    )
    .run()?)
}
