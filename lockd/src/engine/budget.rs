//! Holds lockd to a share of the host's CPU time. The survey may take half, and is slowed to fit. What is left
//! is saved up for the trace's windows.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::surveyor::Terms;
use crate::model::clock::SECOND;

/// On a busy host lockd spends all that it earns, and for a while its savings too. So it earns only this much of the budget.
const EARNED: f64 = 0.85;
/// What the survey may take: at most, and while it is thrifty or the budget is owed.
const SURVEYS_PART: f64 = 0.5;
const THRIFTY_PART: f64 = 0.2;
/// What the census may take, while nothing is suspect.
const CENSUS_PART: f64 = 0.05;
/// lockd starts with the budget of so many seconds saved up, and can owe as much.
const SAVED_SECONDS: f64 = 20.0;
/// It can save so many times that.
const MOST_SAVED: f64 = 3.0;
/// The trace slows a service by more than its CPU time, so its hooks have a time of their own: so many times
/// the budget's share of the clock's, and so many seconds saved up.
const TRACED_TIMES: f64 = 3.0;
const TRACED_SECONDS: f64 = 8.0;
/// The age at which any process is looked into: as a rule, and while the budget is owed.
const ANNOUNCED_AT_NS: [u64; 2] = [SECOND, 30 * SECOND];

/// The CPU time of the reports that have been asked for. The budget does not bound that.
pub static REPORTS_NS: AtomicU64 = AtomicU64::new(0);

pub struct Budget {
    /// Of all CPUs.
    pub share: f64,
    cpus: f64,
    /// All that had been spent at the last look.
    spent_ns: u64,
    /// What is saved up, in seconds of a CPU and of the clock.
    cpu_seconds: f64,
    traced_seconds: f64,
    /// It watches one command, whose processes are looked into at once.
    is_single_run: bool,
}

/// What is saved up, each as a share of what lockd starts with. It is negative while it is owed.
#[derive(Clone, Copy, Debug)]
pub struct Savings {
    pub cpu: f64,
    pub time: f64,
}

impl Savings {
    pub fn exceeds(self, other: Self) -> bool {
        self.cpu > other.cpu && self.time > other.time
    }
}

impl Budget {
    pub fn new(share: f64, spent_ns: u64, is_single_run: bool) -> Self {
        let cpus = cpus() as f64;
        Self {
            share,
            cpus,
            spent_ns: spent_ns.saturating_sub(REPORTS_NS.load(Relaxed)),
            cpu_seconds: SAVED_SECONDS * share * cpus,
            traced_seconds: TRACED_SECONDS,
            is_single_run,
        }
    }

    /// `spent_ns` is all of lockd's cost so far. `surveyed_ns` have passed since the last call.
    pub fn account(&mut self, spent_ns: u64, surveyed_ns: u64, has_window: bool) {
        let spent_ns = spent_ns.saturating_sub(REPORTS_NS.load(Relaxed));
        let cost = (spent_ns as f64 - std::mem::replace(&mut self.spent_ns, spent_ns) as f64)
            / SECOND as f64;
        let (passed, at_start) = (surveyed_ns as f64 / SECOND as f64, self.at_start());
        self.cpu_seconds = (self.cpu_seconds + passed * EARNED * self.share * self.cpus - cost)
            .clamp(-at_start, MOST_SAVED * at_start);
        let traced = passed * (TRACED_TIMES * self.share - f64::from(has_window));
        self.traced_seconds = (self.traced_seconds + traced).min(TRACED_SECONDS);
    }

    fn at_start(&self) -> f64 {
        SAVED_SECONDS * self.share * self.cpus
    }

    pub fn savings(&self) -> Savings {
        Savings {
            cpu: self.cpu_seconds / self.at_start(),
            time: self.traced_seconds / TRACED_SECONDS,
        }
    }

    /// Whether lockd has spent its savings, and much more.
    pub fn is_exceeded(&self) -> bool {
        self.savings().cpu < -0.5
    }

    pub fn terms(&self, has_news: bool) -> Terms {
        let is_owed = self.cpu_seconds < 0.0;
        let most = if is_owed { THRIFTY_PART } else { SURVEYS_PART };
        let usual = if has_news || self.is_single_run {
            most
        } else {
            THRIFTY_PART
        };
        Terms {
            most_cpus: most * self.share * self.cpus,
            usual_cpus: usual * self.share * self.cpus,
            census_cpus: CENSUS_PART * self.share * self.cpus,
            is_census_only: false,
            announced_at_ns: if self.is_single_run && !is_owed {
                0
            } else {
                ANNOUNCED_AT_NS[usize::from(is_owed)]
            },
        }
    }
}

pub fn cpus() -> u64 {
    aya::util::online_cpus().map_or(1, |cpus| cpus.len() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After so many seconds at this multiple of the budget.
    fn spend(budget: &mut Budget, seconds: u64, times: f64, has_window: bool) {
        let cost_ns = (times * budget.share * budget.cpus * SECOND as f64) as u64;
        (0..seconds).for_each(|_| budget.account(budget.spent_ns + cost_ns, SECOND, has_window));
    }

    #[test]
    fn a_burst_is_paid_from_savings_and_a_lasting_excess_is_told() {
        let mut budget = Budget::new(0.01, 0, false);
        spend(&mut budget, 1, 15.0, true);
        assert!(!budget.is_exceeded() && budget.savings().cpu < 0.5);
        spend(&mut budget, 300, 0.5, false);
        assert_eq!(budget.savings().cpu.round(), MOST_SAVED);
        spend(&mut budget, 80, 2.0, false);
        assert!(budget.is_exceeded());
        spend(&mut budget, 30, 0.5, false);
        assert!(!budget.is_exceeded());
    }

    #[test]
    fn a_trace_that_costs_no_cpu_time_still_runs_out_of_its_own() {
        let mut budget = Budget::new(0.01, 0, false);
        spend(&mut budget, 9, 0.0, true);
        assert!(budget.savings().time < 0.0 && budget.savings().cpu > 1.0);
    }
}
