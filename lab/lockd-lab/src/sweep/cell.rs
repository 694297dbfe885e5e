//! One lock at one thread count, summed up over the rounds.

use serde::Serialize;

use super::wasted::Wasted;
use crate::queue::Report;
use crate::spread::Spread;

#[derive(Debug, Serialize)]
pub struct Cell {
    pub lock: &'static str,
    pub threads: u16,
    pub throughput: Spread,
    pub p999_wait_seconds: Spread,
    pub worst_wait_seconds: Spread,
    pub fairness: Spread,
    /// How many CPUs, on average, spun for a holder or successor that was not running.
    pub wasted_spin_cpus: Option<f64>,
}

impl Cell {
    /// `None` without runs.
    pub fn of(runs: &[Report], wasted: Option<&Wasted>) -> Option<Self> {
        let &Report { lock, threads, .. } = runs.first()?;
        let spread =
            |figure: fn(&Report) -> f64| Spread::of(&runs.iter().map(figure).collect::<Vec<_>>());
        Some(Self {
            lock,
            threads,
            throughput: spread(|run| run.throughput)?,
            p999_wait_seconds: spread(|run| run.p999_wait_seconds)?,
            worst_wait_seconds: spread(|run| run.worst_wait_seconds)?,
            fairness: spread(|run| run.fairness)?,
            wasted_spin_cpus: wasted.and_then(|wasted| wasted.get(&(lock, threads)).copied()),
        })
    }
}
