//! How often one thread times a hold of each of its locks.
//!
//! A timed hold costs some 100 ns. The gap is the time between two samples of one lock name. If it
//! were fixed, a thread that uses a thousand names would time nearly all its holds. So the gap
//! widens until the thread's samples of all names fit one budget.

use std::cell::Cell;

/// The gap for a thread that uses few names.
const SHORTEST_GAP_NS: u64 = 100_000;
const LONGEST_GAP_NS: u64 = 1_000_000_000;
/// The least mean time between a thread's samples, over all names.
const BUDGET_NS: u64 = 40_000;
const PERIOD_NS: u64 = 10_000_000;

pub struct Pace {
    gap: Cell<u64>,
    since: Cell<u64>,
    samples: Cell<u64>,
}

impl Pace {
    pub const fn new() -> Self {
        Self {
            gap: Cell::new(SHORTEST_GAP_NS),
            since: Cell::new(0),
            samples: Cell::new(0),
        }
    }

    /// The time to aim for between two samples of one name.
    pub fn gap(&self) -> u64 {
        self.gap.get()
    }

    /// Counts a sample against the budget, and adjusts the gap once in each period. Leave out
    /// samples at the greatest weight, which a wider gap would not make rarer.
    pub fn spend(&self, now: u64) {
        let (samples, elapsed) = (self.samples.get() + 1, now.saturating_sub(self.since.get()));
        self.samples.set(samples);
        if elapsed >= PERIOD_NS {
            let load = (samples * BUDGET_NS) as f64 / elapsed as f64;
            // Sampling weights adapt to a new gap slowly, so limit its growth to avoid overshoot.
            let gap = (self.gap() as f64 * load.min(4.0)) as u64;
            self.gap.set(gap.clamp(SHORTEST_GAP_NS, LONGEST_GAP_NS));
            self.since.set(now);
            self.samples.set(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For one second from `start`, samples each of `names` busy locks once in every gap.
    fn samples_in_a_second(pace: &Pace, start: u64, names: u64) -> u64 {
        let (mut now, mut samples) = (start * 1_000_000_000, 0);
        while now < (start + 1) * 1_000_000_000 {
            pace.spend(now);
            now += pace.gap() / names;
            samples += 1;
        }
        samples
    }

    #[test]
    fn many_names_share_the_budget_and_a_lone_one_gets_its_pace_back() {
        let pace = Pace::new();
        assert_eq!(samples_in_a_second(&pace, 0, 2), 20_000);
        samples_in_a_second(&pace, 1, 1000);
        assert!((24_000..26_000).contains(&samples_in_a_second(&pace, 2, 1000)));
        assert!((9_000..=10_000).contains(&samples_in_a_second(&pace, 3, 1)));
    }
}
