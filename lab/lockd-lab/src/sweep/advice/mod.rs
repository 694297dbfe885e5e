//! Which lock to use, and why.
//!
//! Of the locks that are fair, keep those about as fast as the fastest. Of these, keep those whose
//! worst wait is about the shortest. Take `mutex` if it is left, and otherwise the fastest.

mod standing;
#[cfg(test)]
mod tests;

use serde::Serialize;

use self::standing::Standing;
use super::cell::Cell;

const FAIR: f64 = 0.8;
/// Throughputs within this ratio are a tie: short runs differ by as much.
const AS_FAST: f64 = 0.9;
/// Worst waits within this factor are a tie.
const AS_PROMPT: f64 = 2.0;
/// A shorter worst wait says more about the machine's interrupts than about the lock.
const NOISE_SECONDS: f64 = 1e-3;
/// The lock that wins a tie, since it also copes with a holder that sleeps or loses its CPU.
const SAFEST: &str = "mutex";
/// A lock below this share of the chosen one's throughput is named as one to avoid.
const COLLAPSED: f64 = 0.5;

#[derive(Debug, Serialize)]
pub struct Advice {
    pub threads: Vec<u16>,
    pub lock: &'static str,
    pub reasons: Vec<String>,
    /// A sentence for each lock that collapses.
    pub avoid: Vec<String>,
}

impl Advice {
    /// The choice for a program that may run with any of `threads`. `cells` are lock by lock.
    /// `None` if no lock did any work.
    pub fn of(cells: &[Cell], threads: &[u16]) -> Option<Self> {
        let by_lock = cells.chunk_by(|one, next| one.lock == next.lock);
        let mut all: Vec<_> = by_lock
            .filter_map(|own| Standing::of(own, cells, threads))
            .collect();
        all.sort_by(|one, other| other.share.total_cmp(&one.share));
        let fastest = all.first().filter(|fastest| fastest.share > 0.0)?;

        // A lock that collapses is not saved by starving every thread alike.
        let is_fair =
            |one: &&Standing| one.fairness >= FAIR && one.share >= COLLAPSED * fastest.share;
        let mut left: Vec<_> = all.iter().filter(is_fair).collect();
        let none_fair = left.is_empty();
        if none_fair {
            left.extend(&all);
        }
        let leader = left[0];
        left.retain(|one| one.share >= AS_FAST * leader.share);
        let shortest = left
            .iter()
            .map(|one| one.worst_wait)
            .fold(f64::INFINITY, f64::min);
        left.retain(|one| one.worst_wait <= (AS_PROMPT * shortest).max(NOISE_SECONDS));
        let chosen = *left
            .iter()
            .find(|one| one.weakest.lock == SAFEST)
            .unwrap_or(&left[0]);

        let [lock, first, tied] = [chosen, fastest, left[0]].map(|one| one.weakest.lock);
        let mut reasons = vec![format!("At its worst it has {}.", chosen.figures())];
        if none_fair {
            reasons.push("No lock was both fast and fair.".into());
        }
        if first != tied {
            let flaw = if first == leader.weakest.lock {
                "makes a thread wait longer"
            } else {
                "is unfair"
            };
            reasons.push(format!(
                "{first} is faster but {flaw}: {}.",
                fastest.figures()
            ));
        }
        if lock != tied {
            reasons.push(format!(
                "{tied} is no more than a tenth faster, and {lock} also copes with a holder that stalls."
            ));
        }
        let collapsed = all
            .iter()
            .filter(|one| one.share < COLLAPSED * chosen.share);
        reasons.extend(chosen.doubt());
        Some(Self {
            threads: threads.into(),
            lock,
            reasons,
            avoid: collapsed.map(Standing::warning).collect(),
        })
    }
}
