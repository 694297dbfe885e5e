//! `lockd doctor`.

use std::process::ExitCode;

use anyhow::Result;
use tracing::level_filters::LevelFilter;

use super::logging;
use crate::bpf::checks::{self, Check};
use crate::bpf::{Bpf, Mode, Types};
use crate::model::SourceState;
use crate::model::limits::Limits;
use crate::sources;

pub fn doctor() -> Result<ExitCode> {
    logging::init(LevelFilter::WARN)?;
    let types = Types::read();
    let mut checks = checks::all(&types);
    let all_pass = |checks: &[Check]| {
        checks
            .iter()
            .all(|check| check.outcome.is_ok() || !check.required)
    };
    if let (true, Ok(types)) = (all_pass(&checks), &types) {
        checks.extend(try_to_load(types));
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

/// A check for the programs as a whole, and one for each source. lockd runs without a source.
fn try_to_load(types: &Types) -> Vec<Check> {
    let all: Vec<_> = sources::ALL.iter().map(|source| &source.programs).collect();
    // With nothing selected, the programs watch no process.
    let loaded = Bpf::load(Mode::Selected, &Limits::default(), types, &all)
        .and_then(|mut bpf| bpf.object.hook_scheduler(true).map(|()| bpf));
    let returns = loaded.as_ref().ok().map(|bpf| Check {
        name: "stacks",
        required: false,
        outcome: bpf
            .object
            .no_returns()
            .map_or(Ok("taken as threads get a CPU again".into()), Err),
    });
    let whole = Check {
        name: "eBPF programs",
        required: true,
        outcome: (loaded.as_ref())
            .map(|_| "loaded and attached".to_owned())
            .map_err(|error| format!("{error:#}")),
    };
    let of_source = |(name, state)| Check {
        name,
        required: false,
        outcome: match state {
            SourceState::Failed(cause) => Err(format!("this source would be off: {cause}")),
            _ => Ok("this source runs".into()),
        },
    };
    let states = loaded.map(|bpf| bpf.sources).unwrap_or_default();
    [whole]
        .into_iter()
        .chain(returns)
        .chain(states.into_iter().map(of_source))
        .collect()
}
