//! A sweep as text.

use std::fmt;

use super::{Cell, Sweep};
use crate::table::table;
use crate::units::{count, threads, time};

const HEADER: [&str; 8] = [
    "threads",
    "lock",
    "per second",
    "quartiles",
    "99.9% wait",
    "worst wait",
    "fairness",
    "wasted spin",
];

fn row(cell: &Cell) -> Vec<String> {
    let throughput = cell.throughput;
    vec![
        cell.threads.to_string(),
        cell.lock.to_owned(),
        count(throughput.median),
        format!(
            "{} to {}",
            count(throughput.lower_quartile),
            count(throughput.upper_quartile)
        ),
        time(cell.p999_wait_seconds.median),
        time(cell.worst_wait_seconds.median),
        format!("{:.3}", cell.fairness.median),
        cell.wasted_spin_cpus
            .map_or("unknown".into(), |cpus| format!("{cpus:.2} CPUs")),
    ]
}

impl Sweep {
    pub(super) fn conditions(&self) -> String {
        let [hold, think] = [self.hold_seconds, self.think_seconds].map(time);
        format!("CPUs: {}. Hold: {hold}. Think: {think}.", self.cpus)
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut cells: Vec<_> = self.cells.iter().collect();
        cells.sort_by_key(|cell| cell.threads);
        writeln!(f, "{} Rounds: {}.\n", self.conditions(), self.rounds)?;
        write!(f, "{}", table(HEADER, 2, cells.into_iter().map(row)))?;
        if let Some(why) = &self.wasted_spin_unknown {
            write!(f, "\n\nWasted spin is unknown: {why}")?;
        } else if self
            .cells
            .iter()
            .any(|cell| cell.wasted_spin_cpus.is_none())
        {
            write!(
                f,
                "\n\nWasted spin is unknown where lockd did not see all of a run. \
                 `lockd run -- lockd-lab run` on that lock shows what it saw."
            )?;
        }
        for advice in &self.advice {
            write!(
                f,
                "\n\nFor {}, use {}.",
                threads(&advice.threads),
                advice.lock
            )?;
            advice
                .reasons
                .iter()
                .try_for_each(|reason| write!(f, "\n  {reason}"))?;
        }
        let mut warnings = self.advice.last().into_iter().flat_map(|all| &all.avoid);
        warnings.try_for_each(|warning| write!(f, "\n  {warning}"))
    }
}
