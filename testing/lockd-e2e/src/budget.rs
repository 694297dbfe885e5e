//! The CPU budgets that tests run under.

use std::cell::Cell;
use std::env;

use crate::Report;

thread_local! {
/// The error that this test's latest report has stated, over all its locks.
static STATED_ERROR: Cell<f64> = const { Cell::new(0.0) };
}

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
    is_surveyed().then(|| format!("--cpu-budget={}", usual_budget()))
}

/// Whether this is `cargo xtask surveyed`.
pub fn is_surveyed() -> bool {
    env::var_os("LOCKD_E2E_SURVEYED").is_some()
}

pub(crate) fn noted(report: Report) -> Report {
    let locks = report.0["locks"].as_array().into_iter().flatten();
    let errors = locks.filter_map(|lock| lock["waiting_seconds_error"].as_f64());
    STATED_ERROR.set(errors.map(|error| error * error).sum::<f64>().sqrt());
    report
}

/// By how many seconds chance may move a figure there: three standard errors, where lockd states two. The
/// tests run for a few seconds, so that is often more than their tolerance.
pub(crate) fn chance() -> f64 {
    1.5 * STATED_ERROR.get() * f64::from(is_surveyed())
}
