//! How one lock compares with the others.

use super::Cell;
use crate::units;

/// A lock at its worst over some thread counts.
pub struct Standing<'a> {
    /// Where it has its least share of the best throughput, and that share.
    pub weakest: &'a Cell,
    pub share: f64,
    pub fairness: f64,
    pub worst_wait: f64,
}

impl<'a> Standing<'a> {
    pub fn of(own: &'a [Cell], all: &[Cell], threads: &[u16]) -> Option<Self> {
        let own = || own.iter().filter(|cell| threads.contains(&cell.threads));
        let share = |cell: &Cell| {
            let peers = all.iter().filter(|peer| peer.threads == cell.threads);
            let best = peers
                .map(|peer| peer.throughput.median)
                .fold(f64::MIN_POSITIVE, f64::max);
            cell.throughput.median / best
        };
        let weakest = own().min_by(|one, other| share(one).total_cmp(&share(other)))?;
        Some(Self {
            weakest,
            share: share(weakest),
            fairness: own().map(|cell| cell.fairness.median).fold(1.0, f64::min),
            worst_wait: own()
                .map(|cell| cell.worst_wait_seconds.median)
                .fold(0.0, f64::max),
        })
    }

    pub fn figures(&self) -> String {
        format!(
            "{:.0}% of the best throughput, fairness {:.2}, worst wait {}",
            self.share * 100.0,
            self.fairness,
            units::time(self.worst_wait)
        )
    }

    /// A caution, if its own rounds are too far apart for a tie to mean anything.
    pub fn doubt(&self) -> Option<String> {
        let (low, high) = (
            self.weakest.throughput.lower_quartile,
            self.weakest.throughput.upper_quartile,
        );
        (low < super::AS_FAST * high).then(|| {
            "Its throughput varied by over a tenth. Repeat on a quiet machine, with more --rounds.".into()
        })
    }

    pub fn warning(&self) -> String {
        let cell = self.weakest;
        let cause = match cell.wasted_spin_cpus {
            Some(cpus @ 0.1..) => {
                format!(", with {cpus:.1} CPUs spinning for a thread that is not running")
            }
            _ => String::new(),
        };
        let (lock, percent, threads) = (
            cell.lock,
            self.share * 100.0,
            units::threads(&[cell.threads]),
        );
        format!("Avoid {lock}: {percent:.1}% of the best throughput at {threads}{cause}.")
    }
}
