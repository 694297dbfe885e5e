//! `lockd doctor`.

use std::process::ExitCode;

use anyhow::Result;
use tracing::level_filters::LevelFilter;

use crate::kernel::checks::{self, Check};
use crate::kernel::{Kernel, Mode};
use crate::limits::Limits;
use crate::logging;

pub fn doctor() -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let mut checks = checks::all();
    let all_pass = |checks: &[Check]| {
        checks
            .iter()
            .all(|check| check.outcome.is_ok() || !check.required)
    };
    if all_pass(&checks) {
        // With nothing selected, the programs watch no process.
        let loaded = Kernel::load(Mode::Selected, &Limits::default());
        let outcome = loaded
            .map(|_| "loaded and attached".to_owned())
            .map_err(|error| format!("{error:#}"));
        checks.push(Check {
            name: "eBPF programs",
            required: true,
            outcome,
        });
    }
    for Check {
        name,
        required,
        outcome,
    } in &checks
    {
        let (verdict, text) = match outcome {
            Ok(found) => ("ok", found),
            Err(problem) => (if *required { "FAIL" } else { "warn" }, problem),
        };
        println!("{verdict:<5} {name:<14} {text}");
    }
    Ok(if all_pass(&checks) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
