//! What an atomic operation costs on this machine, alone and with other CPUs on the same word.

mod operation;
mod sample;

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use self::operation::PRIMITIVES;
use self::sample::Sample;
use crate::progress::interleave;
use crate::spread::Spread;
use crate::table::table;
use crate::{flags, units};

/// The flags of the measurement.
#[derive(Debug, clap::Args)]
pub struct Plan {
    /// The thread counts, separated by commas; each thread has a CPU [default: 1, 2 and all CPUs]
    #[arg(long, value_delimiter = ',', value_parser = flags::threads)]
    threads: Vec<u16>,
    /// How many samples to take of each case
    #[arg(long, default_value = "21", value_parser = flags::rounds)]
    rounds: u16,
    /// How long a sample lasts
    #[arg(long, default_value = "50ms", value_parser = flags::run_length)]
    duration: Duration,
}

/// The costs. They display as a table.
#[derive(Debug, Serialize)]
pub struct Costs {
    rounds: u16,
    primitives: Vec<Cost>,
}

#[derive(Debug, Serialize)]
struct Cost {
    primitive: &'static str,
    threads: u16,
    /// What one operation takes of its thread's time.
    nanoseconds: Spread,
    /// The share of attempts that succeed, where one can fail.
    success: Option<Spread>,
}

/// Runs `plan`.
pub fn run(plan: &Plan) -> Result<Costs> {
    let cpus = core_affinity::get_core_ids().context("cannot list the CPUs")?;
    let mut counts = plan.threads.clone();
    if counts.is_empty() {
        counts.extend([1, cpus.len().min(2), cpus.len()].map(|count| count as u16));
    }
    counts.sort_unstable();
    counts.dedup();
    ensure!(
        counts.iter().all(|&count| usize::from(count) <= cpus.len()),
        "threads that share a CPU do not contend; use --threads {} or fewer",
        cpus.len()
    );

    let each_primitive = |&threads| PRIMITIVES.map(|primitive| (primitive, threads));
    let cases: Vec<_> = counts.iter().flat_map(each_primitive).collect();
    let samples = interleave(
        &cases,
        plan.rounds,
        |&(primitive, threads)| format!("{}, {}", primitive.name, units::threads(&[threads])),
        |&(primitive, threads)| Sample::take(primitive, &cpus[..threads.into()], plan.duration),
    )?;
    let costs = cases
        .iter()
        .zip(samples)
        .filter_map(|(&(primitive, threads), samples)| {
            let times: Vec<_> = samples.iter().map(|sample| sample.nanoseconds).collect();
            let successes: Vec<_> = samples.iter().filter_map(|sample| sample.success).collect();
            Some(Cost {
                primitive: primitive.name,
                threads,
                nanoseconds: Spread::of(&times)?,
                success: Spread::of(&successes),
            })
        });
    Ok(Costs {
        rounds: plan.rounds,
        primitives: costs.collect(),
    })
}

impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |cost: &Cost| {
            let percent = |share: Spread| format!("{:.0}%", share.median * 100.0);
            vec![
                cost.primitive.to_owned(),
                cost.threads.to_string(),
                cost.nanoseconds.show(1.0),
                cost.success.map(percent).unwrap_or_default(),
            ]
        };
        let header = ["primitive", "threads", "ns each (quartiles)", "succeed"];
        f.write_str(&table(header, 1, self.primitives.iter().map(row)))
    }
}
