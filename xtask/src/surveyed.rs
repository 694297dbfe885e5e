//! Runs the kernel tests of accuracy again under a CPU budget, where their figures come from the survey and
//! from windows.

use anyhow::Result;
use xshell::{Shell, cmd};

const TESTS: &[&str] = &[];

pub fn test(sh: &Shell, filter: Option<&str>) -> Result<()> {
    cmd!(sh, "cargo build --locked --release -p lockd").run()?;
    let _release = sh.push_env("LOCKD_E2E_RELEASE", "1");
    let _budget = sh.push_env("LOCKD_E2E_SURVEYED", "1");
    crate::test::prepare_kernel(sh)?;
    crate::test::build(sh)?;
    crate::test::kernel_tests(sh, &filter.map_or(TESTS.to_vec(), |filter| vec![filter]))
}
