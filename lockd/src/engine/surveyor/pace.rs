//! When the surveys are made, and how many stacks they may take.

use crate::model::clock::SECOND;
use crate::sources::survey::Allowance;

const SHORTEST_PERIOD_NS: u64 = SECOND / 20;
/// Down to this period, the survey takes the most that it may. It is made more often only for its usual cost.
pub const SUFFICIENT_PERIOD_NS: u64 = SECOND / 8;
/// The budget is passed rather than this, so that every second has a survey.
const LONGEST_PERIOD_NS: u64 = 850_000_000;
/// How many stacks a second are taken: of locks, and of other sleeps. Up to a second's are saved up.
const STACKS: [f64; 2] = [20.0, 10.0];

/// What the budget allows.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// The CPU time for each unit of time that the survey may take.
    pub most_cpus: f64,
    /// It is less while nothing is new, since precision can then come with time.
    pub usual_cpus: f64,
    /// A process that is not seen to wait for a lock is announced at this age.
    pub announced_at_ns: u64,
    /// What the census may take, as a rule. That is part of the survey's.
    pub census_cpus: f64,
    /// The trace counts every wait for a lock, so the survey only takes the census.
    pub is_census_only: bool,
}

impl Terms {
    /// With no budget.
    pub const BESIDE_TRACE: Self = Self {
        most_cpus: 0.03,
        usual_cpus: 0.03,
        announced_at_ns: 0,
        census_cpus: 0.01,
        is_census_only: true,
    };
}

#[derive(Default)]
pub(super) struct Pace {
    pub terms: Terms,
    /// Of a survey, lately.
    cost_ns: f64,
    last_turn: u64,
    surveyed_at: u64,
    stacks: [f64; 2],
}

impl Pace {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            stacks: STACKS,
            ..Self::default()
        }
    }

    pub fn cost_ns(&self) -> u64 {
        self.cost_ns as u64
    }

    pub fn note_cost(&mut self, cost_ns: u64) {
        self.cost_ns += (cost_ns as f64 - self.cost_ns) / 8.0;
    }

    pub fn period_ns(&self) -> u64 {
        let at = |cpus: f64| (self.cost_ns / cpus) as u64;
        let usual_ns = at(self.terms.usual_cpus).clamp(SHORTEST_PERIOD_NS, SUFFICIENT_PERIOD_NS);
        at(self.terms.most_cpus).clamp(usual_ns, LONGEST_PERIOD_NS)
    }

    /// The gaps are random, so that the surveys keep step with no timer. The first turn is at once.
    pub fn next_turn(&mut self, now: u64) -> u64 {
        let period = self.period_ns();
        let gap = if self.last_turn == 0 {
            0
        } else {
            let spread = (period / 2).min(SECOND - period);
            fastrand::u64(period - spread..period + spread)
        };
        self.last_turn = self.last_turn.max(now) + gap;
        self.last_turn
    }

    /// A longer gap between two looks is not counted.
    pub fn longest_gap_ns(&self) -> u64 {
        SECOND.max(2 * self.period_ns())
    }

    /// A survey is made. Returns the time that it stands for, and the stacks that it may take.
    pub fn begin(&mut self, at: u64) -> (u64, Allowance) {
        let gap_ns = at.saturating_sub(self.surveyed_at);
        self.surveyed_at = self.surveyed_at.max(at);
        let slot_ns = if gap_ns > self.longest_gap_ns() {
            self.period_ns()
        } else {
            gap_ns
        };
        for (left, rate) in self.stacks.iter_mut().zip(STACKS) {
            *left = (*left + rate * slot_ns as f64 / SECOND as f64).min(rate);
        }
        let [of_locks, of_others] = self.stacks.map(|left| left as usize);
        (
            slot_ns,
            Allowance {
                of_locks,
                of_others,
            },
        )
    }

    pub fn spend(&mut self, given: Allowance, left: Allowance) {
        self.stacks[0] -= (given.of_locks - left.of_locks) as f64;
        self.stacks[1] -= (given.of_others - left.of_others) as f64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pace(cost_ns: u64) -> Pace {
        let mut pace = Pace::new(Terms {
            most_cpus: 0.01,
            usual_cpus: 0.004,
            ..Terms::default()
        });
        (0..200).for_each(|_| pace.note_cost(cost_ns));
        pace
    }

    #[test]
    fn a_costly_survey_is_made_less_often_but_in_every_second() {
        let periods = [100_000, 400_000, 1_000_000, 2_000_000, 90_000_000]
            .map(|cost_ns| pace(cost_ns).period_ns().div_ceil(1_000_000));
        assert_eq!(periods, [50, 100, 125, 200, 850]);
    }

    #[test]
    fn the_turns_fall_in_every_part_of_a_timers_period() {
        for timer_ns in [
            SHORTEST_PERIOD_NS / 5,
            SHORTEST_PERIOD_NS,
            2 * SHORTEST_PERIOD_NS,
        ] {
            let (mut pace, mut tenths) = (pace(0), [0; 10]);
            (0..100_000)
                .for_each(|_| tenths[(pace.next_turn(1) % timer_ns * 10 / timer_ns) as usize] += 1);
            assert!(
                tenths.iter().all(|turns| (9_000..11_000).contains(turns)),
                "{tenths:?}"
            );
        }
    }
}
