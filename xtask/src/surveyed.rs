//! Runs the kernel tests of accuracy again under a CPU budget, where their figures come from the survey and
//! from windows.

use anyhow::Result;
use xshell::{Shell, cmd};

const SUITES: [&str; 17] = [
    "databases::",
    "diagnosis::",
    "followers::",
    "futex::",
    "holders::",
    "libcs::",
    "long_holds::",
    "native::",
    "real_programs::",
    "rules::",
    "runtimes::attached::",
    "runtimes::go::",
    "runtimes::java::",
    "runtimes::python::",
    "runtimes::servers::",
    "stuck::",
    "verdict::",
];
/// These need every switch: they check single absences, the kernel's maps, the shares of five holders, a spin of a
/// second, that a wait began after the daemon's first millisecond, or the waiting of goroutines that are in no queue.
const EXACT: [&str; 6] = [
    "an_absence_counts_once",
    "nor_are_they_in_a_container",
    "five_holders",
    "a_spin_loop_is_an_estimate",
    "a_pthread_deadlock_is_found",
    "a_saturated_mutex_has_no_long_holds",
];

pub fn test(sh: &Shell, filter: Option<&str>) -> Result<()> {
    cmd!(sh, "cargo build --locked --release -p lockd").run()?;
    let _release = sh.push_env("LOCKD_E2E_RELEASE", "1");
    let _budget = sh.push_env("LOCKD_E2E_SURVEYED", "1");
    crate::test::prepare_kernel(sh)?;
    crate::test::build(sh)?;
    let mut filters = filter.map_or(SUITES.to_vec(), |filter| vec![filter]);
    filters.extend(EXACT.into_iter().flat_map(|test| ["--skip", test]));
    filters.push("--test-threads=256");
    crate::test::kernel_tests(sh, &filters)
}
