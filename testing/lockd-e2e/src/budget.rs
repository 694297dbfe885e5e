//! The CPU budgets that tests run under.

use std::env;

/// The package's, or more for a daemon that costs more, since it is not optimised or is emulated.
pub fn usual_budget() -> &'static str {
    match (crate::in_guest(), env::var_os("LOCKD_E2E_RELEASE")) {
        (true, _) => "50%",
        (false, None) => "10%",
        (false, Some(_)) => "1%",
    }
}

/// The flag that `cargo xtask surveyed` adds for every `lockd run`, and for every daemon with selectors.
pub(crate) fn imposed() -> Option<String> {
    env::var_os("LOCKD_E2E_SURVEYED").map(|_| format!("--cpu-budget={}", usual_budget()))
}
